import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

import torchfilter as tfl
from tests.helpers import close, f64, within_error
from torchfilter.models.observations import point_process

X = np.array([0.4, -0.7])


def at_rest(observation, continuous=True):
    """A model whose state is known to be X, so that a filter's likelihood is the observation's."""
    signal = tfl.JumpDiffusion(0.0) if continuous else tfl.LinearGaussian(np.eye(2), 0.0)
    return tfl.StateSpaceModel(tfl.Gaussian(X, 0.0), signal, observation).double()


def score(observation, y, dt=None, **call):
    return tfl.ParticleFilter(at_rest(observation, dt is not None), 2)(f64(y), dt=dt, **call)


def test_gaussian_increments():
    cov = np.array([[2, 0.5], [0.5, 1]])
    observation = tfl.DiffusionObservation(torch.sin, cov, offset=1.0)
    law = stats.multivariate_normal(0.3 * (np.sin(X) + 1), 0.3 * cov)
    close(score(observation, [[1, 2]], 0.3).log_likelihood, law.logpdf([1, 2]))
    y = at_rest(observation).simulate(1, 20_000, dt=0.3)[1][:, 0] - f64(law.mean)
    within_error(y, 0.0)
    within_error(y[:, :, None] * y[:, None], law.cov)


def test_noise_may_depend_on_the_state():
    out = score(tfl.GaussianObservation(np.zeros((2, 2)), torch.exp), [[1, 2]])
    close(out.log_likelihood, stats.norm.logpdf([1, 2], 0, np.exp(X / 2)).sum())


def test_counts_with_a_silent_unit_and_a_crowded_bin():
    rate = nn.Parameter(f64([0, 30, 2]))
    observation = tfl.PoissonObservation(lambda x: rate.expand(*x.shape[:2], 3))
    out = score(observation, [[0, 26, math.nan]], 0.5)
    close(out.log_likelihood, stats.poisson.logpmf(26, 15))
    close(torch.autograd.grad(out.log_likelihood, rate)[0], [-0.5, 26 / 30 - 0.5, 0])
    assert score(observation, [[1, 0, 0]], 0.5).failed.all()
    within_error(at_rest(observation).simulate(1, 20_000, dt=0.5)[1][:, 0], [0, 15, 1])


def test_a_narrow_field_does_not_underflow():
    tuning = tfl.GaussianTuning(f64([[2.4, -0.7]]), 0.05, 50.0)
    f = tfl.ParticleFilter(at_rest(tfl.PoissonObservation(tuning)), 2).float()
    close(f([[1]], dt=0.02).log_likelihood, -800, 1e-5)


def refractory(x, history):
    return 3 * torch.exp(-(history * f64([[0.1], [1]])).sum(-2))


def test_a_rate_sees_its_own_past_and_no_more():
    observation, y = (
        tfl.PoissonObservation(refractory, history=2),
        np.array([[2, 0], [1, np.nan], [0, 3], [4, 1]]),
    )
    past = np.vstack([np.zeros((2, 2)), np.nan_to_num(y)])
    expected = np.nansum(stats.poisson.logpmf(y, 3 * np.exp(-0.1 * past[:-2] - past[1:-1])), axis=1)
    close(score(observation, y).step_log_likelihood, expected)
    padded = score(observation, y, lengths=3)
    close(score(observation, y[3:], state=padded.state).log_likelihood, expected[3])
    f = tfl.ParticleFilter(at_rest(observation, continuous=False), 2)
    f.reset()
    for k in range(4):
        f.predict()
        close(f.correct(y[k]).log_likelihood, expected[k])


def test_simulated_counts_follow_their_history():
    model = at_rest(tfl.PoissonObservation(refractory, history=2, channels=2), continuous=False)
    y = model.simulate(2, 20_000)[1]
    within_error(y[:, 1] - 3 * torch.exp(-y[:, 0]), 0.0)


