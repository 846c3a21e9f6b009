"""What data the hidden state gives."""

# A module of this name held these, and pickles look for them here.
from torchfilter.models.observations.base import Observation
from torchfilter.models.observations.categorical import CategoricalObservation
from torchfilter.models.observations.gaussian import (
    DiffusionObservation,
    GaussianObservation,
    GaussianObservationTerms,
)
from torchfilter.models.observations.log_likelihood import LogLikelihood

__all__ = [
    "CategoricalObservation",
    "DiffusionObservation",
    "GaussianObservation",
    "GaussianObservationTerms",
    "LogLikelihood",
    "Observation",
]
