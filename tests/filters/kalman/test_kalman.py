import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchfilter as tfl
from tests import oracles
from tests.helpers import close, f64, random_covariance


def kalman(m0, p0, a, q, h, r, signal=tfl.LinearGaussian, **options):
    model = tfl.StateSpaceModel(
        tfl.Gaussian(m0, p0), signal(a, q), tfl.GaussianObservation(h, r), **options
    )
    return tfl.KalmanFilter(model)


def test_one_step_by_hand():
    out = kalman([0.0], 1, [[1.0]], 1, [[1.0]], 1)(torch.tensor([[2.0]]))
    close(out.mean, [[4 / 3]], 1e-6)
    close(out.variance, [[2 / 3]], 1e-6)
    close(out.log_likelihood, -0.5 * math.log(2 * math.pi * 3) - 2 / 3, 1e-6)


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 6), st.booleans())
def test_random_models_equal_the_dense_joint_gaussian(seed, size, channels, diagonal):
    rng = np.random.default_rng(seed)
    m0, a, h = (
        100 + rng.normal(size=size),
        0.6 * rng.normal(size=(size, size)),
        rng.normal(size=(channels, size)),
    )
    p0, q = (random_covariance(rng, size, rank=rng.integers(0, size + 1)) for _ in range(2))
    r = np.diag(rng.uniform(0.2, 2, channels)) if diagonal else random_covariance(rng, channels)
    y = np.where(rng.random((5, channels)) < 0.3, np.nan, rng.normal(size=(5, channels)))
    out = kalman(m0, p0, a, q, h, np.diag(r).copy() if diagonal else r)(y, keep="covariance")
    mean, cov, log_likelihood = oracles.joint_gaussian(m0, p0, [a] * 5, [q] * 5, h, r, y)
    close(out.mean, mean, 1e-7)
    close(out.covariance, cov, 1e-7)
    close(out.log_likelihood, log_likelihood, 1e-7)


@pytest.mark.parametrize("source", ["t", "u"])
def test_a_different_matrix_each_step(source):
    matrices, y = f64([0.5, 2, -1]).reshape(3, 1, 1), f64([[1], [-2], [0.5]])
    a = (lambda t: matrices[t]) if source == "t" else (lambda u: u)
    out = kalman(f64([1]), 2, a, 0.3, f64([[1]]), 0.7)(y, inputs=matrices)
    mean, cov, total = oracles.joint_gaussian(
        [1], [[2]], matrices.numpy(), [[[0.3]]] * 3, [[1]], [[0.7]], y.numpy()
    )
    close(out.mean, mean)
    close(out.variance, cov[:, 0])
    close(out.log_likelihood, total)


def test_a_linear_sde_is_exact_at_any_dt():
    rng = np.random.default_rng(0)
    a, q, h = np.array([[-80.0, 1], [-2, -0.3]]), random_covariance(rng, 2), np.array([[0.5, 1.0]])
    dt, y = np.array([[0, 0.001, 0.499, 9.5], [3, 0, 0.2, 1e4]]), rng.normal(size=(2, 4, 1))
    out = kalman(np.ones(2), 1, a, q, h, 0.5, tfl.LinearSDE)(y, dt=dt, keep="covariance")
    for b in range(2):
        moves, covs = zip(*[oracles.discretise(a, q, step) for step in dt[b]], strict=True)
        mean, cov, total = oracles.joint_gaussian(
            np.ones(2), np.eye(2), moves, covs, h, [[0.5]], y[b]
        )
        close(out.mean[b], mean)
        close(out.covariance[b], cov)
        close(out.log_likelihood[b], total)


def test_an_offset_in_a_linear_sde_is_integrated_exactly():
    signal = tfl.LinearSDE(f64([[-2]]), 1.0, offset=6.0)
    model = tfl.StateSpaceModel(
        tfl.Gaussian(f64([0]), 0), signal, tfl.GaussianObservation(1.0, 1.0)
    )
    close(tfl.KalmanFilter(model)([[math.nan]], dt=0.7).mean, [[3 * (1 - math.exp(-1.4))]])


