"""Sensors without noise."""

import math

import numpy as np
import pytest
import torch
from scipy import linalg, stats

import torchfilter as tfl
from tests.filters.kalman.cases import PATHS, Case, errors
from tests.helpers import close, f64, seeded
from torchfilter.ops import rows

NAN = math.nan


def arma(phi, theta, scale):
    """y' = φ y + e' + θ e, from its stationary law."""
    zero, one = torch.zeros_like(phi), torch.ones_like(phi)
    a, g = torch.stack([phi, one, zero, zero]).view(2, 2), torch.stack([one, theta])
    variance = (1 + 2 * phi * theta + theta**2) / (1 - phi**2)
    p0 = torch.stack([variance, theta, theta, theta**2]).view(2, 2)
    signal = tfl.LinearGaussian(a, scale * torch.outer(g, g))
    sensor = tfl.GaussianObservation(torch.stack([one, zero])[None], 0.0)
    return tfl.StateSpaceModel(tfl.Gaussian(zero.expand(2), scale * p0), signal, sensor)


def level(h, r, q=1.0, p0=1.0):
    parts = tfl.LinearGaussian(1.0, q), tfl.GaussianObservation(h, r)
    return tfl.StateSpaceModel(tfl.Gaussian(torch.zeros(1, dtype=h.dtype), p0), *parts)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("theta", [0.4, -1.0, 2.5])
def test_the_likelihood_of_an_arma_model_is_exact(path, theta):
    phi, y = 0.7, np.random.default_rng(0).normal(size=40)
    first = (1 + phi * theta) * (phi + theta) / (1 - phi**2)
    lags = np.r_[(1 + 2 * phi * theta + theta**2) / (1 - phi**2), first * phi ** np.arange(39)]
    out = PATHS[path](arma(*f64([phi, theta, 2])))(y[:, None])
    close(out.log_likelihood, stats.multivariate_normal(cov=2 * linalg.toeplitz(lags)).logpdf(y))
    close(out.mean[:, 0], y)
    close(out.variance[:, 0], 0, 0)


def test_and_agrees_with_statsmodels():
    statespace = pytest.importorskip("statsmodels.tsa.statespace.api")
    y = np.random.default_rng(1).normal(size=60)
    y[[0, 9, 10]] = NAN
    theirs = statespace.SARIMAX(y, order=(1, 0, 1), tolerance=0).smooth([0.7, 0.4, 2.0])
    out = tfl.KalmanFilter(arma(*f64([0.7, 0.4, 2]))).smooth(y[:, None], keep="covariance")
    close(out.step_log_likelihood, theirs.llf_obs, 1e-10)
    close(out.mean, theirs.smoothed_state.T, 1e-10)
    close(out.covariance, theirs.smoothed_state_cov.T, 1e-9)


@pytest.mark.slow
def test_and_compiled():
    f, y = tfl.KalmanFilter(arma(*f64([0.7, 0.4, 2]))), torch.randn(2, 20, 1)
    y[0, 3] = NAN
    expected = f.smooth(y)
    for found, wanted in zip(f.compile().smooth(y)[:4], expected, strict=False):
        close(found, wanted)
    assert f.explain(y).name == "generated loop"


def test_its_gradients_are_exact_and_its_paths_meet_the_data():
    y = f64([[0.3], [NAN], [1], [-1], [0.2]])

    def run(values):
        out = tfl.KalmanFilter(arma(*values)).smooth(y)
        return out.mean, out.variance, out.log_likelihood

    assert torch.autograd.gradcheck(run, f64([0.7, 0.4, 2]).requires_grad_(), fast_mode=True)
    paths = tfl.KalmanFilter(arma(*f64([0.7, 0.4, 2]))).sample_paths(y, 5, generator=seeded())
    close(paths[:, 2:, 0], y[2:, 0].expand(5, -1), 1e-7)


