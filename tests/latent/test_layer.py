import math

import numpy as np
import pytest
import torch
from torch import nn

import torchfilter as tfl
from tests.decoding.methods.test_latent import rotating
from tests.helpers import close, gradients, seeded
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


COUNTS = torch.poisson(torch.full((3, 6, 5), 2.0), generator=seeded())


def test_online_steps_with_inputs_equal_a_call_and_the_inputs_count():
    layer, u = LatentDynamics(5, 2, 3).double().eval(), torch.randn(3, 6, 3)
    whole = layer(COUNTS, inputs=u, generator=seeded(), keep="covariance")
    generator = seeded()
    layer.reset(3, generator=generator)
    steps = [
        layer.step(COUNTS[:, k], inputs=u[:, k], generator=generator, keep="covariance")
        for k in range(6)
    ]
    for name in ("latent", "rates", "covariance"):
        close(torch.stack([getattr(x, name) for x in steps], 1), getattr(whole, name), 1e-9)
    assert (
        layer(COUNTS, inputs=u + 1, generator=seeded()).latent - whole.latent
    ).abs().max() > 1e-3
    close(layer(COUNTS[0], inputs=u[0]).latent, whole.latent[0], 1e-4)
    close(layer(COUNTS, inputs={"b": u[..., 1:], "a": u[..., :1]}).latent, whole.latent, 1e-4)
    with pytest.raises(ValueError, match="inputs has 2 channels; expected 3"):
        layer(COUNTS, inputs=u[..., :2])
    with pytest.raises(ValueError, match="the dynamics take none"):
        LatentDynamics(5, 2)(COUNTS, inputs=u)


def test_your_own_linear_dynamics_give_the_kalman_filter():
    signal = tfl.LinearGaussian(nn.Parameter(0.8 * torch.eye(2)), 0.3)
    layer = LatentDynamics(5, 2, continuous=True, dynamics=signal).double().eval()
    sensor = tfl.GaussianObservation(layer.loadings.weight, layer.errors(), layer.loadings.bias)
    exact = tfl.KalmanFilter(tfl.StateSpaceModel(layer.filter.model.initial, signal, sensor))
    close(layer(COUNTS).latent, exact(COUNTS).mean, 1e-6)
    own = LatentDynamics(5, 2, dynamics=nn.Linear(2, 2))
    own(COUNTS).latent.square().sum().backward()
    assert own.drift.weight.grad.any()
    assert own.noise.log_scale.grad.any()


def test_sessions_share_the_dynamics_and_nothing_else():
    layer = LatentDynamics({"day 1.0": 5, "day 2": 4}, 2).start(COUNTS, session="day 1.0")
    layer(COUNTS[..., :4], session="day 2").latent.square().sum().backward()
    first, second = layer.session("day 1.0"), layer.session("day 2")
    assert first.drift is second.drift is layer.drift
    assert layer.drift.coupling.grad.any()
    assert second.loadings.rows.grad.any()
    assert first.loadings.rows.grad is None
    twin = LatentDynamics({"day 1.0": 5, "day 2": 4}, 2).eval()
    twin.load_state_dict(layer.state_dict())
    found, expected = (
        x(COUNTS, session="day 1.0", generator=seeded()) for x in (twin, layer.eval())
    )
    close(found.rates, expected.rates, 0)
    with pytest.raises(ValueError, match=r"session is None; expected one of 'day 1\.0', 'day 2'"):
        layer(COUNTS)


def test_overdispersed_counts_have_their_dispersion_learned():
    torch.manual_seed(0)
    shapes = torch.tensor([0.7] * 4 + [50.0] * 4)
    counts = torch.distributions.NegativeBinomial(shapes, logits=(4 / shapes).log()).sample((64, 4))
    layer = LatentDynamics(8, 1, overdispersed=True, dropout=0.5).start(counts)
    optimiser = torch.optim.Adam([layer.dispersion.log_shape], 0.2)
    for _ in range(15):
        optimiser.zero_grad()
        layer(counts).loss.backward()
        optimiser.step()
    learned = layer.dispersion.log_shape.exp()
    assert learned[:4].max() < 2 < 5 < learned[4:].min()


def test_the_readout_s_density_is_the_gaussian_of_the_belief_s_image():
    layer, readout = LatentDynamics(5, 3).double().eval(), tfl.GaussianReadout(3, 2).double()
    out, truth = layer(COUNTS, lengths=[6, 4, 6], keep="covariance"), torch.randn(3, 6, 2).double()
    weight = readout.linear.weight
    cov = weight @ out.covariance @ weight.T + torch.eye(2)
    expected = torch.distributions.MultivariateNormal(readout(out), cov).log_prob(truth)
    marginal = torch.distributions.Normal(readout(out)[0, 1, 1], cov[0, 1, 1, 1].sqrt())
    expected[0, 1], expected[0, 2] = marginal.log_prob(truth[0, 1, 1]), 0
    truth[0, 1, 0] = truth[0, 2] = math.nan
    close(readout.log_density(out, truth), expected, 1e-9)
    close(readout.loss(out, truth), -(expected.sum() - expected[1, 4:].sum()) / 15, 1e-9)
    assert gradients(readout.loss(out, truth), layer.filter).isfinite().all()
    with pytest.raises(ValueError, match="keep='covariance'"):
        readout.loss(layer(COUNTS), truth)
