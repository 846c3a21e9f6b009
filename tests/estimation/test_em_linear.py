"""EM for linear-Gaussian models, against dense algebra and the Kalman filter's own gradient."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg
from torch import nn

import torchfilter as tfl
from tests.helpers import close, f64, random_covariance, seeded

A, Q, H, R = [[0.8, 0.3], [-0.2, 0.6]], [[0.5, 0.2], [0.2, 0.4]], [[1, 0], [0.5, 1], [-1, 1]], 0.3
NOISE = [[0.3, 0.1, 0], [0.1, 0.4, -0.1], [0, -0.1, 0.5]]


def learned(values):
    return nn.Parameter(f64(values))


def cov(values):
    return tfl.Covariance(f64(values))


def model_of(signal=None, observation=None, initial=None):
    return tfl.StateSpaceModel(
        initial or tfl.Gaussian(f64([0.5, -0.5]), 1.0),
        signal or tfl.LinearGaussian(f64(A), f64(Q)),
        observation or tfl.GaussianObservation(f64(H), R),
    )


def one_step(model, y, **call):
    with pytest.warns(RuntimeWarning, match="fit_em still gained"):
        return tfl.fit_em(model, y, iterations=1, accelerate=False, **call)


def second_moments(m0, p0, a, c, q, h, d, r, y):
    """E[v v'] for v = (1, x before the start, then x and y of each step), given the data."""
    size, channels = len(m0), len(d)
    noise = linalg.block_diag(0, p0, *[q, r] * len(y))
    eye = np.eye(len(noise))
    rows, x = [eye[:1]], np.outer(m0, eye[0]) + eye[1 : 1 + size]
    rows.append(x)
    for k in range(len(y)):
        at = 1 + size + k * (size + channels)
        x = a @ x + np.outer(c, eye[0]) + eye[at : at + size]
        rows += [x, h @ x + np.outer(d, eye[0]) + eye[at + size : at + size + channels]]
    lift = np.vstack(rows)
    mean, spread = lift[:, 0], lift @ noise @ lift.T
    data = np.r_[[np.nan] * (1 + size), np.c_[np.full((len(y), size), np.nan), y].ravel()]
    seen = ~np.isnan(data)
    gain = spread[:, seen] @ np.linalg.inv(spread[np.ix_(seen, seen)])
    mean = mean + gain @ (data - mean)[seen]
    return spread - gain @ spread[seen] + np.outer(mean, mean)


def regress(blocks, size):
    """The offset and matrix, and the residual covariance, from moments of (z, 1, s)."""
    total = np.mean(blocks, 0)
    weights = total[:size, size:] @ np.linalg.inv(total[size:, size:])
    return weights[:, 0], weights[:, 1:], total[:size, :size] - weights @ total[size:, :size]


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.integers(1, 2), st.integers(1, 3), st.booleans())
def test_a_plain_step_is_the_regression_on_the_dense_posterior(seed, size, channels, diagonal):
    rng = np.random.default_rng(seed)
    m0, c, d = (rng.normal(size=n) for n in (size, size, channels))
    a, h = 0.5 * rng.normal(size=(size, size)), rng.normal(size=(channels, size))
    p0, q, r = (random_covariance(rng, n) for n in (size, size, channels))
    r = np.diag(np.diag(r)) if diagonal else r
    trials = [rng.normal(size=(n, channels)) for n in (6, 0, 3, 1)]
    trials[0][rng.random((6, channels)) < 0.3] = trials[0][2] = math.nan
    starts, moves, sensings = [], [], []
    for y in filter(len, trials):
        moments, last = second_moments(m0, p0, a, c, q, h, d, r, y), np.arange(1, 1 + size)
        starts.append(moments[np.ix_(*[np.r_[last, 0]] * 2)])
        for k in range(len(y)):
            x = np.arange(size) + 1 + size + k * (size + channels)
            moves.append(moments[np.ix_(*[np.r_[x, 0, last]] * 2)])
            if not np.isnan(y[k]).all():
                sensings.append(
                    moments[np.ix_(*[np.r_[x[-1] + 1 + np.arange(channels), 0, x]] * 2)]
                )
            last = x
    model = tfl.StateSpaceModel(
        first := tfl.Gaussian(learned(m0), cov(p0)),
        signal := tfl.LinearGaussian(learned(a), learned(q), learned(c)),
        sensor := tfl.GaussianObservation(
            learned(h), cov(np.diag(r) if diagonal else r), learned(d)
        ),
    )
    one_step(model, trials)
    (m0, _, p0), (d, h, r) = regress(starts, size), regress(sensings, channels)
    found = first.mean, first.cov(), signal.offset, signal.matrix, signal.cov
    found += sensor.offset, sensor.h, sensor.cov()
    expected = m0, p0, *regress(moves, size), d, h, np.diag(r) if diagonal else r
    for mine, theirs in zip(found, expected, strict=True):
        close(mine, theirs, 1e-7)


