"""A learned latent state, which the spikes observe and the behaviour is read from."""
