"""Infinite prior variances."""

import math
import pickle

import numpy as np
import pytest
import torch

import torchfilter as tfl
from tests.filters.kalman.cases import PATHS, Case, errors, structural
from tests.helpers import close, f64

INF, NAN = math.inf, math.nan


def trend(p0=INF, q=(0.3, 0.1), h=((1.0, 0),), r=0.5, **options):
    signal = tfl.LinearGaussian(f64([[1, 1], [0, 1]]), q if torch.is_tensor(q) else f64(q))
    sensor = tfl.GaussianObservation(h if torch.is_tensor(h) else f64(h), r)
    return tfl.KalmanFilter(
        tfl.StateSpaceModel(tfl.Gaussian(f64([0, 0]), p0), signal, sensor), **options
    )


def by_statsmodels(case, diffuse):
    """Its initial law is that of the first observed state, so it is ours after one prediction."""
    statespace = pytest.importorskip("statsmodels.tsa.statespace.api")
    from statsmodels.tsa.statespace.initialization import Initialization

    size = len(case.a)
    model = statespace.MLEModel(case.y, k_states=size)
    terms = case.a, case.q, case.h, case.r, np.eye(size)
    for name, x in zip(
        ("transition", "state_cov", "design", "obs_cov", "selection"), terms, strict=True
    ):
        model[name] = x
    start = Initialization(size)
    start.set((0, diffuse), "diffuse")
    if diffuse < size:
        start.set((diffuse, size), "stationary")
    model.ssm.initialization, model.ssm.tolerance = start, 0
    return model.ssm.smooth()


def agrees_with_statsmodels(case, diffuse):
    theirs, f = by_statsmodels(case, diffuse), tfl.KalmanFilter(case.model())
    out, back, n = (
        f(case.y, keep="covariance"),
        f.smooth(case.y, keep="covariance"),
        theirs.nobs_diffuse,
    )
    close(out.log_likelihood, theirs.llf_obs.sum(), 1e-10)
    close(out.step_log_likelihood[n:], theirs.llf_obs[n:], 1e-10)
    close(out.mean[n - 1 :], theirs.filtered_state.T[n - 1 :], 1e-10)
    close(out.covariance[n - 1 :], theirs.filtered_state_cov.T[n - 1 :], 1e-10)
    close(back.mean, theirs.smoothed_state.T, 1e-8)
    close(back.covariance, theirs.smoothed_state_cov.T, 1e-8)


@pytest.mark.parametrize("missing", [[], [0, 1, 4, 20]])
def test_a_structural_model_agrees_with_statsmodels(missing):
    case = structural(INF, 40)
    case.y[missing] = NAN
    agrees_with_statsmodels(case, 8)


def test_an_integrated_arma_model_agrees_with_statsmodels():
    phi, theta = 0.7, 0.4
    a, g = np.array([[1, 1, 0], [0, phi, 1], [0, 0, 0]]), np.array([0, 1, theta])
    variance = (1 + 2 * phi * theta + theta**2) / (1 - phi**2)
    p0 = np.array([[INF, 0, 0], [0, variance, theta], [0, theta, theta**2]])
    y = np.random.default_rng(0).normal(size=(40, 1)).cumsum(0)
    y[7] = NAN
    h = np.array([[1.0, 1, 0]])
    agrees_with_statsmodels(Case(np.zeros(3), p0, a, np.outer(g, g), h, np.zeros((1, 1)), y), 1)


def test_a_level_by_hand():
    parts = tfl.LinearGaussian(1.0, 1.0), tfl.GaussianObservation(2.0, 1.0)
    f = tfl.KalmanFilter(tfl.StateSpaceModel(tfl.Gaussian([7.0], INF), *parts))
    out = f([[NAN], [3.0]], keep="predicted")
    assert out.variance.dtype == torch.float32
    assert not out.failed.any()
    close(out.mean[:, 0], [7, 1.5])
    close(out.variance[:, 0], [INF, 0.25])
    close(out.predicted_variance, INF)
    close(out.step_log_likelihood, [0, -math.log(2 * math.pi * 4) / 2], 1e-6)


@pytest.mark.parametrize("path", ["default", "parallel", "extended"])
def test_some_entries_stay_unknown(path):
    """One is never seen, one only in a sum, and one is wiped out before anything sees it."""
    a = np.diag([1.0, 1, 1, 0.9, 0, 0])
    a[5, 4], y = 1, np.random.default_rng(0).normal(size=(8, 2))
    y[:2] = NAN
    h, p0 = (
        np.array([[0, 1, 2, 0, 0, 0], [0, 0, 0, 1, 0, 1.0]]),
        np.diag([INF, INF, INF, 2, INF, 1]),
    )
    case = Case(np.ones(6), p0, a, 0.1 * np.eye(6), h, np.array([[1, 0.5], [0.5, 1]]), y)
    f = PATHS[path](case.model())
    assert max(errors(f, case)) < 1e-9
    with pytest.raises(ValueError, match="infinite variance"):
        f.sample_paths(y, 2)


