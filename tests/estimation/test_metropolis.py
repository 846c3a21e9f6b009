"""Particle marginal Metropolis-Hastings, against posteriors that are known exactly."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as D

import torchfilter as tfl
from tests.helpers import close, seeded, within_error
from torchfilter.estimation.draws import ParameterDraws

pytestmark = pytest.mark.filterwarnings("ignore:sample_parameters. The chains disagree")
TRIALS = [np.array([[0.9], [1.9], [math.nan], [0.4], [-1.2]]), np.array([[-2.0], [-0.8]])]
PRIORS = {"persistence": D.Uniform(-1.0, 1.0), "noise": D.LogNormal(-0.5, 0.7)}


def linear(persistence, noise):
    parts = tfl.LinearGaussian(persistence, 0.5), tfl.GaussianObservation(1.0, noise)
    return tfl.StateSpaceModel(tfl.Gaussian([0.0], 1.0), *parts)


def exact_moments(trials):
    """E of both parameters, of their squares and of their product, by quadrature in NumPy."""
    a, r = np.meshgrid(np.linspace(-1, 1, 401)[1::2], np.exp(np.linspace(-5, 4, 200)))
    log_density = stats.norm.logpdf(np.log(r), -0.5, 0.7)
    for y in trials:
        mean, variance = 0.0, 1.0
        for (value,) in y:
            mean, variance = a * mean, a * a * variance + 0.5
            if not math.isnan(value):
                log_density += stats.norm.logpdf(value, mean, np.sqrt(variance + r))
                gain = variance / (variance + r)
                mean, variance = mean + gain * (value - mean), variance * (1 - gain)
    weights = np.exp(log_density - log_density.max())
    return [np.average(x, weights=weights) for x in (a, r, a * a, r * r, a * r)]


def check_moments(out, trials):
    a, r = out.posterior["persistence"], out.posterior["noise"]
    found, exact = torch.stack([a, r, a * a, r * r, a * r], -1).mean(1), exact_moments(trials)
    print(found.mean(0), found.std(0) / len(a) ** 0.5, np.round(exact, 4), out.noise)
    within_error(found, exact)


@pytest.mark.parametrize("draws", [100, pytest.param(3000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("particles", [None, 8])
def test_the_draws_have_the_exact_posterior_s_moments(particles, draws):
    def build(**values):
        model = linear(**values)
        return tfl.ParticleFilter(model, particles) if particles else tfl.KalmanFilter(model)

    out = tfl.sample_parameters(build, PRIORS, TRIALS, chains=128, draws=draws, warmup=80)
    check_moments(out, TRIALS)
    assert 0.5 < out.noise < 2 if particles else out.noise == 0
    assert 0.1 < out.sample_stats["acceptance_rate"].mean() < 0.45


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_the_defaults_mix_on_a_longer_series():
    y = linear(0.8, 0.5).simulate(50)[1]
    out = tfl.sample_parameters(lambda **v: tfl.ParticleFilter(linear(**v), 256), PRIORS, y)
    print(out.r_hat, out.sample_stats["acceptance_rate"].mean())
    check_moments(out, [y.numpy()])


def two_states(probs, rates):
    parts = tfl.MarkovChain(torch.eye(2)), tfl.PoissonObservation(rates)
    return tfl.HMMFilter(tfl.StateSpaceModel(tfl.Categorical(probs), *parts))


@pytest.mark.slow
def test_constrained_vectors_and_matrices_have_their_conjugate_posterior():
    """Each unit fires in one state only, so the counts say which state a trial is in."""
    priors = {
        "probs": D.Dirichlet(torch.tensor([2.0, 3.0])),
        "rates": D.Gamma(3 * torch.ones(2, 2), 2),
    }
    y = torch.tensor([[[4.0, 0.0], [2.0, 0.0]], [[0.0, 1.0], [0.0, 0.0]], [[1.0, 0.0], [0.0, 0.0]]])
    out = tfl.sample_parameters(
        lambda probs, rates: two_states(probs, rates * torch.eye(2)),
        priors,
        y,
        chains=128,
        draws=100,
        warmup=150,
    )
    assert out.posterior["rates"].shape == (128, 100, 2, 2)
    within_error(out.posterior["probs"].mean(1), [4 / 8, 4 / 8])
    within_error(out.posterior["rates"].mean(1), [[10 / 6, 1.5], [1.5, 4 / 4]])


def test_each_chain_sees_its_own_times_and_inputs():
    """With no noise in the state, y is a regression on the integral of the inputs."""

    def build(gain):
        parts = tfl.LinearSDE(0.0, 0.0, lambda u: gain * u), tfl.GaussianObservation(1.0, 1.0)
        return tfl.KalmanFilter(tfl.StateSpaceModel(tfl.Gaussian([0.0], 0.0), *parts))

    dt, u, y = torch.rand(2, 2) + 0.5, torch.randn(2, 2, 1), torch.randn(2, 2, 1) + 3
    x, priors = (dt[..., None] * u).cumsum(1), {"gain": D.Normal(0.0, 1.0)}
    out = tfl.sample_parameters(build, priors, y, dt=dt, inputs=u, chains=64, draws=40, warmup=40)
    within_error(out.posterior["gain"].mean(1), (x * y).sum() / (1 + x.square().sum()))


def bounded(width):
    sensor = tfl.DistributionObservation(lambda x: D.Uniform(0 * x, width + 0 * x))
    parts = tfl.Gaussian([0.0], 1.0), tfl.LinearGaussian(1.0, 1.0), sensor
    return tfl.ParticleFilter(tfl.StateSpaceModel(*parts), 1)


@pytest.mark.filterwarnings("error:.*failed first")
def test_proposals_that_make_the_data_impossible_are_refused_quietly():
    priors = {"width": D.LogNormal(0.0, 1.0)}
    out = tfl.sample_parameters(bounded, priors, [2.0], draws=30, warmup=10)
    assert out.posterior["width"].min() > 2
    assert out.sample_stats["failed"].any()
    with pytest.raises(ValueError, match="impossible at all 100 starting points"):
        tfl.sample_parameters(bounded, priors, [2.0], start={"width": 1.0})


def run(y=TRIALS, priors=PRIORS, particles=4, **options):
    options = {"draws": 6, "warmup": 0, "chains": 3, **options}
    return tfl.sample_parameters(
        lambda **v: tfl.ParticleFilter(linear(**v), particles), priors, y, **options
    )


@pytest.mark.filterwarnings("ignore:sample_parameters")
def test_a_generator_repeats_the_run_and_spares_the_global_seed():
    before = torch.get_rng_state()
    first, again, other = (run(generator=seeded(seed)).numpy() for seed in (1, 1, 2))
    assert torch.equal(before, torch.get_rng_state())
    assert np.array_equal(first["posterior"]["noise"], again["posterior"]["noise"])
    assert not np.array_equal(first["posterior"]["noise"], other["posterior"]["noise"])
    assert {x.shape for group in first.values() for x in group.values()} == {(3, 6)}


@pytest.mark.filterwarnings("ignore:sample_parameters")
def test_a_vague_prior_whose_draws_round_to_zero_is_served():
    out = run(priors={**PRIORS, "noise": D.Gamma(0.001, 0.001)})
    assert (out.posterior["noise"] > 0).all()


def test_a_noisy_likelihood_and_chains_that_disagree_are_named():
    with pytest.warns(RuntimeWarning, match="Use more particles.*R-hat is"):
        run(5 * torch.randn(10, 1), particles=2)


def test_r_hat_sees_chains_that_differ_or_drift():
    x = torch.randn(4, 2000, 3, dtype=torch.float64)
    x[:2, :, 1] += 2
    x[:, :1000, 2] += 2
    close(ParameterDraws({"x": x}, {}, 0.0).r_hat["x"], [1, *[(1 + 8 / 7) ** 0.5] * 2], 0.02)


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("priors is {}", {"priors": {}}),
        ("is a float; expected a distribution", {"priors": {"noise": 1.0}}),
        ("is a Poisson, whose support", {"priors": {"noise": D.Poisson(1.0)}}),
        ("each prior must allow only", {"priors": {**PRIORS, "noise": D.Normal(0.0, 1.0)}}),
        ("start has 'level'", {"start": {"level": 1.0}}),
        ("not inside its prior's support", {"start": {"noise": -1.0}}),
        (r"has shape \[2\]; expected \[\] or \[3\]", {"start": {"noise": [1.0, 2.0]}}),
        ("chains is 0", {"chains": 0}),
        (r"y\[0, 0, 0\] is inf", {"y": [math.inf]}),
    ],
)
def test_mistakes_are_named(message, options):
    with pytest.raises(ValueError, match=message):
        run(**options)


def test_build_must_return_a_filter():
    with pytest.raises(ValueError, match="build returned a StateSpaceModel; expected a filter"):
        tfl.sample_parameters(linear, PRIORS, TRIALS)
