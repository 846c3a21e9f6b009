"""Angles under priors of any width, against a recursion on the circle in NumPy."""

import math

import numpy as np
import pytest
import torch
from torch import distributions as td

import torchfilter as tfl

CIRCLE = np.linspace(-np.pi, np.pi, 720, endpoint=False)
FILTERS = {
    "extended": tfl.ExtendedKalmanFilter,
    "assumed": tfl.AssumedDensityFilter,
    "cubature": lambda model: tfl.AssumedDensityFilter(model, "cubature"),
    "unscented": lambda model: tfl.AssumedDensityFilter(model, "unscented"),
    "grid": lambda model: tfl.GridFilter(model, [(-math.pi, math.pi)], 256),
    "ensemble": lambda model: tfl.EnsembleKalmanFilter(model, 500),
    "square root": lambda model: tfl.EnsembleKalmanFilter(model, 200, "deterministic"),
    "flow": lambda model: tfl.ParticleFlowFilter(model, 200),
    "feedback": lambda model: tfl.FeedbackParticleFilter(model, 64),
    "clouds": lambda model: tfl.FeedbackParticleFilter(model, 128, clouds=4),
}
SENSORS = {
    "matrix": 1.0,
    "function": lambda x: x,
    "wrapping": lambda x: torch.atan2(x.sin(), x.cos()),
    "from zero": lambda x: x % (2 * math.pi),
}


def wrap(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def wrapped_normal(gap, variance):
    return sum(np.exp(-((gap + 2 * np.pi * k) ** 2) / (2 * variance)) for k in range(-6, 7))


def on_the_circle(mean, deviation, likelihoods):
    """The mean and variance after each step of a walk with the variance 0.01."""
    kernel = wrapped_normal(CIRCLE - CIRCLE[:, None], 0.01)
    p, found = wrapped_normal(CIRCLE - mean, deviation**2), []
    for likelihood in likelihoods:
        p = (p @ kernel) * likelihood
        p = p / p.sum()
        centre = np.angle(p @ np.exp(1j * CIRCLE))
        found.append((centre, p @ wrap(CIRCLE - centre) ** 2))
    return np.array(found).T


def agree(out, exact, share):
    means, variances = exact
    assert (np.abs(wrap(out.mean[..., 0].numpy() - means)) < share * variances**0.5).all()
    np.testing.assert_allclose(out.variance[..., 0].mean(0), variances, rtol=0.3)


@pytest.mark.parametrize("sensor", SENSORS)
@pytest.mark.parametrize("name", FILTERS)
@torch.no_grad()
def test_a_compass_under_any_prior(name, sensor):
    rng = np.random.default_rng(len(name) + 100 * len(sensor))
    for deviation in (0.3, 1.0, 2.0, math.pi, 10.0):
        mean = rng.uniform(-np.pi, np.pi)
        heading = mean + rng.choice([-1, 1]) * min(2 * deviation, 2.6)
        y = wrap(heading + 0.1 * rng.normal(size=4))
        signal = tfl.NonlinearGaussian(SENSORS[sensor], 0.01) if sensor != "matrix" else None
        parts = (
            signal or tfl.LinearGaussian(1.0, 0.01),
            tfl.GaussianObservation(SENSORS[sensor], 0.01),
        )
        model = tfl.StateSpaceModel(tfl.Gaussian([mean], deviation**2), *parts, angles=[0]).double()
        exact = on_the_circle(mean, deviation, wrapped_normal(y[:, None] - CIRCLE, 0.01))
        agree(FILTERS[name](model)(np.tile(y[:, None], (6, 1, 1))), exact, 0.6)


@pytest.mark.parametrize("name", ["assumed", "grid", "feedback", "clouds"])
@torch.no_grad()
def test_a_heading_opposite_the_mean_of_a_wide_prior(name):
    observation = tfl.DistributionObservation(lambda x: td.VonMises(x, 20.0))
    start, signal = tfl.Gaussian([0.0], 9.0), tfl.LinearGaussian(1.0, 0.01)
    model = tfl.StateSpaceModel(start, signal, observation, angles=[0]).double()
    y = np.array([3.1, -3.1, 3.0])
    exact = on_the_circle(0.0, 3.0, np.exp(20 * np.cos(y[:, None] - CIRCLE)))
    agree(FILTERS[name](model)(np.tile(y[:, None], (6, 1, 1))), exact, 0.5)


@torch.no_grad()
def test_a_grid_wraps_its_prior():
    parts = tfl.LinearGaussian(1.0, 0.01), tfl.GaussianObservation(1.0, 0.01)
    model = tfl.StateSpaceModel(tfl.Gaussian([20.0], 4.0), *parts, angles=[0]).double()
    probs = tfl.GridFilter(model, [(-math.pi, math.pi)], 720).initial_state().belief.probs[0]
    right = wrapped_normal(CIRCLE - 20, 4.0)
    np.testing.assert_allclose(probs, right / right.sum(), rtol=1e-6)


def test_only_a_channel_that_goes_once_round_is_taken_for_an_angle():
    def h(x):
        wrapped = torch.atan2(x.sin(), x.cos())
        return torch.cat([wrapped, 0.7 * wrapped, 3.5 * x.sin(), -x, 1.01 * x], dim=-1)

    parts = tfl.Gaussian([0.0], 1.0), tfl.LinearGaussian(1.0, 0.1), tfl.GaussianObservation(h, 1.0)
    assert list(tfl.StateSpaceModel(*parts, angles=[0]).observed_angles) == [0, 3]


def radar(unit, observed_angles=None):
    def h(x):
        return torch.stack([unit * torch.atan2(x[..., 1], x[..., 0]), x.norm(dim=-1)], -1)

    x = torch.stack([torch.full((40,), -100.0), torch.linspace(15, -15, 40)], -1)
    parts = tfl.LinearGaussian(torch.eye(2), 1.0), tfl.GaussianObservation(h, [4e-4 * unit**2, 1.0])
    start = tfl.Gaussian([-100.0, 15.0], 4.0)
    return tfl.StateSpaceModel(start, *parts, observed_angles=observed_angles), x, h(x)


@pytest.mark.parametrize("unit", [pytest.param(1.0, marks=pytest.mark.slow), 180 / math.pi])
@pytest.mark.parametrize("name", ["extended", "assumed", "ensemble", "flow", "feedback"])
@torch.no_grad()
def test_a_bearing_that_crosses_its_cut(name, unit, recwarn):
    model, x, y = radar(unit, {0: 2 * math.pi * unit})
    assert (FILTERS[name](model)(y).mean - x).norm(dim=-1).max() < 3
    assert not recwarn
    f = FILTERS[name](radar(unit)[0])
    with pytest.warns(RuntimeWarning, match="observed_angles={0: " + ("6.28", "360")[unit > 1]):
        f(y)
    f.reset()
    with pytest.warns(RuntimeWarning, match="observed_angles"):
        _ = [f.step(value) for value in y]
