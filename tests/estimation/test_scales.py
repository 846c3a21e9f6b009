"""Fitting in very small units, from very small starts, and under very vague priors."""

import math

import pytest
import torch
from scipy import optimize
from torch import distributions as td
from torch import nn

import torchfilter as tfl
from tests.helpers import seeded


def level(noise, errors, prior=1.0):
    parts = tfl.LinearGaussian(0.9, noise), tfl.GaussianObservation(1.0, errors)
    return tfl.StateSpaceModel(tfl.Gaussian([0.0], prior), *parts).double()


def highest(y):
    def cost(log_variances):
        (q, r), mean, variance, total = map(math.exp, log_variances), 0.0, 1.0, 0.0
        for value in y.flatten().tolist():
            mean, variance = 0.9 * mean, 0.81 * variance + q
            total += (value - mean) ** 2 / (variance + r) + math.log(2 * math.pi * (variance + r))
            gain = variance / (variance + r)
            mean, variance = mean + gain * (value - mean), gain * r
        return total / 2

    return -optimize.minimize(cost, [-1, -1]).fun


@pytest.mark.parametrize("term", [tfl.Covariance, lambda v: nn.Parameter(torch.tensor(v))])
@pytest.mark.parametrize(
    ("unit", "start"),
    [
        (1e-12, (1.0, 1.0)),
        (1.0, (1e-10, 1.0)),
        pytest.param(1.0, (1.0, 1e-10), marks=pytest.mark.slow),
    ],
)
def test_em_reaches_the_maximum(unit, start, term):
    y = level(0.2, 0.5).simulate(100, generator=seeded())[1]
    fit = tfl.fit_em(level(*[term(v * unit**2) for v in start], unit**2), y * unit)
    assert fit.converged
    assert fit.log_likelihood + len(y) * math.log(unit) == pytest.approx(highest(y), abs=0.01)


@pytest.mark.parametrize("value", [1e-30, 1e-24, 1e24])
def test_a_covariance_holds_what_it_is_given(value):
    assert tfl.Covariance(value)().item() == pytest.approx(value, rel=1e-4, abs=0)


@pytest.mark.slow
def test_a_proposal_that_overflows_the_model_is_rejected():
    def build(precision):
        parts = tfl.LinearGaussian(1.0, 0.0), tfl.GaussianObservation(1.0, 1 / precision)
        return tfl.KalmanFilter(tfl.StateSpaceModel(tfl.Gaussian([0.0], 0.0), *parts))

    priors, y = {"precision": td.Gamma(0.001, 0.001)}, torch.tensor([1.0, -1] * 3)
    out = tfl.sample_parameters(
        build, priors, y, draws=100, warmup=150, chains=16, generator=seeded()
    )
    assert out.posterior["precision"].mean() == pytest.approx(1, abs=0.15)  # It is Gamma(3, 3).
