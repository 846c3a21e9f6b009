"""The particle filter, which weighs its particles and resamples them."""
