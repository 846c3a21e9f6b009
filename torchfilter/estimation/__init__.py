"""A model's parameters from data, in one call."""
