"""A particle filter over position and velocity."""
