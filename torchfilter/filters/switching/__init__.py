"""The filter for switching dynamics, whose belief is a mixture of Gaussians."""
