"""The Kalman filter where the prior is wide or infinite, or a sensor has no noise."""
