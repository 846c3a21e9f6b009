"""EM for hidden Markov models, against the sum over all paths and the filter's own gradient."""

import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats
from torch import nn

import torchfilter as tfl
from tests.estimation.test_em_linear import cov, learned, one_step
from tests.helpers import close, f64, seeded

STICKY, RATES = [[0.9, 0.1], [0.2, 0.8]], [[1.0, 6.0], [4.0, 0.5]]


def probabilities(values):
    return tfl.Probabilities(f64(values))


def chain_of(observation, signal=None, initial=None):
    signal = signal or tfl.MarkovChain(probabilities([[0.7, 0.3], [0.4, 0.6]]))
    return tfl.StateSpaceModel(tfl.Categorical(initial or f64([0.5, 0.5])), signal, observation)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.integers(2, 3), st.booleans())
def test_a_plain_step_counts_over_all_paths(seed, size, raw):
    rng = np.random.default_rng(seed)
    prior, matrix = rng.dirichlet(np.ones(size)), rng.dirichlet(np.ones(size), size)
    rates, trials = rng.gamma(2, 1, (2, size)), [rng.poisson(2, (n, 2)) * 1.0 for n in (4, 1, 0, 3)]
    trials[0][1], trials[3][0, 1] = math.nan, math.nan
    first, moves, events, exposure = np.zeros(size), np.zeros((size, size)), 0.0, 0.0
    for y in filter(len, trials):
        paths = np.array(list(itertools.product(range(size), repeat=len(y) + 1)))
        weight = prior[paths[:, 0]] * matrix[paths[:, :-1], paths[:, 1:]].prod(1)
        weight *= np.nanprod(stats.poisson.pmf(y, rates.T[paths[:, 1:]]), (1, 2))
        states = np.eye(size)[paths]
        weighted = states * (weight / weight.sum())[:, None, None]
        first += weighted[:, 0].sum(0)
        moves += np.einsum("pti,ptj->ij", weighted[:, :-1], states[:, 1:])
        events += np.nan_to_num(y).T @ weighted[:, 1:].sum(0)
        exposure += ~np.isnan(y).T @ weighted[:, 1:].sum(0)
    simplex, positive = (
        (learned, learned) if raw else (probabilities, lambda v: tfl.Positive(f64(v)))
    )
    model = tfl.StateSpaceModel(
        tfl.Categorical(simplex(prior)),
        tfl.MarkovChain(simplex(matrix)),
        tfl.PoissonObservation(positive(rates)),
    )
    one_step(model, trials)
    close(model.initial.known("probs"), first / first.sum())
    close(model.signal.known("transition"), moves / moves.sum(1, keepdims=True))
    close(model.observation.known("rate"), events / exposure)


class Bursts(nn.Module):
    def __init__(self):
        super().__init__()
        self.logits = learned([[-2, 0], [0, -2]])

    def forward(self, x):
        return torch.distributions.NegativeBinomial(6.0, logits=x @ self.logits)


class Gated(nn.Module):
    def __init__(self):
        super().__init__()
        self.logits, self.gain = learned(np.eye(2)), learned([0, 0])

    def forward(self, u):
        return (self.logits + u * self.gain).softmax(-1)


class Widths(nn.Module):
    def __init__(self):
        super().__init__()
        self.logs = learned(np.zeros((2, 2)))

    def forward(self, x):
        return x @ self.logs.exp()


def counts():
    return tfl.PoissonObservation(tfl.Positive(f64([[2, 3], [3, 2]])))


def stationary():
    signal = tfl.MarkovChain(probabilities([[0.7, 0.3], [0.4, 0.6]]))
    return chain_of(counts(), signal, signal.stationary)


CASES = {
    "rates": (lambda: chain_of(counts()), {}),
    "log-rates": (lambda: chain_of(tfl.PoissonObservation(log_rate=learned(np.eye(2)))), {}),
    "symbols": (
        lambda: chain_of(
            tfl.CategoricalObservation(probabilities([[0.5, 0.3, 0.2], [0.2, 0.3, 0.5]]))
        ),
        {},
    ),
    "Gaussian": (lambda: chain_of(tfl.GaussianObservation(learned(RATES), cov(np.eye(2)))), {}),
    "stationary": (stationary, {}),
    "a variance for each state": (
        lambda: chain_of(tfl.GaussianObservation(learned(RATES), Widths())),
        {},
    ),
    "any distribution": (lambda: chain_of(tfl.DistributionObservation(Bursts())), {}),
    "inputs": (
        lambda: chain_of(counts(), tfl.MarkovChain(Gated())),
        {"inputs": torch.randn(4, 50, 1, generator=seeded())},
    ),
    "irregular times": (
        lambda: chain_of(counts(), tfl.ContinuousMarkovChain(tfl.Positive(f64([[0, 1], [1, 0]])))),
        {"dt": 0.8 + 0.4 * torch.rand(4, 50, generator=seeded())},
    ),
}


