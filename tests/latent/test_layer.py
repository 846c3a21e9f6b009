import math

import numpy as np
import pytest
import torch
from torch import nn

import torchfilter as tfl
from tests.decoding.methods.test_latent import rotating
from tests.helpers import close, seeded
from torchfilter import LatentDynamics


def test_the_move_for_features_has_the_moments_of_the_square_root_filter():
    torch.manual_seed(0)
    f = LatentDynamics(12, 3, continuous=True).start(
        np.random.default_rng(0).normal(0, 3, (50, 12))
    )
    f, y = f.filter.double(), torch.randn(2, 1, 12).double()
    y[1, 0, :5] = math.nan
    general = tfl.EnsembleKalmanFilter(f.model, f.num_particles, "deterministic").double()
    f.reset(2)
    general.state = f.state
    found, expected = (g.correct(y[:, 0], keep="covariance") for g in (f, general))
    for name in ("mean", "covariance", "log_likelihood"):
        close(getattr(found, name), getattr(expected, name), 1e-8)


def test_the_layer_trains_between_an_encoder_and_a_head():
    torch.manual_seed(0)
    counts, state = (torch.tensor(x).view(45, 20, -1) for x in rotating()[:2])
    parts = nn.ModuleList(
        [nn.Linear(24, 6), LatentDynamics(6, 2, continuous=True), nn.Linear(2, 2)]
    )
    (encoder, layer, head), losses = parts, []
    optimiser = torch.optim.Adam(parts.parameters(), 0.05)
    for _ in range(20):
        optimiser.zero_grad()
        losses.append((head(layer(encoder(counts.sqrt() - 1)).latent) - state).square().mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < 0.4 * state.var()
    assert encoder.weight.grad.abs().sum() > 0
    # Scoring the encoder's own output would teach it to be constant.
    assert layer(encoder(counts.sqrt())).loss is None
    assert layer(encoder(counts.sqrt()).detach()).loss.requires_grad


def test_trials_of_any_length_equal_their_padded_batch():
    torch.manual_seed(0)
    layer, counts = LatentDynamics(24, 2).start(rotating()[0]), torch.tensor(rotating()[0][:16])
    ragged = layer([counts[:8], counts[8:13]], generator=seeded())
    padded = layer(counts.view(2, 8, 24), lengths=[8, 5], generator=seeded())
    close(ragged.loss, padded.loss, 0)
    close(ragged.rates, padded.rates, 0)
    assert layer.eval()(counts).loss is None
    out = layer(counts.view(2, 8, 24), lengths=[8, 5], generator=[seeded(0), seeded(1)])
    alone = layer(counts[8:13], generator=[seeded(1)])
    close(out.latent[1, -1], alone.latent[-1], 1e-5)
    close(out.state.particles[1], alone.state.particles[0], 1e-5)
    short = LatentDynamics(24, 2).start(counts[:5])
    close(layer.start(counts[None], lengths=[5]).loadings.bias, short.loadings.bias)
    with pytest.raises(ValueError, match="expected a whole number from 0 to 8"):
        layer(counts.view(2, 8, 24), lengths=[8, 30])
    with pytest.raises(ValueError, match="continuous=True"):
        layer(counts - 0.5)
    with pytest.raises(ValueError, match=r"expected \[B, T, 24\]"):
        layer(counts[:, 1:])
