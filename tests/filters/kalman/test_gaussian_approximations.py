"""The extended Kalman and assumed-density filters."""

import functools
import math

import numpy as np
import pytest
import torch
from scipy import stats

import torchfilter as tfl
from tests import oracles
from tests.helpers import close, f64, random_covariance

ADF, EKF = tfl.AssumedDensityFilter, tfl.ExtendedKalmanFilter
KINDS = {
    "extended": EKF,
    "iterated": functools.partial(EKF, iterations=3),
    **{
        rule: functools.partial(ADF, quadrature=rule)
        for rule in ("gauss-hermite", "cubature", "unscented")
    },
}
each_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
MEAN, COV = np.array([0.3, -0.2]), np.array([[0.5, 0.2], [0.2, 0.3]])


def still(observation, mean=MEAN, cov=COV):
    return tfl.StateSpaceModel(
        tfl.Gaussian(f64(mean), f64(cov)), tfl.JumpDiffusion(0.0), observation
    ).double()


@each_kind
def test_a_linear_model_written_as_functions_equals_the_dense_gaussian(kind):
    rng = np.random.default_rng(0)
    a, h, q, r = (
        0.7 * rng.normal(size=(2, 2)),
        rng.normal(size=(3, 2)),
        random_covariance(rng, 2, 1),
        random_covariance(rng, 3),
    )
    y = np.where(rng.random((5, 3)) < 0.3, np.nan, rng.normal(size=(5, 3)))
    parts = (
        tfl.NonlinearGaussian(lambda x: x @ f64(a).T, q),
        tfl.GaussianObservation(lambda x: x @ f64(h).T, r),
    )
    out = kind(tfl.StateSpaceModel(tfl.Gaussian(100 + MEAN, 0.0), *parts))(y, keep="covariance")
    expected = oracles.joint_gaussian(100 + MEAN, np.zeros((2, 2)), [a] * 5, [q] * 5, h, r, y)
    for found, wanted in zip((out.mean, out.covariance, out.log_likelihood), expected, strict=True):
        close(found, wanted, 1e-7)


@each_kind
def test_float32_covariances_stay_positive_definite(kind):
    signal = tfl.NonlinearGaussian(lambda x: torch.stack([x.sum(-1), x[..., 1]], -1), 1e-8)
    model = tfl.StateSpaceModel(
        tfl.Gaussian([0.0, 0], 1e6), signal, tfl.GaussianObservation(lambda x: x[..., :1], 1e-4)
    )
    out = kind(model)(0.3 * torch.arange(30.0)[:, None], keep="covariance")
    assert not out.failed.any()
    assert (torch.linalg.cholesky_ex(out.covariance).info == 0).all()
    close(out.mean[-1], [8.7, 0.3], 1e-2)


@each_kind
def test_a_heading_crosses_the_seam(kind):
    parts = tfl.NonlinearGaussian(lambda x: x, 0.01), tfl.GaussianObservation(lambda x: x, 0.01)
    out = kind(tfl.StateSpaceModel(tfl.Gaussian([3.13], 0.01), *parts, angles=[0]))(
        [[3.13], [-3.13]]
    )
    assert (out.mean.abs() > 3.12).all()


def test_an_extended_step_by_hand():
    model = tfl.StateSpaceModel(
        tfl.Gaussian(f64([0.5]), 0.3),
        tfl.JumpDiffusion(torch.sin, 2.0, jump=0.5, jump_rate=3.0),
        tfl.DiffusionObservation(lambda x: x**3, 0.4),
    )
    m, p = (
        0.5 + 0.1 * (math.sin(0.5) + 1.5),
        0.3 * (1 + 0.1 * math.cos(0.5)) ** 2 + 0.1 * (2 + 0.75),
    )
    h, s = 0.3 * m**2, (0.3 * m**2) ** 2 * p + 0.04
    out = EKF(model)([[0.2]], dt=0.1)
    close(out.mean, m + p * h / s * (0.2 - 0.1 * m**3))
    close(out.variance, p - (p * h) ** 2 / s)
    close(out.log_likelihood, stats.norm.logpdf(0.2, 0.1 * m**3, s**0.5))


@pytest.mark.parametrize("kind", [EKF, ADF, KINDS["cubature"], KINDS["gauss-hermite"]])
def test_one_spike_of_a_narrow_field_lands_on_it(kind):
    out = kind(still(tfl.PoissonObservation(tfl.GaussianTuning([1.0], 0.05, 50.0)), [0], 0.5))(
        [[1]], dt=1e-9
    )
    close(out.mean, 400 / 402, 1e-5)
    close(out.variance, 1 / 402, 1e-5)


def test_a_spike_with_a_singular_hessian():
    out = EKF(still(tfl.PoissonObservation(log_rate=lambda x: -2 * (x[..., :1] - 1) ** 2)))(
        [[1]], dt=1e-10, keep="covariance"
    )
    cov = np.linalg.inv(np.linalg.inv(COV) + np.diag([4, 0]))
    close(out.covariance[0], cov, 1e-7)
    close(out.mean[0], MEAN + cov @ [-4 * (MEAN[0] - 1), 0], 1e-7)