def test_a_stable_state_stays_unknown_through_any_gap():
    parts = tfl.LinearGaussian(1e-9, 1.0), tfl.GaussianObservation(1.0, 0.5)
    f = tfl.KalmanFilter(tfl.StateSpaceModel(tfl.Gaussian([0.0], INF), *parts))
    close(f([[NAN]] * 40 + [[3.0]]).variance[-2:, 0], [INF, 0.5])


def test_a_regressor_that_starts_late():
    rng = np.random.default_rng(0)
    h = np.stack([np.ones(12), rng.normal(size=12), np.arange(12) >= 9], axis=-1)[:, None]
    y = rng.normal(size=(12, 1))
    parts = tfl.LinearGaussian(f64(np.eye(3)), 0.0), tfl.GaussianObservation(lambda u: u, 0.5)
    f = tfl.KalmanFilter(tfl.StateSpaceModel(tfl.Gaussian(f64([0, 0, 0]), INF), *parts))
    out, x = f.smooth(y, inputs=f64(h), keep="covariance"), h[:, 0]
    close(out.mean[0], np.linalg.lstsq(x, y[:, 0], rcond=None)[0])
    close(out.covariance[0], 0.5 * np.linalg.inv(x.T @ x))
    assert f(y, inputs=f64(h)).variance[:, 2].isinf().tolist() == [True] * 9 + [False] * 3


def test_whole_runs_chunks_and_online_steps_agree():
    f, y = trend(), torch.randn(2, 9, 1, dtype=torch.float64)
    y[0, :3], y[1, 1] = NAN, NAN
    whole = f(y)
    for cut in (0, 1, 4, 6):
        state = pickle.loads(pickle.dumps(f(y[:, :cut]).state))
        for found, expected in zip(f(y[:, cut:], state=state)[:2], whole, strict=False):
            close(found, expected[:, cut:])
    f.reset(2)
    assert f.covariance[0].tolist() == [[INF, 0], [0, INF]]
    for k in range(9):
        out = f.step(y[:, k])
        close(out.variance, whole.variance[:, k])
        close(out.log_likelihood, whole.step_log_likelihood[:, k])
    close(f.mean, whole.state.mean)
    close(f.forecast(2).variance, INF)
    close(f(y, lengths=[4, 9]).state.covariance[0], f(y[0, :4]).state.covariance[0])


@pytest.mark.parametrize("p0", [INF, [INF, 2.0], 1e9], ids=str)
def test_gradients_are_exact(p0):
    y = f64([[NAN, NAN], [0.3, NAN], [1, 2], [0.5, 1], [2, 1], [1, 1], [3, 0], [2, 2]])

    def run(q, h, r):
        f = trend(f64(p0), q, h, r)
        out = f.smooth(y)
        return out.mean[:3], out.variance[:3], out.log_likelihood

    inputs = f64([0.3, 0.1]), f64([[1, 0.2], [0.5, 0]]), f64([0.5, 2])
    inputs = [x.requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


def test_truncation_checkpoints_and_vmap():
    y, q = torch.randn(3, 9, 1, dtype=torch.float64), f64([0.3, 0.1]).requires_grad_()

    def gradient(p0, **options):
        return torch.autograd.grad(trend(p0, q, **options)(y).log_likelihood.sum(), q)[0]

    close(gradient(INF, checkpoint=True), gradient(INF))
    close(gradient(INF, truncate=3), gradient(4e4, truncate=3), 1e-2)
    f = trend(validate=False)
    close(torch.func.vmap(lambda row: f(row).log_likelihood)(y), f(y).log_likelihood)


def test_what_cannot_serve_it_says_so():
    model = trend().model
    for kind in (tfl.ParticleFilter, tfl.EnsembleKalmanFilter):
        with pytest.raises(ValueError, match=r"needs a finite initial cov.*, KalmanFilter$"):
            kind(model, 8)
    with pytest.raises(ValueError, match=r"finite initial cov.*: ExtendedKalmanFilter$"):
        tfl.AssumedDensityFilter(structural(INF).model(nonlinear=True))
    with pytest.raises(ValueError, match=r"no state can be drawn.*KalmanFilter"):
        model.simulate(3)
    with pytest.raises(ValueError, match="cov is inf"):
        tfl.BenesSDE(1.0, 1.0).prior([0.0], INF)
    with pytest.raises(ValueError, match="give a vector"):
        tfl.Gaussian([0.0, 0], INF * torch.eye(2))
    with pytest.raises(ValueError, match="only a variance may be inf"):
        tfl.Gaussian([0.0, 0], torch.full((2, 2), INF))
    f = trend(1.0)
    f.model.initial.cov = INF
    with pytest.raises(ValueError, match="build it again"):
        f([[1.0]])
