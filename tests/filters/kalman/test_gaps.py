"""The sweep through missing values."""

import math

import numpy as np
import pytest
import torch

import torchfilter as tfl
from tests import oracles
from tests.helpers import close, f64, random_covariance
from torchfilter.engine import paths
from torchfilter.filters.kalman.sweeps import sweep

KEEP = ["covariance", "predicted", "predicted_covariance"]


def problem(batch, steps, channels, noise, size=3):
    rng = np.random.default_rng(steps)
    a, h = rng.normal(size=(size, size)) / 2, rng.normal(size=(channels, size))
    q, r = random_covariance(rng, size, rank=2), random_covariance(rng, channels)
    r = np.diag(r.diagonal()) if noise == "diagonal" else r
    y = rng.normal(size=(batch, steps, channels))
    gone = rng.random((batch, steps, 1 if noise == "whole steps" else channels)) < 0.4
    return np.ones(size), np.eye(size), a, q, h, r, np.where(gone, np.nan, y)


def build(m0, p0, a, q, h, r, offset=None):
    r = r if np.count_nonzero(r) > len(r) else r.diagonal().copy()
    parts = (
        tfl.LinearGaussian(f64(a), f64(q), offset),
        tfl.GaussianObservation(f64(h), f64(r), offset),
    )
    return tfl.KalmanFilter(tfl.StateSpaceModel(tfl.Gaussian(f64(m0), f64(p0)), *parts))


@pytest.mark.parametrize("noise", ["diagonal", "correlated", "whole steps"])
@pytest.mark.parametrize("channels", [2, 6])
def test_it_equals_the_dense_joint_gaussian(channels, noise):
    m0, p0, a, q, h, r, y = problem(2, 11, channels, noise)
    with paths.recorded() as taken:
        out = build(m0, p0, a, q, h, r)(y)
    assert [path.name for path in taken] == ["sweep"]
    mean, cov, total = oracles.joint_gaussian(m0, p0, [a] * 11, [q] * 11, h, r, y[1])
    close(out.mean[1], mean)
    close(out.variance[1], np.einsum("tii->ti", cov))
    close(out.log_likelihood[1], total)


@pytest.mark.parametrize(("batch", "steps", "channels"), [(1, 70, 7), (3, 37, 1), (130, 20, 2)])
def test_it_equals_the_steps_in_all_that_it_keeps(batch, steps, channels, monkeypatch):
    monkeypatch.setattr(sweep, "_NUMBERS", 300)
    *terms, y = problem(batch, steps, channels, "diagonal")
    f, found = build(*terms, offset=0.3), []
    for f.sweeps in (True, False):
        out, back = f(y, keep=KEEP), f.smooth(y, keep="covariance")
        found.append([*out[:5], *out.state.belief, *out.kept.values(), back.mean, back.covariance])
    for swept, stepped in zip(*found, strict=True):
        close(swept, stepped)


def test_it_says_what_it_cannot_serve():
    *terms, y = problem(1, 8, 9, "correlated")
    assert "over 8 correlated channels" in str(build(*terms).explain(y))
    *terms, y = problem(1, 8, 2, "diagonal")
    assert "needs gradients" in str(build(*terms).explain(f64(y).requires_grad_()))


def test_a_gap_that_widens_the_belief_too_far_is_left_to_the_steps():
    f, y = build([0], [[1]], [[2]], [[1]], [[1]], np.eye(1)), np.ones((34, 1))
    y[1:32] = math.nan
    with paths.recorded() as taken:
        close(f(y).variance[32], 1)
    assert "narrows a variance" in taken[0].obstacles["sweep"]


def test_float32_data_are_not_changed():
    *terms, y = problem(2, 9, 5, "diagonal")
    y = torch.tensor(y, dtype=torch.float32)
    before, f = y.clone(), build(*terms)
    exact = f(y)
    close(f.float()(y).mean, exact.mean, 1e-5)
    assert torch.equal(y.isnan(), before.isnan())