class Companion(nn.Module):
    def __init__(self):
        super().__init__()
        self.lags, self.log_noise = learned([0.1, 0.1]), learned(0.0)

    def matrix(self):
        return torch.stack([self.lags, f64([1, 0])])

    def cov(self):
        return self.log_noise.exp() * f64([1, 0])


def autoregression():
    terms = Companion()
    model = model_of(tfl.LinearGaussian(terms.matrix, terms.cov))
    model.terms = terms
    return model


def driven():
    layer = nn.Linear(1, 2).double()
    model = model_of(tfl.LinearGaussian(learned(A), cov([1, 1]), lambda u: layer(u)))
    model.layer = layer
    return model


def tied():
    shared = cov(1.0)
    return model_of(tfl.LinearGaussian(f64(A), shared), tfl.GaussianObservation(f64(H), shared))


def sde():
    return tfl.LinearSDE(learned(-np.eye(2)), cov([1, 1]))


INPUTS = {"inputs": torch.randn(6, 20, 1, generator=seeded(), dtype=torch.float64)}
TIMES = {"dt": 0.5 * torch.randint(4, (6, 20), generator=seeded()).double()}
CASES = {
    "the signal": (lambda: model_of(tfl.LinearGaussian(learned(np.eye(2)), cov(np.eye(2)))), {}),
    "the sensor": (
        lambda: model_of(None, tfl.GaussianObservation(learned(H), cov(NOISE), learned([1, 1, 1]))),
        {},
    ),
    "one variance for all": (lambda: model_of(None, tfl.GaussianObservation(f64(H), cov(2))), {}),
    "one offset for all": (lambda: model_of(tfl.LinearGaussian(f64(A), 1.0, learned(1.0))), {}),
    "an unknown start": (
        lambda: model_of(
            tfl.LinearGaussian(f64(A), cov([1, 1])), None, tfl.Gaussian(f64([0, 0]), math.inf)
        ),
        {},
    ),
    "a start for each row": (
        lambda: model_of(initial=tfl.Gaussian(learned(np.zeros((6, 2))), 4.0)),
        {},
    ),
    "an exact sensor": (
        lambda: model_of(
            tfl.LinearGaussian(learned(A), cov(Q)),
            tfl.GaussianObservation(f64(H), f64([0, 0.3, 0.3])),
        ),
        {},
    ),
    "a row without noise": (autoregression, {}),
    "tied terms": (tied, {}),
    "inputs": (driven, INPUTS),
    "a sensor that varies": (
        lambda: model_of(None, tfl.GaussianObservation(lambda u: f64(H) * u.cos(), cov(NOISE))),
        INPUTS,
    ),
    "irregular times": (lambda: model_of(sde()), TIMES),
    "increments": (lambda: model_of(sde(), tfl.DiffusionObservation(f64(H), cov(1))), TIMES),
}
QUICK = (
    "the signal",
    "a sensor that varies",
    "an unknown start",
    "a row without noise",
    "tied terms",
)


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in CASES]
)
def test_it_ends_where_the_kalman_filter_s_likelihood_is_flat(name):
    build, call = CASES[name]
    y = model_of(None, tfl.GaussianObservation(f64(H), f64(NOISE))).simulate(20, 6)[1]
    y[torch.rand(y.shape) < 0.15] = math.nan
    model, call = build(), {"lengths": [20, 20, 13, 20, 7, 20], **call}
    constants = [x.clone() for x in model.buffers()]
    result = tfl.fit_em(model, y, **call)
    (total := tfl.KalmanFilter(model)(y, **call).log_likelihood.sum()).backward()
    assert result.converged
    assert result.history == sorted(result.history)
    assert result.log_likelihood > result.history[0] + 0.5
    close(total, result.log_likelihood)
    assert max(p.grad.abs().max() for p in model.parameters()) < 0.03
    assert all(map(torch.equal, constants, model.buffers()))


