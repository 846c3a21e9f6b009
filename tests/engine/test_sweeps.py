"""The short cuts for models whose steps are alike give what the plain loop gives."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import torchfilter as tfl
from tests.helpers import close, f64, gradients, random_covariance
from torchfilter.engine import paths
from torchfilter.filters.finite import chain_passes
from torchfilter.filters.finite import sweep as chain
from torchfilter.filters.kalman.sweeps import recurrences
from torchfilter.filters.kalman.sweeps import sweep as linear
from torchfilter.ops import rows

KEEP = ["covariance", "predicted", "predicted_covariance"]


def linear_filter(rng, size, channels, full):
    noise = random_covariance(rng, channels)
    signal = tfl.LinearSDE(
        nn.Parameter(f64(rng.normal(size=(size, size)) / 2 - np.eye(size))),
        tfl.Covariance(f64(random_covariance(rng, size))),
        offset=nn.Parameter(f64(rng.normal(size=size))),
    )
    observation = tfl.GaussianObservation(
        nn.Parameter(f64(rng.normal(size=(channels, size)))),
        tfl.Covariance(f64(noise if full else noise.diagonal())),
        offset=0.3,
    )
    initial = tfl.Gaussian(nn.Parameter(f64(rng.normal(size=size))), tfl.Covariance(f64(2.0)))
    return tfl.KalmanFilter(tfl.StateSpaceModel(initial, signal, observation, substeps=2))


def chain_filter(rng, size, channels, full):
    table = tfl.Positive(f64(rng.uniform(0.5, 9, (channels, size + 1))))
    observation = tfl.PoissonObservation(table) if full else tfl.GaussianObservation(table, 2.0)
    rates = tfl.Positive(f64(rng.uniform(0.1, 1, (size + 1, size + 1)) * (1 - np.eye(size + 1))))
    initial = tfl.Categorical(tfl.Probabilities(f64(rng.dirichlet(np.ones(size + 1)))))
    signal = tfl.ContinuousMarkovChain(rates)
    return tfl.HMMFilter(tfl.StateSpaceModel(initial, signal, observation, substeps=2))


def everything(f, y, **call):
    out, back = f(y, **call, keep=KEEP), f.smooth(y, **call, keep="covariance")
    fields = [*out[:5], *out.state.belief, out.state.time, *out.kept.values()]
    fields += [back.mean, back.variance, back.covariance]
    return [*fields, gradients(sum(x.sin().sum() for x in fields if x.requires_grad), f)]


def swept_equals_stepped(f, y, **call):
    with paths.recorded() as taken:
        swept = everything(f, y, **call)
    assert {path.name for path in taken} == {"sweep"}
    f.sweeps = False
    for found, expected in zip(swept, everything(f, y, **call), strict=True):
        close(found, expected, 1e-8)


@pytest.mark.parametrize("build", [linear_filter, chain_filter])
@settings(max_examples=8)
@given(st.integers(0, 999), st.integers(1, 3), st.integers(1, 4), st.integers(4, 9), st.booleans())
def test_random_models(build, seed, size, channels, steps, full):
    f = build(np.random.default_rng(seed), size, channels, full)
    _, y = f.model.simulate(steps, 2, dt=0.4)
    if build is chain_filter and seed % 2:
        y[0, 1], y[1, 2, 0] = math.nan, math.nan
    swept_equals_stepped(f, y, dt=0.4)


@pytest.mark.parametrize("host", [("cpu",), ()])
@pytest.mark.parametrize("build", [linear_filter, chain_filter])
def test_long_runs_in_chunks_on_either_kind_of_device(build, host, monkeypatch):
    monkeypatch.setattr(rows, "HOST_DEVICES", host)
    monkeypatch.setattr(linear, "_NUMBERS", 130)
    monkeypatch.setattr(chain, "_NUMBERS", 130)
    f = build(np.random.default_rng(0), 2, 2, True)
    swept_equals_stepped(f, f.model.simulate(45, 2, dt=2.0)[1], dt=2.0)


def test_rows_that_start_from_different_covariances():
    f = linear_filter(np.random.default_rng(1), 2, 1, False)
    _, y = f.model.simulate(20, 2, dt=2.0)
    swept_equals_stepped(f, y, dt=2.0, state=f(y, dt=0.1, lengths=[1, 3]).state.detach())


def test_a_chain_has_second_derivatives():
    def log_likelihood(logits):
        parts = tfl.MarkovChain(logits.softmax(-1)), tfl.LogLikelihood()
        f = tfl.HMMFilter(tfl.StateSpaceModel(tfl.Categorical(f64([0.3, 0.7])), *parts))
        out = f(logits.repeat(2, 1) ** 2)
        return out.log_likelihood + out.mean[-1, 0]

    logits = torch.randn(2, 2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradgradcheck(log_likelihood, logits)
    close(
        torch.func.hessian(log_likelihood)(logits),
        torch.autograd.functional.hessian(log_likelihood, logits),
    )


def test_float32_keeps_a_state_that_is_far_too_unlikely_to_store():
    parts = tfl.MarkovChain([[1 - 1e-9, 1e-9], [1e-9, 1 - 1e-9]]), tfl.LogLikelihood()
    f = tfl.HMMFilter(tfl.StateSpaceModel(tfl.Categorical([1.0, 0.0]), *parts))
    out = f(torch.tensor([[0.0, -500], [-500, 0], [0, -500]]), keep="log_probs")
    step = math.log(1e-9)
    close(out.log_probs[:, 1], [step - 500, 0, -step - 500], 1e-6)
    close(out.log_likelihood, 2 * step, 1e-6)


@given(st.integers(1, 40), st.integers(1, 40), st.sampled_from([1, 3]), st.sampled_from([3, 300]))
def test_a_linear_recurrence_whose_last_matrix_repeats(steps, distinct, rows_apart, batch):
    matrices = torch.randn(distinct, batch if rows_apart > 1 else 1, 2, 2, dtype=torch.float64) / 2
    terms = torch.randn(steps, batch, 2, dtype=torch.float64)
    expected = [terms[0]]
    for k, term in enumerate(terms[1:]):
        expected.append((expected[-1][:, None] @ matrices[min(k, distinct - 1)])[:, 0] + term)
    close(recurrences.linear(matrices, terms), torch.stack(expected))


def test_models_that_differ_by_row_or_by_step_are_not_swept():
    class Clocked(tfl.Observation):
        def log_prob(self, x, y, step):
            return x[..., 0] * step.t[..., 0]

    weights, probs = torch.rand(3, 1), torch.rand(3, 2, 2).softmax(-1)
    for observation in (
        Clocked(),
        tfl.LogLikelihood(lambda x, y: x[..., 0] * weights),
        tfl.CategoricalObservation(probs),
        tfl.PoissonObservation(probs[:, :1]),
    ):
        f = tfl.HMMFilter(
            tfl.StateSpaceModel(tfl.Categorical([0.5, 0.5]), tfl.MarkovChain(probs[0]), observation)
        )
        found, f.sweeps = f(torch.ones(3, 4, 1)).mean, False
        close(found, f(torch.ones(3, 4, 1)).mean, 0)


@pytest.mark.parametrize("host", [("cpu",), ()])
@pytest.mark.parametrize(("steps", "full"), [(64, False), (87, True)])
def test_many_rows_are_swept_in_blocks(steps, full, host, monkeypatch):
    f = linear_filter(np.random.default_rng(steps), 3, 2, full).requires_grad_(False)
    y = torch.randn(64, steps, 2)
    with monkeypatch.context() as patch:
        patch.setattr(rows, "HOST_DEVICES", host)
        patch.setattr(recurrences, "linear", None)
        out, f.sweeps = f(y, dt=0.5), False
    stepped = f(y, dt=0.5)
    for found, expected in zip(*[[*o[:5], *o.state.belief] for o in (out, stepped)], strict=True):
        close(found, expected)


@pytest.mark.parametrize("information", [0.0, 3.0], ids=["never forgets", "forgets"])
@pytest.mark.parametrize("trains", [False, True])
def test_one_long_row_is_swept_in_blocks(information, trains, monkeypatch):
    transition = (12 * torch.eye(3, dtype=torch.float64) * (information == 0)).softmax(-1)
    parts = tfl.MarkovChain(transition), tfl.LogLikelihood()
    f = tfl.HMMFilter(tfl.StateSpaceModel(tfl.Categorical(f64([0.2, 0.3, 0.5])), *parts))
    y = (information + 0.01) * torch.randn(303, 3)
    y[[0, 40, -1]] = math.nan
    monkeypatch.setattr(chain_passes, "BLOCK", 35)
    with torch.set_grad_enabled(trains):
        swept, f.sweeps = (
            (f(y), f.smooth(y), f.smooth(y[1:2]), f.smooth(y.expand(2, -1, -1))),
            False,
        )
    stepped = f(y), f.smooth(y), f.smooth(y[1:2]), f.smooth(y.expand(2, -1, -1))
    for found, wanted in zip(swept, stepped, strict=True):
        for a, b in zip(found[:4], wanted[:4], strict=True):
            close(a, b, 1e-10)
