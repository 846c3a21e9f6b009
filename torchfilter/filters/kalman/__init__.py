"""The filters whose belief is a Gaussian."""

# Format 1 had a module of this name, and its pickles look for the class here.
from torchfilter.filters.kalman.filter import KalmanFilter

__all__ = ["KalmanFilter"]
