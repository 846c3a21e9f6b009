"""Short cuts through the time loop for models whose terms are the same at every step."""
