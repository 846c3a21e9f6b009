"""The switching filter, against the sum over all paths of regimes."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import torchfilter as tfl
from tests import oracles
from tests.helpers import close, f64, gradients, random_covariance, seeded, within_error
from torchfilter.filters.weighted import resamplers


class Exact(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray
    regime: np.ndarray
    log_likelihood: float


class Case:
    def __init__(self, seed=0, regimes=2, steps=4, rank=None):
        rng = np.random.default_rng(seed)
        self.transition = rng.dirichlet(np.ones(regimes), regimes) / 2 + np.eye(regimes) / 2
        self.probs, self.offsets = rng.dirichlet(np.ones(regimes)), rng.normal(size=(regimes, 2))
        self.matrices = 0.6 * rng.normal(size=(regimes, 2, 2))
        self.covs = np.stack([random_covariance(rng, 2, rank) / 3 for _ in range(regimes)])
        self.h, self.noise = rng.normal(size=(2, 2)), random_covariance(rng, 2)
        self.y = self.model().simulate(steps, generator=seeded(seed))[1].numpy()
        self.y[1, 0] = self.y[2] = math.nan

    def model(self):
        terms = self.transition, self.matrices, self.covs, self.probs, self.offsets
        signal = tfl.SwitchingLinearGaussian(*[nn.Parameter(f64(x)) for x in terms])
        sensor = tfl.GaussianObservation(nn.Parameter(f64(self.h)), self.noise)
        return tfl.StateSpaceModel(tfl.Gaussian(np.ones(2), 1.0), signal, sensor)

    def exact(self, steps=None):
        """Given the first so many steps: the mixture of each path's dense joint Gaussian."""
        y, count = self.y[:steps], len(self.probs)
        paths, each = np.array(list(itertools.product(range(count), repeat=len(y)))), []
        for path in paths:
            moves = self.matrices[path], self.covs[path]
            mean, cov, total = oracles.joint_gaussian(
                np.ones(2),
                np.eye(2),
                *moves,
                self.h,
                self.noise,
                y,
                self.offsets[path],
                smooth=True,
            )
            prior = (self.probs @ self.transition)[path[0]] * self.transition[
                path[:-1], path[1:]
            ].prod()
            each.append(
                (
                    mean,
                    cov + mean[:, :, None] * mean[:, None],
                    np.eye(count)[path],
                    prior * np.exp(total),
                )
            )
        *values, weights = map(np.array, zip(*each, strict=True))
        mean, square, regime = (np.tensordot(weights / weights.sum(), x, 1) for x in values)
        return Exact(mean, square - mean[:, :, None] * mean[:, None], regime, np.log(weights.sum()))


KEEP = ["covariance", "regime"]


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.integers(1, 3), st.sampled_from([None, 1]))
def test_with_room_for_all_paths_it_is_exact(seed, regimes, rank):
    case = Case(seed, regimes, 3 + (regimes < 3), rank)
    f = tfl.SwitchingFilter(case.model(), regimes ** len(case.y))
    out, smoothed = f(case.y, keep=KEEP), f.smooth(case.y, keep=KEEP, method="ancestors")
    for k in range(len(case.y)):
        exact = case.exact(k + 1)
        for name in ("mean", *KEEP):
            close(getattr(out, name)[k], getattr(exact, name)[k])
    for name in Exact._fields:
        close(getattr(smoothed, name), getattr(exact, name), 1e-7)


def test_the_gradient_is_a_finite_difference_of_the_sum_over_paths():
    case, rng = Case(), np.random.default_rng(1)
    f = tfl.SwitchingFilter(case.model(), 16)
    out = f.smooth(case.y, method="ancestors")
    (out.log_likelihood + out.mean.sum()).backward()
    for name in ("transition", "probs", "matrices", "covs", "offsets", "h"):
        value, found = getattr(case, name), []
        change = rng.normal(size=value.shape)
        change = (
            change + change.swapaxes(1, 2)
            if name == "covs"
            else change - change.mean(-1, keepdims=True)
        )
        for sign in (1, -1, 0):
            setattr(case, name, value + sign * 1e-6 * change)
            found.append((exact := case.exact()).log_likelihood + exact.mean.sum())
        slope = getattr(f.model.observation if name == "h" else f.model.signal, name).grad
        close((slope * f64(change)).sum(), (found[0] - found[1]) / 2e-6, 1e-6)


@pytest.mark.parametrize(("kind", "count"), [(tfl.SwitchingFilter, 2), (tfl.ParticleFilter, 48)])
def test_with_few_particles_the_likelihood_and_its_gradient_are_unbiased(kind, count):
    case = Case(steps=6)
    exact, f = case.exact(), kind(case.model(), count)
    whole = tfl.SwitchingFilter(f.model, 64)(case.y).log_likelihood
    ratios, regimes, slopes = [], [], []
    for _ in range(12):
        out = f(f64(case.y).expand(150, -1, -1), keep="regime")
        ratios.append(ratio := (out.log_likelihood - exact.log_likelihood).exp())
        regimes.append(ratio[:, None] * out.regime[:, -1])
        slopes.append(gradients(ratio.mean(), f.model.observation))
    assert 1e-3 < torch.cat(ratios).std() < 2
    within_error(torch.cat(ratios), 1.0)
    within_error(torch.cat(regimes), exact.regime[-1])
    within_error(torch.stack(slopes), gradients(whole, f.model.observation))