def test_symbols_from_a_function_of_the_state():
    observation, probs = tfl.CategoricalObservation(lambda x: x.softmax(-1)), f64(X).softmax(0)
    close(score(observation, [[1]]).log_likelihood, probs[1].log())
    within_error(at_rest(observation).simulate(1, 20_000, dt=1.0)[1], probs[1])


def test_a_network_scores_states_against_features():
    class Critic(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = nn.Linear(5, 1)

        def forward(self, x, y):
            return self.layer(torch.cat([x, y], -1))

    critic = Critic()
    out = score(tfl.LogLikelihood(critic), [[1, 2, 3], [1, math.nan, 3]])
    close(out.step_log_likelihood, [critic(f64(X), f64([1, 2, 3])).item(), 0])
    close(torch.autograd.grad(out.log_likelihood, critic.layer.weight)[0], [[*X, 1, 2, 3]])


def test_an_observation_of_one_s_own():
    class Laplace(tfl.Observation):
        def log_prob(self, x, y, step):
            return (-((y - x).abs() + math.log(2)) * step.observed).sum(-1)

    close(score(Laplace(), [[1, math.nan]]).log_likelihood, stats.laplace.logpdf(1, X[0]))


TUNINGS = {
    "gaussian": (
        lambda: tfl.GaussianTuning(f64([[1, 0]]), f64([[2, 0.5]]), 7.0, 0.3),
        0.3 + 7 * math.exp(-0.5 * (0.09 + 1.96)),
    ),
    "exponential": (lambda: tfl.ExponentialTuning(f64([[1, 2]]), 0.5), math.exp(-0.5)),
    "softplus": (lambda: tfl.SoftplusTuning(f64([[1, 2]]), 0.5), math.log1p(math.exp(-0.5))),
    "von Mises": (lambda: tfl.VonMisesTuning(f64([1.9]), 2.0, 5.0, period=6), 5 * math.exp(-2)),
    "map": (
        lambda: tfl.RateMap(f64([X, X + 0.1]), 0.1, f64([[2], [6]])),
        (2 + 6 / math.e + 4 * math.exp(-8)) / (1 + 1 / math.e + math.exp(-8)),
    ),
}


@pytest.mark.parametrize("name", TUNINGS)
def test_tuning_curves(name):
    build, expected = TUNINGS[name]
    tuning = build()
    close(tuning(f64(X)), [expected])
    close(tuning.log_rate(f64(X).expand(3, 4, 2)), math.log(expected))
    tuning(f64(X) + 0.03).sum().backward()
    assert all(p.grad.abs().sum() > 0 for p in tuning.parameters())
    far = tuning.float().log_rate(torch.tensor([-500.0, -500.0]))
    assert far.isfinite().all()


def test_a_rate_map_fades_to_its_baseline():
    close(tfl.RateMap([0.0, 1], 0.1, [[2.0], [6]], baseline=0.5)(torch.tensor([9.0])), [0.5], 1e-6)


def test_many_states_are_scored_a_part_at_a_time(monkeypatch):
    tuning = tfl.GaussianTuning(torch.randn(5, 2), 1.0, 8.0).double()
    x, y = torch.randn(3, 7, 2).double(), torch.poisson(torch.ones(3, 1, 5)).double()
    monkeypatch.setattr(point_process, "_NUMBERS", 30)
    found = tfl.PoissonObservation(tuning).log_prob(
        x, y, tfl.Step(y.new_ones(1, 1, 1), observed=y >= 0)
    )
    close(found, torch.distributions.Poisson(tuning(x)).log_prob(y).sum(-1))


def test_a_negative_rate_points_to_log_rate():
    parts = tfl.LinearGaussian(1.0, 0.1), tfl.PoissonObservation(lambda x: x - 10)
    f = tfl.ParticleFilter(tfl.StateSpaceModel(tfl.Gaussian([0.0], 1.0), *parts), 4)
    with pytest.warns(RuntimeWarning, match="give it as log_rate="):
        f([[1.0]])