@pytest.mark.parametrize("path", ["default", "stepwise", "parallel"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("h", "r", "ratio"),
    [
        ([1, 0], [1, 0], 0),
        ([1, 0], [[1, 0], [0, 0]], 0),
        ([1, 1], [[1, 1], [1, 1]], 1),
        ([1, 0.3], [[1, 0.3], [0.3, 0.09]], 0.3),
    ],
    ids=["constant", "constant, full", "copy", "multiple"],
)
def test_a_channel_that_adds_nothing(path, dtype, h, r, ratio):
    f = PATHS[path](level(f64(h).to(dtype)[:, None], f64(r).to(dtype)))
    alone = tfl.KalmanFilter(level(torch.ones(1, 1, dtype=dtype), 1.0))
    y = torch.randn(2, 6, 1, dtype=dtype)
    both = torch.cat([y, ratio * y], dim=-1)
    for found, expected in zip(f.smooth(both)[:5], alone.smooth(y), strict=False):
        close(found, expected, 1e-5 if dtype == torch.float32 else 1e-10)
    both[0, 2, 1] += 0.01
    with pytest.warns(RuntimeWarning, match="first at step 2 of row 0"):
        out, y[0, 2] = f(both), NAN
    assert out.failed.nonzero().tolist() == [[0, 2]]
    assert out.log_likelihood[0] == -math.inf
    close(out.mean, alone(y).mean, 1e-5)


def test_a_constant_channel_keeps_the_sweep():
    f = tfl.KalmanFilter(level(f64([[1], [0]]), f64([1, 0])))
    assert f.explain(torch.zeros(9, 2)).name == "sweep"
    path = tfl.KalmanFilter(level(f64([[1]]), 0.0)).explain(torch.zeros(9, 1))
    assert path.obstacles["sweep"] == "a sensor has no noise"


@pytest.mark.parametrize("p0", [1.0, 1e12, math.inf])
def test_a_state_that_is_known_exactly_stays_so(p0):
    a, h = f64([[0.6, -0.8], [0.8, 0.6]]), f64([[1, 0.3]])
    parts = tfl.LinearGaussian(a, 0.0), tfl.GaussianObservation(h, 0.0)
    f = tfl.KalmanFilter(tfl.StateSpaceModel(tfl.Gaussian(f64([0, 0]), p0), *parts))
    x = torch.stack([torch.linalg.matrix_power(a, k) @ f64([1, 2]) for k in range(12)])
    y = x @ h.T
    y[7] += 1e-4
    with pytest.warns(RuntimeWarning, match="first at step 7 of row 0, and at 1 of 12") as said:
        out = f.smooth(y)
    assert len(said) == 1
    assert out.failed.nonzero().tolist() == [[7]]
    close(out.step_log_likelihood[2:7], 0, 0)
    close(out.mean, x)
    close(out.variance, 0, 1e-20)


@pytest.mark.parametrize("host", [("cpu",), ()])
@pytest.mark.parametrize("seed", range(4))
def test_singular_noise_of_any_shape(seed, host, monkeypatch):
    monkeypatch.setattr(rows, "HOST_DEVICES", host)
    rng = np.random.default_rng(seed)
    size, root = 2 + seed % 2, rng.integers(-3, 4, (3, 1 + seed // 2)).astype(float)
    root = np.c_[root, np.zeros(3)] if size == 3 else np.c_[root[:, :1], [0, 1, 2]]
    p0, y = np.diag([[1.0, 1e10, math.inf, 0][seed]] * size), rng.normal(size=(6, 3))
    y[0, 1], y[3, 0] = NAN, NAN
    a, h = rng.normal(size=(size, size)) / 2, rng.normal(size=(3, size))
    case = Case(np.zeros(size), p0, a, np.eye(size), h, root @ root.T, y)
    assert max(errors(tfl.KalmanFilter(case.model()), case)) < 1e-7
    assert max(errors(tfl.ExtendedKalmanFilter(case.model(True)), case)) < 1e-7


def test_noise_that_vanishes_at_some_steps():
    f = tfl.KalmanFilter(level(f64([[1], [2]]), lambda u: u))
    out = f(f64([[1, 1], [3, 0]]), inputs=f64([[1, 1], [0, 1]]))
    close(out.mean[1], 3)
    close(out.variance[1], 0)


def test_filters_that_need_a_density_refuse_it():
    model = level(f64([[1], [0]]), f64([1, 0]))
    close(model.simulate(3)[1][:, 1], 0, 0)
    for kind in (tfl.ParticleFilter, tfl.EnsembleKalmanFilter, tfl.ParticleFlowFilter):
        with pytest.raises(ValueError, match=r"needs a density for y.*, KalmanFilter$"):
            kind(model, 8)
    with pytest.raises(ValueError, match="needs a density for y"):
        tfl.GridFilter(model, bounds=[(-3, 3)], points=9)
    sensor = tfl.GaussianObservation(torch.sin, 0.0)
    with pytest.raises(ValueError, match=r"unless h is a matrix.*: ExtendedKalmanFilter$"):
        tfl.AssumedDensityFilter(tfl.StateSpaceModel(model.initial, model.signal, sensor))
    f = tfl.EnsembleKalmanFilter(level(f64([[1]]), 1.0), 8)
    f.model.observation.cov = 0.0
    with pytest.raises(ValueError, match="needs a density for y"):
        f([[1.0]])
