"""Expectation-maximisation for linear-Gaussian and finite-state models."""