@pytest.mark.parametrize(
    "dtype", [torch.float64, pytest.param(torch.float32, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("start", ["unknown", "wide"])
def test_the_nile(data, start, dtype):
    flow = np.loadtxt(data / "nile.csv", delimiter=",", skiprows=1)[:, 1]
    level, noise = tfl.Covariance(100.0), tfl.Covariance(100_000.0)
    initial = tfl.Gaussian([0.0], math.inf if start == "unknown" else 1e7 - 1469.1)
    parts = tfl.LinearGaussian(1.0, level), tfl.GaussianObservation(1.0, noise)
    result = tfl.fit_em(tfl.StateSpaceModel(initial, *parts).to(dtype), flow)
    print(f"{level():.2f}, {noise():.2f}: {result.log_likelihood:.4f} in {len(result.history) - 1}")
    rel = 1e-3 if start == "unknown" else 2e-3  # A finite prior moves the maximum a little.
    assert [level().item(), noise().item()] == pytest.approx([1469.1, 15099], rel=rel)
    assert start == "unknown" or result.log_likelihood == pytest.approx(-641.5856, abs=1e-4)


def test_frozen_terms_stay_and_no_gradient_is_left_behind():
    model = model_of(tfl.LinearGaussian(learned(np.eye(2)), cov(Q), learned([1, 1])))
    model.signal.matrix.requires_grad_(False)
    model.signal.cov.lower.requires_grad_(False)
    before = {name: p.clone() for name, p in model.named_parameters()}
    one_step(model, model_of().simulate(20)[1])
    moved = {name for name, p in model.named_parameters() if not p.equal(before[name])}
    assert moved == {"signal.offset", "signal.cov.log_scale"}
    assert all(p.grad is None for p in model.parameters())


@pytest.mark.parametrize("start", [np.eye(3), np.ones(3)])
def test_a_constant_channel_and_one_never_seen_leave_finite_values(start):
    model = model_of(None, tfl.GaussianObservation(learned(H), cov(start), learned([1, 1, 1])))
    y = model_of().simulate(30)[1]
    y[:, 1], y[:, 2] = 5.0, math.nan
    with pytest.warns(RuntimeWarning, match=r"the noise of channels \[1\] to 0"):
        assert tfl.fit_em(model, y, tolerance=0.1).converged
    close(model.observation.offset[1:], [5, 1], 1e-2)
    assert tfl.KalmanFilter(model)(y).log_likelihood.isfinite()


def unfixed():
    sensor = tfl.GaussianObservation(f64([[1, 0]] * 3), cov(1))
    return model_of(tfl.LinearGaussian(torch.eye(2), 1.0), sensor, tfl.Gaussian([0, 0], math.inf))


@pytest.mark.parametrize(
    ("message", "build"),
    [
        ("has nothing to learn", model_of),
        (
            "which needs a LinearGaussian",
            lambda: model_of(tfl.NonlinearGaussian(torch.sin, cov(1))),
        ),
        ("entry 1 of the signal has no", lambda: model_of(tfl.LinearGaussian(learned(A), [1, 0]))),
        ("entry 0 of the initial law", lambda: model_of(initial=tfl.Gaussian(learned([0, 0]), 0))),
        ("cov is singular", lambda: model_of(tfl.LinearGaussian(learned(A), [[1, 1], [1, 1]]))),
        ("a value for each row", lambda: model_of(tfl.LinearGaussian(f64([A, A]), cov(1)))),
        ("computed from parameters", lambda: model_of(tfl.LinearGaussian(2 * learned(A), 1.0))),
        (
            "y has 3 channels; expected 2",
            lambda: model_of(None, tfl.GaussianObservation(A, cov(1))),
        ),
        ("with an infinite variance", unfixed),
    ],
)
def test_what_em_cannot_fit_is_named(message, build):
    with pytest.raises(ValueError, match=message):
        tfl.fit_em(build(), torch.randn(2, 5, 3))


def test_data_that_are_all_missing_are_refused():
    with pytest.raises(ValueError, match="y has no observed value"):
        tfl.fit_em(tied(), torch.full((4, 3), math.nan))
