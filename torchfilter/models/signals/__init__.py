"""How the hidden state moves."""

# A module of this name held these, and pickles look for them here.
from torchfilter.models.signals.base import Signal
from torchfilter.models.signals.gaussian import (
    GaussianSignal,
    GaussianTerms,
    LinearGaussian,
    LinearSDE,
    NonlinearGaussian,
)

__all__ = [
    "GaussianSignal",
    "GaussianTerms",
    "LinearGaussian",
    "LinearSDE",
    "NonlinearGaussian",
    "Signal",
]
