"""The auxiliary particle filter, against the Kalman and finite-state filters."""

import math

import pytest
import torch

import torchfilter as tfl
from tests.filters.weighted.test_particle import Y, chain, check_unbiased, linear, sampled_gradients
from tests.helpers import close, f64, gradients, seeded, within_error

APF = tfl.AuxiliaryParticleFilter


def opaque(model):
    """The same model, with nothing to show that its observation is linear."""
    sensor = model.observation
    observation = tfl.GaussianObservation(lambda x: x @ sensor.h.T, sensor.cov)
    return tfl.StateSpaceModel(model.initial, model.signal, observation)


LOOKAHEADS = {
    "exact": lambda model, **options: APF(model, 32, **options),
    "adapted": lambda model, **options: APF(model, 32, proposal="optimal", **options),
    "at the mean": lambda model, **options: APF(opaque(model), 32, **options),
    "misleading": lambda model, **options: APF(
        model, 128, lookahead=lambda x, y: -(x + y).square().sum(-1), **options
    ),
    "nowhere": lambda model, **options: APF(
        model, 32, lookahead=lambda x, y: torch.full_like(x[..., :1], -math.inf), **options
    ),
}


@pytest.mark.parametrize("threshold", [0.5, 1])
@pytest.mark.parametrize("name", LOOKAHEADS)
def test_the_likelihood_is_unbiased_for_any_lookahead(name, threshold):
    f = LOOKAHEADS[name](model := linear(), ess_threshold=threshold)
    check_unbiased(f, tfl.KalmanFilter(model)(Y), Y, runs=600)


def test_irregular_steps_and_substeps():
    model, dt = linear(continuous=True), [0.001, 0.5, 0, 1.0]
    f = APF(model, 128, substeps=2, ess_threshold=1)
    check_unbiased(f, tfl.KalmanFilter(model)(Y, dt=dt), Y, runs=300, dt=dt)


@pytest.mark.parametrize("kind", ["linear", "chain"])
def test_the_gradient_is_unbiased(kind):
    model, y = (linear(), Y) if kind == "linear" else (chain(), f64([[0], [5], [1], [2]]))
    exact = (tfl.KalmanFilter if kind == "linear" else tfl.HMMFilter)(model)(y).log_likelihood.exp()
    found = sampled_gradients(APF(model, 32, ess_threshold=1), y)
    within_error(found / exact, gradients(exact, model) / exact)


@pytest.mark.parametrize("hide", [lambda model: model, opaque])
@torch.no_grad()
def test_it_keeps_more_of_a_wide_cloud_than_the_bootstrap_filter(hide):
    model, y = linear(cov=[0.3, 0.3]), f64([[5.0, 4.0]]).expand(200, 1, 2)
    model.initial.cov = 9.0
    ahead, blind = (k(hide(model), 256)(y, keep="ess").ess for k in (APF, tfl.ParticleFilter))
    assert ahead.mean() > 3 * blind.mean()


@torch.no_grad()
def test_the_prediction_has_not_seen_the_observation():
    f, other = APF(linear(), 32, ess_threshold=1), torch.cat([Y[:3], -Y[3:]])
    first, second = (f(y, generator=seeded(), keep="predicted") for y in (Y, other))
    close(first.predicted_mean, second.predicted_mean, 0)
    assert not torch.allclose(first.mean[-1], second.mean[-1])


@torch.no_grad()
def test_smoothing_follows_the_ancestors_that_the_lookahead_chose():
    """With no noise in the signal, each path is its last state carried backwards."""
    model = linear(cov=[0.0, 0.0])
    out = APF(model, 64, ess_threshold=1).smooth(Y, lag=3)
    close(out.mean[:-1] @ model.signal.matrix.T, out.mean[1:])
    model.signal = Opaque(model.signal.matrix, 0.0)
    paths = APF(model, 64, ess_threshold=1).sample_paths(Y, 5)
    close(paths[:, :-1] @ model.signal.matrix.T, paths[:, 1:])


class Opaque(tfl.LinearGaussian):
    has_density = False


@pytest.mark.parametrize("method", ["backward", "fixed-lag"])
@torch.no_grad()
def test_smoothing_matches_the_kalman_smoother(method):
    f = APF(model := linear(continuous=True), 400, substeps=2)
    found = f.smooth(Y.expand(16, -1, -1), dt=0.3, method=method).mean
    within_error(found, tfl.KalmanFilter(model).smooth(Y, dt=0.3).mean)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gradient": "marginal"}, "gradient is 'marginal'; expected"),
        ({"lookahead": 1.0}, "lookahead is a float; expected a function"),
        ({"lookahead": lambda x, y: x - y}, r"lookahead has shape \[1, 4, 2\]; expected \[1, 4\]"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        APF(linear(), 4, **options)(Y)
