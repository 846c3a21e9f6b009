"""Filters that move equally weighted particles to where the data point."""
