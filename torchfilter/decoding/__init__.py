"""Decoders built from filters, their training and their scores."""

from torchfilter.decoding.auto_decoder import AutoDecoder
from torchfilter.decoding.base import Decoder
from torchfilter.decoding.baselines import memoryless_bayes, ridge_baseline
from torchfilter.decoding.decoded import Decoded
from torchfilter.decoding.finite_decoder import FiniteStateDecoder
from torchfilter.decoding.kalman_decoder import KalmanDecoder
from torchfilter.decoding.particle_decoder import ParticleDecoder
from torchfilter.decoding.scores import Scores, score
from torchfilter.decoding.training import Training, TrainingReport

__all__ = [
    "AutoDecoder",
    "Decoded",
    "Decoder",
    "FiniteStateDecoder",
    "KalmanDecoder",
    "ParticleDecoder",
    "Scores",
    "Training",
    "TrainingReport",
    "memoryless_bayes",
    "ridge_baseline",
    "score",
]
