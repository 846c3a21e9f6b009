"""The Kalman filter for many steps at once, where they are all alike."""
