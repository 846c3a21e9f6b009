"""`keep="observation"` gives the law of each channel, for every filter and kind of call."""

import math

import numpy as np
import pytest
import torch
from torch import nn

import torchfilter as tfl
from tests import oracles
from tests.contract.subjects import NOISE, H
from tests.helpers import close, f64, gradients, seeded, within_error
from torchfilter.engine import observing


def both(out):
    return torch.stack([out.observation_mean, out.observation_variance])


def run(subject, y, call, method="forward", **more):
    f = subject.build()
    return getattr(f, method)(y, **call, generator=seeded(), keep="observation", **more)


def test_a_step_is_predicted_from_those_before_it(subject):
    y, call = subject.data(2, 5)
    other = y.clone()
    other[:, 2, 0], other[:, 2, 1] = math.nan, other[:, 2, 1] + 3
    plain, changed = (both(run(subject, x, call)) for x in (y, other))
    assert plain.shape == (2, 2, 5, 2)
    assert (plain[1] > 0).all()
    close(changed[:, :, :3], plain[:, :, :3])
    assert (changed[0, :, 3] != plain[0, :, 3]).all()
    plain, changed = (both(run(subject, x, call, "smooth")) for x in (y, other))
    assert not torch.equal(changed[0, :, :3], plain[0, :, :3])


def test_the_mean_is_that_of_the_predicted_state(subject):
    if subject.observation not in ("sampled", "increments") or subject.signal == "benes":
        pytest.skip("the sensor is not a plain matrix")
    (y, call), f = subject.data(2, 4), subject.build()
    keep = ["observation", "predicted", "predicted_covariance", "covariance"]
    exposure, h = subject.dt if subject.observation == "increments" else 1.0, f64(H)
    noise = exposure * f64(NOISE).diagonal()
    for method in (f.forward, f.smooth):
        out = method(y, **call, generator=seeded(), keep=keep)
        before = out.predicted_mean, out.predicted_covariance
        mean, cov = before if method == f.forward else (out.mean, out.covariance)
        close(out.observation_mean, exposure * mean @ h.T, 1e-7)
        close(out.observation_variance, exposure**2 * (h @ cov * h).sum(-1) + noise, 1e-7)


def test_chunks_padding_and_gradients(subject, monkeypatch):
    (y, call), f = subject.data(2, 5), subject.build()
    out = f(y, **call, generator=seeded(), keep="observation")
    assert gradients(both(out).sum(), f).abs().sum() > 0
    ragged = both(run(subject, y, call, lengths=[5, 3]))
    close(ragged[:, 1, :3], both(out)[:, 1, :3], 1e-7)
    assert ragged.isfinite().all()
    monkeypatch.setattr(observing, "_NUMBERS", 1)
    close(both(run(subject, y, call)), both(out), 1e-7)
    none = run(subject, y[:, :0], {**call, "inputs": call["inputs"][:, :0]})
    assert none.observation_mean.shape == (2, 0, 2)


@pytest.mark.parametrize("parallel", [False, True])
def test_a_linear_model_against_the_dense_joint_law(parallel):
    a, q, h, r = np.array([[0.9, 0.2], [-0.1, 0.7]]), 0.3 * np.eye(2), np.array(H), np.array(NOISE)
    parts = tfl.LinearGaussian(f64(a), f64(q)), tfl.GaussianObservation(f64(h), f64(r))
    model = tfl.StateSpaceModel(tfl.Gaussian(f64([1, -1]), 1.0), *parts)
    y, f = np.random.default_rng(0).normal(size=(6, 2)), tfl.KalmanFilter(model, parallel=parallel)
    y[2, 0] = np.nan

    def expected(data, smooth):
        terms = [a] * len(data), [q] * len(data), h, r
        mean, cov, _ = oracles.joint_gaussian([1, -1], np.eye(2), *terms, data, smooth=smooth)
        return np.stack([mean @ h.T, np.diagonal(h @ cov @ h.T + r, axis1=1, axis2=2)])

    blank, out = np.full((3, 2), np.nan), f(y, keep="observation")
    for k in range(1, 6):
        close(both(out)[:, k], expected(np.r_[y[:k], blank[:1]], False)[:, k])
    close(both(f.smooth(y, keep="observation")), expected(y, True))
    ahead = f.forecast(3, state=out.state, keep="observation")
    close(both(ahead)[:, 0], expected(np.r_[y, blank], False)[:, 6:])