def closed_form_equations(name):
    """The tuning; the rates of change in silence; and the changes at a spike."""
    if name == "exponential":
        beta = np.array([1.0, -0.5])
        rate, push = 3 * np.exp(beta @ MEAN + beta @ COV @ beta / 2), COV @ beta
        return (
            tfl.ExponentialTuning(beta[None], math.log(3)),
            (-rate * push, -rate * np.outer(push, push)),
            (push, 0 * COV),
        )
    centre, r = np.array([0.8, 0.1]), np.diag([0.4, 0.7]) ** 2
    s, e = np.linalg.inv(r + COV), centre - MEAN
    g, rate = COV @ s, 3 * np.sqrt(np.linalg.det(r @ s)) * np.exp(-e @ s @ e / 2)
    tuning = tfl.GaussianTuning(centre[None], [[0.4, 0.7]], 3.0)
    return tuning, (-rate * g @ e, rate * (g @ COV - np.outer(g @ e, g @ e))), (g @ e, -g @ COV)


@pytest.mark.parametrize("quadrature", ["auto", "gauss-hermite"])
@pytest.mark.parametrize("name", ["exponential", "gaussian"])
def test_small_steps_follow_the_closed_form_equations(name, quadrature):
    tuning, silence, spike = closed_form_equations(name)
    f = ADF(still(tfl.PoissonObservation(tuning)), quadrature, order=60)
    assert f.closed_form == (quadrature == "auto")
    out = f([[[0]], [[1]]], dt=1e-5, keep="covariance")
    for row, (scale, (mean, cov)) in enumerate(((1e-5, silence), (1, spike))):
        close((out.mean[row, 0] - f64(MEAN)) / scale, mean, 1e-3)
        close((out.covariance[row, 0] - f64(COV)) / scale, cov, 1e-3)


CURVED = {
    "softplus": (
        tfl.PoissonObservation(tfl.SoftplusTuning([3.0], 1.0)),
        2,
        lambda x: stats.poisson.pmf(2, np.logaddexp(0, 3 * x + 1)),
    ),
    "crowded": (
        tfl.PoissonObservation(tfl.ExponentialTuning([1.0])),
        26,
        lambda x: stats.poisson.pmf(26, np.exp(x)),
    ),
    "cubic": (
        tfl.DiffusionObservation(lambda x: x**3, 0.5),
        1.2,
        lambda x: stats.norm.pdf(1.2, x**3, 0.5**0.5),
    ),
    "volatility": (
        tfl.GaussianObservation([[0.0]], torch.exp),
        1.5,
        lambda x: stats.norm.pdf(1.5, 0, np.exp(x / 2)),
    ),
}


def exact_moments(likelihood):
    x = np.linspace(-8, 8, 20_001)
    joint = stats.norm.pdf(x, 0.2, 0.8**0.5) * likelihood(x)
    mean = np.average(x, weights=joint)
    return mean, np.average((x - mean) ** 2, weights=joint), np.log(joint.sum() * (x[1] - x[0]))


@pytest.mark.parametrize("name", CURVED)
def test_gauss_hermite_matches_the_posterior_s_moments(name):
    observation, y, likelihood = CURVED[name]
    out = ADF(still(observation, [0.2], 0.8), "gauss-hermite")([[y]], dt=1.0)
    for found, wanted in zip(out[:3], exact_moments(likelihood), strict=True):
        close(found, wanted, 1e-3)


@pytest.mark.parametrize("kind", [ADF, KINDS["cubature"], KINDS["unscented"], KINDS["iterated"]])
def test_a_crowded_bin_does_not_throw_the_estimate(kind):
    observation, y, likelihood = CURVED["crowded"]
    mean, variance, total = exact_moments(likelihood)
    out = kind(still(observation, [0.2], 0.8))([[y]], dt=1.0)
    assert abs(out.mean - mean) < variance**0.5
    assert 0.5 < out.variance / variance < 2
    assert abs(out.log_likelihood - total) < 0.5


@each_kind
@pytest.mark.parametrize("counts", [False, True])
def test_gradients_match_finite_differences(kind, counts):
    def run(a, b):
        observation = (
            tfl.PoissonObservation(log_rate=lambda x: 1 - b * x**2)
            if counts
            else tfl.DiffusionObservation(lambda x: (b * x).sin(), 0.3)
        )
        model = tfl.StateSpaceModel(
            tfl.Gaussian(MEAN, COV),
            tfl.JumpDiffusion(lambda x: a * x.flip(-1).cos(), 0.5),
            observation,
        )
        return kind(model)(f64([[1, 0]]), dt=0.1)[:3]

    assert torch.autograd.gradcheck(
        run, [f64(0.5).requires_grad_(), f64(0.7).requires_grad_()], fast_mode=True
    )
