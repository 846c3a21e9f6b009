"""Decoders built from filters, their training and their scores."""

from torchfilter.decoding.decoded import Decoded
from torchfilter.decoding.decoder import Decoder
from torchfilter.decoding.fitting.training import Training, TrainingReport
from torchfilter.decoding.methods.auto.decoder import AutoDecoder
from torchfilter.decoding.methods.baselines import memoryless_bayes, ridge_baseline
from torchfilter.decoding.methods.finite.decoder import FiniteStateDecoder
from torchfilter.decoding.methods.kalman.decoder import KalmanDecoder
from torchfilter.decoding.methods.particle.decoder import ParticleDecoder
from torchfilter.decoding.scores import Scores, score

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