@pytest.mark.parametrize(("kind", "count"), [(tfl.SwitchingFilter, 32), (tfl.ParticleFilter, 1000)])
@torch.no_grad()
def test_backward_sampling_follows_the_smoothed_law(kind, count):
    case = Case(3, steps=5)
    exact, f = case.exact(), kind(case.model(), count)
    out = f.smooth(f64(case.y).expand(12, -1, -1), keep=KEEP, num_paths=64)
    within_error(out.mean, exact.mean, 5.5)
    close(out.regime.mean(0), exact.regime, 0.04)
    close(out.covariance.mean(0), exact.covariance, 0.12)
    if kind is tfl.SwitchingFilter:
        gaps = f.sample_paths(case.y, 4000) - f64(exact.mean)
        within_error(gaps, 0.0)
        within_error(gaps[..., None] * gaps[..., None, :], exact.covariance)


def test_a_singular_prediction_names_the_smoother_that_serves_it():
    signal = tfl.SwitchingLinearGaussian([[0.9, 0.1]] * 2, [[[1.0]], [[0.0]]], [1.0, 0.0], [1, 0])
    model = tfl.StateSpaceModel(tfl.Gaussian([0.0], 1.0), signal, tfl.GaussianObservation(1.0, 1.0))
    with pytest.raises(ValueError, match="method='ancestors'"):
        tfl.SwitchingFilter(model, 8).smooth([1.0, 2.0, 0.0])
    assert tfl.SwitchingFilter(model, 8).smooth([1.0, 2.0], method="ancestors").mean.min() > 0.5


def test_simulation_gives_the_regimes_that_moved_the_state():
    case = Case()
    x, _ = case.model().simulate(2, 6000, regimes=True)
    first, second = x[:, 0, 2:], x[:, 1, 2:].argmax(-1)
    within_error(first, case.probs @ case.transition)
    within_error(x[first[:, 1] > 0, 1, 2:], case.transition[1])
    noise = (
        x[:, 1, :2]
        - f64(case.offsets)[second]
        - (f64(case.matrices)[second] @ x[:, 0, :2, None])[..., 0]
    )
    within_error((noise[:, :, None] * noise[:, None])[second == 1], case.covs[1])


@given(
    st.lists(st.sampled_from([0, 1e-320, 1e-9, 0.3, 1, 1, 5]), min_size=2, max_size=9).filter(any),
    st.integers(1, 9),
)
def test_thinning_keeps_each_weight_on_average_and_takes_none_twice(weights, count):
    weights, count = f64(weights), min(count, len(weights))
    log_weights = (weights.log() - weights.sum().log()).expand(500, -1)
    index, kept = resamplers.thin(log_weights, count, (torch.arange(500)[:, None] + 0.5) / 500)
    close(kept.exp().sum(1), 1.0, 1e-8)
    close(
        torch.zeros_like(log_weights).scatter_add(1, index, kept.exp()).mean(0),
        log_weights[0].exp(),
        0.003,
    )
    assert ((index.diff() > 0) | kept[:, 1:].isinf()).all()
    assert (kept.isfinite().sum(1) == min(count, (weights > 0).sum())).all()


def switching(**changes):
    terms = {"transition": np.eye(2), "matrices": np.ones((2, 1, 1)), "covs": 1.0, "probs": [1, 0]}
    return tfl.SwitchingLinearGaussian(**terms | changes)


def on(signal, size=1, **options):
    sensor = tfl.GaussianObservation(torch.eye(size), 1.0)
    return tfl.StateSpaceModel(tfl.Gaussian([0.0] * size, 1.0), signal, sensor, **options)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        (
            r"matrices has shape \[2, 2\]; expected \[2, 2, 2\]",
            lambda: switching(matrices=np.eye(2)),
        ),
        (r"covs has shape \[2, 2\]; expected \[2, 1, 1\]", lambda: switching(covs=np.eye(2))),
        (r"transition has shape \[3, 3\]", lambda: switching(transition=np.eye(3))),
        ("the row sum of probs is 2", lambda: switching(probs=[1, 1])),
        ("covs has eigenvalue -1", lambda: switching(covs=-np.ones((2, 1, 1)))),
        ("matrices is a function of the state", lambda: switching(matrices=torch.sin)),
        ("matrices has size 1; expected 2", lambda: on(switching(), 2).simulate(1)),
        ("expected no angles", lambda: on(switching(), angles=[0])),
        ("expected no proposal", lambda: tfl.ParticleFilter(on(switching()), 8, proposal=max)),
    ],
)
def test_mistakes_are_named(message, call):
    with pytest.raises(ValueError, match=message):
        call()