RATES = {
    "log-linear": lambda: tfl.PoissonObservation(log_rate=f64([[0.5], [-0.3]])),
    "bent": lambda: tfl.PoissonObservation(tfl.SoftplusTuning(f64([[2.0], [-1.0]]), 0.5)),
    "curved": lambda: tfl.GaussianObservation(lambda x, t: torch.sin(x + t), 0.1),
}


@pytest.mark.parametrize("kind", RATES)
@pytest.mark.parametrize("name", ["AssumedDensityFilter", "GridFilter", "ParticleFilter"])
def test_a_forecast_has_the_moments_of_simulated_data(kind, name):
    start, motion = tfl.Gaussian(f64([1.0]), 0.5), tfl.LinearSDE(f64([[-1.0]]), 1.0)
    model = tfl.StateSpaceModel(start, motion, RATES[kind]())
    more = {"GridFilter": ([(-5, 6)], 200), "ParticleFilter": (200_000,)}.get(name, ())
    f, dt = getattr(tfl, name)(model, *more), [0.5, 1.0, 0.25]
    out = f.forecast(3, dt=dt, keep="observation", generator=seeded())
    _, y = model.simulate(3, 20_000, dt=dt, generator=seeded(1))
    within_error(y, out.observation_mean[0])
    within_error((y - out.observation_mean).square(), out.observation_variance[0])


def test_symbols_angles_and_an_unknown_start():
    chain = tfl.Categorical([1.0, 0.0]), tfl.MarkovChain([[0.75, 0.25], [0.0, 1.0]])
    model = tfl.StateSpaceModel(*chain, tfl.CategoricalObservation([[0.8, 0.2], [0.4, 0.6]]))
    close(both(tfl.HMMFilter(model)([[0]], keep="observation"))[:, 0, 0], [0.3, 0.21], 1e-6)

    parts = tfl.LinearGaussian(1.0, 0.01), tfl.GaussianObservation([[1.0]], 0.01)
    model = tfl.StateSpaceModel(tfl.Gaussian([3.1], 0.02), *parts, angles=[0], observed_angles=[0])
    out = tfl.ParticleFilter(model, 20_000)([[3.1]], keep="observation", generator=seeded())
    close(both(out)[:, 0, 0], [3.1, 0.04], 2e-3)

    parts = tfl.LinearGaussian(torch.eye(2), 1.0), tfl.GaussianObservation(torch.eye(2), 1.0)
    model = tfl.StateSpaceModel(tfl.Gaussian([0.0, 0.0], [math.inf, 1.0]), *parts)
    out = tfl.KalmanFilter(model)([[4.0, math.nan], [0.0, 0.0]], keep="observation")
    close(both(out), [[[0, 0], [4, 0]], [[math.inf, 3], [3, 4]]], 1e-6)


def test_a_rate_sees_the_history_of_its_step_and_online_steps_agree():
    rate = tfl.PoissonObservation(lambda x, history: 1 + 0 * x + history[..., -1, :], channels=1)
    model = tfl.StateSpaceModel(tfl.Gaussian([0.0], 1.0), tfl.LinearGaussian(0.5, 1.0), rate)
    f = tfl.FeedbackParticleFilter(model, 8)
    close(f([3, 0, 5, 1], keep="observation").observation_mean[:, 0], [1, 4, 1, 6], 1e-5)
    f.reset()
    close([f.step([y], keep="observation").observation_mean.item() for y in (3, 0)], [1, 4], 1e-5)


def test_a_score_has_no_law():
    parts = tfl.LinearGaussian(0.5, 1.0), tfl.LogLikelihood(nn.CosineSimilarity(-1))
    f = tfl.ParticleFilter(tfl.StateSpaceModel(tfl.Gaussian([0.0], 1.0), *parts), 8)
    with pytest.raises(ValueError, match="LogLikelihood gives no law of y"):
        f([1.0], keep="observation")
