import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize, stats

import torchfilter as tfl
from tests import oracles
from tests.helpers import close, f64


def hmm(prior, signal, observation):
    return tfl.HMMFilter(tfl.StateSpaceModel(tfl.Categorical(prior), signal, observation))


@given(st.integers(0, 10**6), st.sampled_from([1, 2, 3, 17]))
def test_a_different_matrix_each_step_equals_the_sum_over_paths(seed, states):
    rng, steps = np.random.default_rng(seed), 4 if states < 17 else 2
    prior, transitions = (
        rng.dirichlet(np.ones(states)),
        rng.dirichlet(np.ones(states), (steps, states)),
    )
    emission, symbols = rng.dirichlet(np.ones(3), states), rng.integers(0, 3, (steps, 1))
    f = hmm(prior, tfl.MarkovChain(lambda u: u), tfl.CategoricalObservation(emission))
    out = f(symbols, inputs=transitions)
    probs, total = oracles.chain_filter(prior, transitions, emission.T[symbols[:, 0]])
    close(out.mean, probs)
    close(out.log_likelihood, total)


def test_continuous_time_counts_equal_the_sum_over_paths():
    generator = np.array([[-300, 100, 200], [1, -1.5, 0.5], [0, 2, -2]])
    rate, dt = np.array([[0, 5, 30], [2, 0, 1.0]]), np.array([0.001, 0.5, 0, 10])
    counts, prior = np.array([[0, 1], [26, 0], [0, 0], [40, 0]]), np.array([0.5, 0.3, 0.2])
    likelihoods = stats.poisson.pmf(counts[..., None], rate * dt[:, None, None]).prod(1)
    probs, total = oracles.chain_filter(
        prior, [linalg.expm(generator * h) for h in dt], likelihoods
    )
    for rates in (generator, generator.clip(0)):
        learned = f64(rate).requires_grad_()
        out = hmm(prior, tfl.ContinuousMarkovChain(rates), tfl.PoissonObservation(learned))(
            counts, dt=dt
        )
        close(out.mean, probs)
        close(out.log_likelihood, total)
        assert torch.autograd.grad(out.log_likelihood, learned)[0].isfinite().all()


@pytest.mark.parametrize(
    "observation", [tfl.LogLikelihood(), tfl.LogLikelihood(lambda x, y: (x * y).sum(-1))]
)
def test_evidence_for_an_impossible_state_is_ignored(observation):
    scores = torch.tensor([[-200.0, 0]], requires_grad=True)
    out = hmm([1.0, 0], tfl.MarkovChain(torch.eye(2)), observation)(scores)
    close(out.mean, [[1, 0]], 0)
    close(out.log_likelihood, -200, 0)
    close(torch.autograd.grad(out.log_likelihood, scores)[0], [[1, 0]], 1e-7)


@pytest.mark.parametrize(("states", "depth"), [(2, 5000.0), (20, 600.0)])
def test_a_very_unlikely_state_recovers_in_float32(states, depth):
    scores = torch.zeros(2, states)
    scores[0, 0], scores[1, 1:] = -depth, -depth
    f = hmm(
        torch.full((states,), 1 / states), tfl.MarkovChain(torch.eye(states)), tfl.LogLikelihood()
    )
    close(f(scores).mean[1], [1 / states] * states, 1e-3)


def test_an_impossible_symbol_is_flagged():
    f = hmm([1.0, 0], tfl.MarkovChain(torch.eye(2)), tfl.CategoricalObservation(torch.eye(2)))
    out = f([[1], [0]])
    assert out.step_log_likelihood.tolist() == [-math.inf, 0]
    close(out.mean, [[1, 0], [1, 0]], 0)


def test_gradients_match_finite_differences():
    y = f64([[1, 0], [math.nan, 3], [2, 2]])

    def run(rates, rate):
        return hmm(f64([0.3, 0.7]), tfl.ContinuousMarkovChain(rates), tfl.PoissonObservation(rate))(
            y, dt=0.8
        )[:3]

    assert torch.autograd.gradcheck(
        run, [f64([[-1, 1], [3, -3]]).requires_grad_(), f64([[1, 2], [3, 0.5]]).requires_grad_()]
    )


def test_earthquakes(data):
    counts = np.loadtxt(data / "earthquakes.csv", delimiter=",", skiprows=1)[:, 1:]

    def loss(values):
        theta = f64(values).requires_grad_()
        transition = theta[3:].reshape(3, 3).softmax(-1)
        stationary = torch.linalg.solve((torch.eye(3) - transition + 1).T, f64([1, 1, 1]))
        f = hmm(
            stationary, tfl.MarkovChain(transition), tfl.PoissonObservation(theta[None, :3].exp())
        )
        value = -f(counts).log_likelihood
        return value.item(), torch.autograd.grad(value, theta)[0].numpy()

    start = np.concatenate([np.log([10, 20, 30]), 3 * np.eye(3).ravel()])
    best = optimize.minimize(loss, start, jac=True, method="BFGS", options={"gtol": 3e-5})
    assert -best.fun == pytest.approx(-329.4603, abs=1e-4)
    assert np.sort(np.exp(best.x[:3])) == pytest.approx([13.146, 19.721, 29.714], abs=1e-3)
