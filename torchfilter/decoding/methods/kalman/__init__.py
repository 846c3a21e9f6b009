"""A causal neural encoder that feeds a Kalman filter, for large populations."""
