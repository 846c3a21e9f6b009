"""The names that `torchfilter` offers."""

from torchfilter.filters.assumed_density import AssumedDensityFilter
from torchfilter.filters.base import Filter
from torchfilter.filters.bases import PolynomialBasis, RadialBasis
from torchfilter.filters.beliefs import (
    CategoricalBelief,
    FilterState,
    GaussianBelief,
    ParticleBelief,
)
from torchfilter.filters.benes import BenesFilter
from torchfilter.filters.ensemble_kalman import EnsembleKalmanFilter
from torchfilter.filters.extended import ExtendedKalmanFilter
from torchfilter.filters.feedback import FeedbackParticleFilter
from torchfilter.filters.flow import ParticleFlowFilter
from torchfilter.filters.gains import ConstantGain, DiffusionMapGain, Gain, GalerkinGain, NeuralGain
from torchfilter.filters.grid import GridFilter
from torchfilter.filters.hmm import HMMFilter
from torchfilter.filters.kalman import KalmanFilter
from torchfilter.filters.kalman_bucy import KalmanBucyFilter
from torchfilter.filters.localisation import Localisation
from torchfilter.filters.losses import belief_log_density, likelihood_loss, state_loss
from torchfilter.filters.measures import log_radon_nikodym, reference_log_likelihood
from torchfilter.filters.online import OneStep
from torchfilter.filters.particle import ParticleFilter
from torchfilter.filters.proposals import Proposal
from torchfilter.filters.result import FilterResult
from torchfilter.filters.wonham import WonhamFilter, decision_log_odds
from torchfilter.models.benes import BenesSDE
from torchfilter.models.chains import ContinuousMarkovChain, MarkovChain
from torchfilter.models.generators import apply_adjoint, apply_generator
from torchfilter.models.importance import ImportanceSample, importance_sample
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
    "AssumedDensityFilter",
    "BenesFilter",
    "BenesSDE",
    "Categorical",
    "CategoricalBelief",
    "CategoricalObservation",
    "ConstantGain",
    "ContinuousMarkovChain",
    "Covariance",
    "DiffusionMapGain",
    "DiffusionObservation",
    "EnsembleKalmanFilter",
    "ExponentialTuning",
    "ExtendedKalmanFilter",
    "FeedbackParticleFilter",
    "Filter",
    "FilterResult",
    "FilterState",
    "Gain",
    "GalerkinGain",
    "Gaussian",
    "GaussianBelief",
    "GaussianObservation",
    "GaussianTuning",
    "GridFilter",
    "HMMFilter",
    "ImportanceSample",
    "JumpDiffusion",
    "KalmanBucyFilter",
    "KalmanFilter",
    "LinearGaussian",
    "LinearSDE",
    "Localisation",
    "LogLikelihood",
    "MarkovChain",
    "NeuralGain",
    "NonlinearGaussian",
    "Observation",
    "OneStep",
    "ParticleBelief",
    "ParticleFilter",
    "ParticleFlowFilter",
    "PoissonObservation",
    "PolynomialBasis",
    "Positive",
    "Probabilities",
    "Proposal",
    "RadialBasis",
    "RateMap",
    "Signal",
    "SoftplusTuning",
    "StateSpaceModel",
    "Step",
    "Tuning",
    "VonMisesTuning",
    "WonhamFilter",
    "apply_adjoint",
    "apply_generator",
    "belief_log_density",
    "decision_log_odds",
    "importance_sample",
    "likelihood_loss",
    "log_radon_nikodym",
    "reference_log_likelihood",
    "state_loss",
]
