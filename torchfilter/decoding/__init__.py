"""Decoders built from filters, their training and their scores."""

from torchfilter.decoding.particle_decoder import Decoded, ParticleDecoder
from torchfilter.decoding.scores import Scores, score
from torchfilter.decoding.training import Training, TrainingReport

__all__ = ["Decoded", "ParticleDecoder", "Scores", "Training", "TrainingReport", "score"]