def test_nile(data):
    flow = np.loadtxt(data / "nile.csv", delimiter=",", skiprows=1)[:, 1:]
    out = kalman([0.0], 1e7 - 1469.1, [[1.0]], 1469.1, [[1.0]], 15099)(flow)
    assert out.mean.dtype == torch.float32
    assert out.log_likelihood.item() == pytest.approx(-641.5856, abs=1e-4)
    assert out.mean[-1].item() == pytest.approx(798.370, abs=1e-3)
    assert out.variance[-1].item() == pytest.approx(4032.158, abs=1e-3)


def test_float32_covariances_stay_positive_definite():
    f = kalman([0.0, 0], 1e6, [[1.0, 1], [0, 1]], 1e-8, [[1.0, 0]], 1e-4)
    y = 0.3 * torch.arange(300.0)[:, None] + 0.01 * torch.randn(300, 1)
    out = f(y, keep="covariance")
    assert out.covariance.dtype == torch.float32
    assert (torch.linalg.cholesky_ex(out.covariance).info == 0).all()
    # Two precise positions give the velocity to within their two errors.
    close(out.variance[1] * 1e4, [1, 2], 1e-3)


def test_gradients_are_exact_where_covariances_are_singular():
    y = f64([[0.3, 1], [math.nan, -1], [0.2, 0.1]])

    def run(g, a, r):
        out = kalman(f64([0, 1]), 0.0, a, torch.outer(g, g), f64(np.eye(2)), r)(y)
        return out.mean, out.variance, out.log_likelihood

    inputs = f64([1, 0.5]), f64([[1, 0.1], [0, 0.9]]), f64([0.5, 2])
    assert torch.autograd.gradcheck(run, [x.requires_grad_() for x in inputs])


def test_gradients_are_exact_with_more_channels_than_states():
    y = torch.randn(3, 4, dtype=torch.float64)
    h = torch.randn(4, 2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda h: kalman(f64([0, 1]), 0.0, f64(np.eye(2)), 0.3, h, 0.5)(y)[:3], [h]
    )


def test_a_constant_channel_keeps_its_learned_noise_finite():
    f = kalman([0.0], 1, [[0.5]], 1, [[1.0], [0.0]], tfl.Covariance([1.0, 1.0]))
    y = torch.cat([torch.randn(4, 1), torch.zeros(4, 1)], 1)
    optimiser = torch.optim.Adam(f.parameters(), lr=1.0)
    for _ in range(70):
        optimiser.zero_grad()
        (-f(y).log_likelihood).backward()
        assert f.model.observation.cov.log_scale.grad.isfinite().all()
        optimiser.step()
    assert 0 < f.model.observation.cov()[1] < 1e-15


def test_a_network_can_supply_the_terms_of_each_row():
    network, context, y = nn.Linear(3, 2), torch.randn(4, 3), torch.randn(4, 5, 1)
    mean, variance = network(context).split(1, dim=1)
    out = kalman(mean, 1, [[0.9]], variance.exp()[:, None], [[1.0]], 1)(y)
    alone = kalman(mean[2], 1, [[0.9]], variance[2].exp(), [[1.0]], 1)(y[2])
    close(out.mean[2], alone.mean, 1e-6)
    out.log_likelihood.sum().backward()
    assert (network.weight.grad != 0).all()


@pytest.mark.parametrize(("angles", "half_turn"), [([0], math.pi), ({0: 360}, 180)])
def test_a_heading_crosses_the_seam(angles, half_turn):
    edge = 3.13 / math.pi * half_turn
    out = kalman([edge], 0.01, [[1.0]], 0.01, [[1.0]], 0.01, angles=angles)(
        [[edge], [-edge], [-edge]]
    )
    assert (out.mean.abs() >= edge - 1e-4).all()
    assert (out.mean.abs() <= half_turn).all()
    assert out.mean[-1] < 0
