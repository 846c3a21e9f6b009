"""Filters that keep a mean and a covariance."""