QUICK = ("Gaussian", "any distribution")


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in CASES]
)
def test_it_ends_where_the_filter_s_likelihood_is_flat(name):
    build, call = CASES[name]
    y = chain_of(tfl.PoissonObservation(RATES), tfl.MarkovChain(f64(STICKY))).simulate(50, 4)[1]
    y = (y[..., :1] // 2).clamp_max(2) if name == "symbols" else y
    y[torch.rand(y.shape) < 0.15] = math.nan
    model, call = build(), {"lengths": [50, 31, 50, 8], **call}
    result = tfl.fit_em(model, y, **call)
    (total := tfl.HMMFilter(model)(y, **call).log_likelihood.sum()).backward()
    assert result.converged
    assert result.history == sorted(result.history)
    assert result.log_likelihood > result.history[0] + 1
    close(total, result.log_likelihood)
    assert max(p.grad.abs().max() for p in model.parameters()) < 0.03


@pytest.mark.parametrize(
    "dtype", [torch.float64, pytest.param(torch.float32, marks=pytest.mark.slow)]
)
def test_the_earthquakes(data, dtype):
    y = np.loadtxt(data / "earthquakes.csv", delimiter=",", skiprows=1)[:, 1]
    chain = tfl.MarkovChain(tfl.Probabilities(0.7 * torch.eye(3) + 0.1))
    sensor = tfl.PoissonObservation(rates := tfl.Positive([[10.0, 20.0, 30.0]]))
    model = tfl.StateSpaceModel(tfl.Categorical(chain.stationary), chain, sensor).to(dtype)
    result = tfl.fit_em(model, y)
    print(f"{rates().tolist()}: {result.log_likelihood:.4f} in {len(result.history) - 1}")
    assert result.log_likelihood == pytest.approx(-329.4603, abs=1e-4)
    assert rates()[0].tolist() == pytest.approx([13.146, 19.721, 29.714], abs=2e-3)


def test_zeros_stay_and_a_state_never_visited_keeps_its_terms():
    matrix, rates = [[0.5, 0.5, 0], [0, 1, 0], [0.3, 0.3, 0.4]], tfl.Positive(f64([[1, 5, 9]]))
    parts = tfl.MarkovChain(probabilities(matrix)), tfl.PoissonObservation(rates)
    tfl.fit_em(tfl.StateSpaceModel(tfl.Categorical([1, 0, 0]), *parts), [0.0] * 9 + [40.0] * 5)
    close(parts[0].transition(), [[0.9, 0.1, 0], *matrix[1:]], 1e-6)
    close(rates(), [[0, 40, 9]], 1e-6)


def test_a_state_that_the_filter_had_all_but_ruled_out_is_counted():
    parts = tfl.MarkovChain(probabilities([[0.5, 0.5], [0, 1]])), tfl.LogLikelihood()
    scores = f64([[-900, 0], [0, -2000], [-2000, 0]])
    one_step(tfl.StateSpaceModel(tfl.Categorical([1, 0]), *parts), scores)
    close(parts[0].transition()[0], [2 / 3, 1 / 3])


def test_impossible_data_are_named():
    model = chain_of(tfl.PoissonObservation(tfl.Positive(f64([[0, 0]]))))
    with pytest.raises(ValueError, match="step 2 of row 0 is impossible"):
        tfl.fit_em(model, [0.0, 0.0, 1.0])


def test_the_stationary_law():
    rates = np.array([[-3, 1, 2], [0.5, -0.5, 0], [0, 4, -4]]) * 1e-6
    (expected,) = linalg.null_space(rates.T).T
    close(tfl.ContinuousMarkovChain(f64(rates)).stationary(), expected / expected.sum())
    close(
        tfl.MarkovChain(f64([STICKY, [[0, 1], [1, 0]]])).stationary(), [[2 / 3, 1 / 3], [0.5, 0.5]]
    )
    with pytest.raises(ValueError, match="stationary law is not unique"):
        tfl.MarkovChain(torch.eye(2)).stationary()
