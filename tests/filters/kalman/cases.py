"""Models that strain Gaussian algebra, the ways to run them, and a comparison fair to any scale."""

from typing import NamedTuple

import numpy as np

import torchfilter as tfl
from tests import precise
from tests.helpers import f64


class Case(NamedTuple):
    m0: np.ndarray
    p0: np.ndarray
    a: np.ndarray
    q: np.ndarray
    h: np.ndarray
    r: np.ndarray
    y: np.ndarray

    def model(self, nonlinear=False):
        """With `nonlinear`, the matrices are hidden in functions."""
        m0, p0, a, q, h, r = map(f64, self[:6])
        signal, sensor = tfl.LinearGaussian(a, q), h
        if nonlinear:
            signal, sensor = tfl.NonlinearGaussian(lambda x: x @ a.T, q), lambda x: x @ h.T
        return tfl.StateSpaceModel(tfl.Gaussian(m0, p0), signal, tfl.GaussianObservation(sensor, r))


def structural(p0, steps=80):
    """A level, a slope and a season of 7 steps."""
    a, h, t = np.zeros((8, 8)), np.zeros((1, 8)), np.arange(steps)
    a[0, :2], a[1, 1], a[2, 2:], a[3:, 2:-1], h[0, [0, 2]] = 1, 1, -1, np.eye(5), 1
    q, y = np.diag([1e-2, 1e-6, 1e-3, 0, 0, 0, 0, 0]), 0.1 * t + np.sin(2 * np.pi * t / 7)
    return Case(np.zeros(8), np.diag(np.full(8, p0)), a, q, h, np.array([[0.01]]), y[:, None])


def stepwise(model):
    f = tfl.KalmanFilter(model)
    f.sweeps = False
    return f


PATHS = {
    "default": tfl.KalmanFilter,
    "stepwise": stepwise,
    "parallel": lambda model: tfl.KalmanFilter(model, parallel=True),
    "extended": tfl.ExtendedKalmanFilter,
    "assumed": tfl.AssumedDensityFilter,
}


def error(out, mean, cov):
    """The worst error in a mean or covariance, in standard deviations. Both must be sound."""
    found, found_mean = out.covariance.detach().double().numpy(), out.mean.detach().double().numpy()
    variances = np.einsum("tii->ti", found)
    assert not out.failed.any()
    assert (variances >= 0).all()
    assert (out.variance >= 0).all()
    assert (np.isinf(variances) == np.isinf(np.einsum("tii->ti", cov))).all()
    known = np.isfinite(variances)
    both = known[:, :, None] & known[:, None]
    found, cov = np.where(both, found, 0), np.where(both, cov, 0)
    lowest = np.linalg.eigvalsh(found)
    assert (lowest[:, 0] >= -1e-14 * lowest[:, -1] - 1e-20).all()
    scale = np.sqrt(np.einsum("tii->ti", cov).clip(0)) + 1e-6
    of_mean = known * np.abs(found_mean - mean) / (scale + 1e-4 * np.abs(mean))
    return max(of_mean.max(), (np.abs(found - cov) / scale[:, :, None] / scale[:, None]).max())


def errors(f, case, answer=None):
    """Of the filter, the smoother, and the log-likelihood of a step."""
    answer = answer or precise.kalman(*case)
    out, back = f(case.y, keep="covariance"), f.smooth(case.y, keep="covariance")
    terms = answer.step_log_likelihood
    return (
        error(out, answer.mean, answer.covariance),
        error(back, answer.smoothed_mean, answer.smoothed_covariance),
        (np.abs(out.step_log_likelihood.detach().numpy() - terms) / (1 + np.abs(terms))).max(),
    )


def random_case(seed, log_condition, strained):
    """A random model, in which what is `strained` spans `log_condition` orders of magnitude."""
    rng = np.random.default_rng(seed)
    size, channels, steps = rng.integers(1, 5), rng.integers(1, 5), 10

    def rotation(n):
        return np.linalg.qr(rng.normal(size=(n, n)))[0]

    def covariance(n, low, high):
        values = 10 ** np.r_[high, low, rng.uniform(low, high, n)][:n]
        turn = rotation(n) if rng.random() < 0.5 else np.eye(n)
        cov = turn * values @ turn.T
        return (cov + cov.T) / 2

    a, h = rotation(size) * rng.uniform(0.7, 1.05, size), rng.normal(size=(channels, size))
    p0, q, r = covariance(size, -1, 0), covariance(size, -1, 0), covariance(channels, -1, 0)
    if strained == "prior":
        p0 = covariance(size, rng.choice([0, log_condition]), log_condition)
    elif strained == "diffuse":
        p0 = np.diag(np.r_[np.inf, rng.choice([0, 1, 10**log_condition, np.inf], size - 1)])
    elif strained == "signal":
        q = covariance(size, -log_condition, 0)
    elif strained == "sensor":
        r = covariance(channels, -log_condition, 0)
    else:
        q, r = q * 10**-log_condition, r * 10**-log_condition
    x, y = rng.normal(size=size), []
    for _ in range(steps):
        x = a @ x + np.linalg.cholesky(q) @ rng.normal(size=size)
        y.append(h @ x + np.linalg.cholesky(r) @ rng.normal(size=channels))
    y = np.where(rng.random((steps, channels)) < rng.choice([0, 0.3]), np.nan, y)
    return Case(np.zeros(size), p0, a, q, h, r, y)
