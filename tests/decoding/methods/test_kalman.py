import torch

from tests.helpers import close
from torchfilter.decoding.fitting.folds import FOLDS
from torchfilter.decoding.methods.kalman.encoder import Encoder
from torchfilter.decoding.methods.shared import regression


def test_the_encoder_starts_as_the_regression():
    encoder, x = Encoder(3, 2, 0.05), torch.randn(250, 3)
    weights = torch.randn(FOLDS, 3 * len(encoder.basis) + 1, 2)
    encoder.start(weights, torch.Generator())
    padded = torch.cat([torch.zeros(encoder.past, 3), x]).expand(FOLDS, 1, -1, -1)
    close(
        encoder(padded)[:, 0],
        regression.design(x, torch.arange(250), encoder.basis, torch.zeros(250)) @ weights,
        1e-4,
    )
