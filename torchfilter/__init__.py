"""Nonlinear filtering as batched, differentiable PyTorch modules."""

from torchfilter.filters.base import Filter
from torchfilter.filters.beliefs import (
    CategoricalBelief,
    FilterState,
    GaussianBelief,
    ParticleBelief,
)
from torchfilter.filters.feedback import FeedbackParticleFilter
from torchfilter.filters.gains import ConstantGain, Gain
from torchfilter.filters.hmm import HMMFilter
from torchfilter.filters.kalman import KalmanFilter
from torchfilter.filters.particle import ParticleFilter
from torchfilter.filters.proposals import Proposal
from torchfilter.filters.result import FilterResult
from torchfilter.models.chains import ContinuousMarkovChain, MarkovChain
from torchfilter.models.initial import Categorical, Gaussian
from torchfilter.models.jump_diffusion import JumpDiffusion
from torchfilter.models.learnable import Covariance, Positive, Probabilities
from torchfilter.models.observations import (
    CategoricalObservation,
    DiffusionObservation,
    GaussianObservation,
    LogLikelihood,
    Observation,
)
from torchfilter.models.point_process import PoissonObservation
from torchfilter.models.signals import LinearGaussian, LinearSDE, NonlinearGaussian, Signal
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.models.tuning import (
    ExponentialTuning,
    GaussianTuning,
    RateMap,
    SoftplusTuning,
    Tuning,
    VonMisesTuning,
)

__all__ = [
    "Categorical",
    "CategoricalBelief",
    "CategoricalObservation",
    "ConstantGain",
    "ContinuousMarkovChain",
    "Covariance",
    "DiffusionObservation",
    "ExponentialTuning",
    "FeedbackParticleFilter",
    "Filter",
    "FilterResult",
    "FilterState",
    "Gain",
    "Gaussian",
    "GaussianBelief",
    "GaussianObservation",
    "GaussianTuning",
    "HMMFilter",
    "JumpDiffusion",
    "KalmanFilter",
    "LinearGaussian",
    "LinearSDE",
    "LogLikelihood",
    "MarkovChain",
    "NonlinearGaussian",
    "Observation",
    "ParticleBelief",
    "ParticleFilter",
    "PoissonObservation",
    "Positive",
    "Probabilities",
    "Proposal",
    "RateMap",
    "Signal",
    "SoftplusTuning",
    "StateSpaceModel",
    "Step",
    "Tuning",
    "VonMisesTuning",
]
