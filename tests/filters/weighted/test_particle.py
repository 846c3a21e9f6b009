import math

import pytest
import torch
from torch import distributions, nn

import torchfilter as tfl
from tests import double_well
from tests.helpers import close, f64, gradients, seeded, within_error

Y = f64([[0.9, 0.2], [math.nan, -0.7], [math.nan, math.nan], [1.5, 1.1]])


def linear(continuous=False, cov=((0.6, 0.2), (0.2, 0.4))):
    matrix = nn.Parameter(f64([[0.7, 0.3], [-0.2, 0.5]]))
    signal = (tfl.LinearSDE if continuous else tfl.LinearGaussian)(matrix, f64(cov))
    observation = tfl.GaussianObservation(
        f64([[1, 0.5], [0, 1]]), tfl.Covariance(f64([[0.8, 0.3], [0.3, 0.5]]))
    )
    return tfl.StateSpaceModel(tfl.Gaussian(f64([0.5, 0]), 1.0), signal, observation)


def check_unbiased(f, exact, y, runs=1500, **call):
    """E[Ẑ] = Z and E[Ẑ mean] = Z mean, for any number of particles."""
    with torch.no_grad():
        out = f(y.expand(runs, -1, -1), **call)
    ratio = (out.log_likelihood - exact.log_likelihood).exp()
    within_error(ratio, 1.0)
    within_error(ratio[:, None] * (out.mean[:, -1] - exact.mean[-1]), 0.0)
    assert ratio.std() < 1.5
    return ratio


@pytest.mark.parametrize("threshold", [0, 0.5, 1])
@pytest.mark.parametrize("resampling", ["systematic", "stratified", "multinomial", "residual"])
def test_the_likelihood_is_unbiased(resampling, threshold):
    model = linear()
    check_unbiased(
        tfl.ParticleFilter(model, 32, resampling, threshold), tfl.KalmanFilter(model)(Y), Y
    )


PROPOSALS = {
    "moments": lambda x, y: (0.4 * x + 0.3 * y, 0.8),
    "normal": lambda x, y: distributions.Normal(0.4 * x + 0.3 * y, 0.9),
    "student": lambda x, y: distributions.StudentT(5, 0.4 * x + 0.3 * y, 0.8),
    "optimal": "optimal",
}


@pytest.mark.parametrize("name", PROPOSALS)
def test_a_proposal_keeps_it_unbiased(name):
    f = tfl.ParticleFilter(linear(), 32, proposal=PROPOSALS[name])
    check_unbiased(f, tfl.KalmanFilter(f.model)(Y), Y)
    close(f(Y, generator=seeded()).mean, f(Y, generator=seeded()).mean, 0)


@pytest.mark.parametrize("proposal", [None, "optimal", lambda x, y, dt: (x, 1.2 * dt.expand_as(x))])
def test_irregular_steps_and_substeps(proposal):
    model, dt = linear(continuous=True), [0.001, 0.5, 0, 1.0]
    f = tfl.ParticleFilter(model, 128, proposal=proposal, substeps=2)
    check_unbiased(f, tfl.KalmanFilter(model)(Y, dt=dt), Y, runs=500, dt=dt)


def test_the_optimal_proposal_has_less_variance_even_with_singular_noise():
    model = linear(cov=[[1, 1], [1, 1]])
    exact = tfl.KalmanFilter(model)(Y)
    blind, optimal = (
        check_unbiased(tfl.ParticleFilter(model, 32, proposal=p), exact, Y)
        for p in (None, "optimal")
    )
    assert optimal.var() < 0.6 * blind.var()


def chain():
    signal = tfl.MarkovChain(tfl.Probabilities(f64([[0.8, 0.2], [0.4, 0.6]])))
    initial = tfl.Categorical(tfl.Probabilities(f64([0.3, 0.7])))
    return tfl.StateSpaceModel(initial, signal, tfl.PoissonObservation(tfl.Positive(f64([[1, 4]]))))


@pytest.mark.parametrize("proposal", [None, "optimal"])
def test_a_chain_matches_the_exact_filter(proposal):
    model, y = chain(), f64([[0], [5], [math.nan], [2]])
    check_unbiased(tfl.ParticleFilter(model, 16, proposal=proposal), tfl.HMMFilter(model)(y), y)


def sampled_gradients(f, y, batches=12, **call):
    """Gradients of Ẑ, averaged over rows. Since Ẑ is unbiased, so should they be."""
    found = []
    for _ in range(batches):
        found.append(gradients(f(y.expand(200, -1, -1), **call).log_likelihood.exp().mean(), f))
    return torch.stack(found)


@pytest.mark.parametrize("proposal", [None, "optimal"])
@pytest.mark.parametrize("kind", ["linear", "chain"])
def test_stop_gradient_is_unbiased(kind, proposal):
    model, y = (linear(), Y) if kind == "linear" else (chain(), f64([[0], [5], [1], [2]]))
    exact = (tfl.KalmanFilter if kind == "linear" else tfl.HMMFilter)(model)(y).log_likelihood.exp()
    expected = gradients(exact, model) / exact
    f = tfl.ParticleFilter(model, 32, ess_threshold=1, proposal=proposal)
    within_error(sampled_gradients(f, y) / exact, expected)
    f.gradient = "detached"
    with pytest.raises(AssertionError, match="off by"):
        within_error(sampled_gradients(f, y) / exact, expected)


def test_a_jump_rate_has_the_gradient_of_the_exact_mixture():
    rate = tfl.Positive(f64(1.5))
    signal = tfl.JumpDiffusion(0.0, jump=1.0, jump_rate=rate)
    model = tfl.StateSpaceModel(
        tfl.Gaussian(f64([0]), 0.0), signal, tfl.GaussianObservation(1.0, 0.5)
    )
    jumps = torch.arange(30.0)
    terms = distributions.Poisson(rate() * 0.8).log_prob(jumps) + distributions.Normal(
        jumps, 0.5**0.5
    ).log_prob(f64(2.6))
    expected = gradients(terms.exp().sum(), model)
    within_error(sampled_gradients(tfl.ParticleFilter(model, 32), f64([[2.6]]), dt=0.8), expected)


def test_without_resampling_gradients_match_finite_differences():
    def run(pull, noise):
        signal = tfl.JumpDiffusion(lambda x: -pull * x**3, diffusion=lambda x: noise * torch.cos(x))
        model = tfl.StateSpaceModel(
            tfl.Gaussian(f64([0, 0]), 1.0), signal, tfl.DiffusionObservation(torch.sin, 2.0)
        )
        return tfl.ParticleFilter(model, 8, ess_threshold=0)(Y, dt=0.1, generator=seeded())[:3]

    assert torch.autograd.gradcheck(run, [f64(0.5).requires_grad_(), f64(0.7).requires_grad_()])


def test_only_rows_with_thin_weights_are_resampled():
    signal, observation = tfl.LinearGaussian(1.0, 0.0), tfl.GaussianObservation(1.0, lambda u: u)
    f = tfl.ParticleFilter(tfl.StateSpaceModel(tfl.Gaussian([0.0], 1.0), signal, observation), 200)
    y, noise = torch.tensor([[0.0], [math.nan]]).expand(2, 2, 1), torch.tensor([100, 0.01])
    out = f(y, inputs=noise[:, None, None].expand(2, 2, 1), keep=["particles", "weights", "ess"])
    close(out.particles[0, 1], out.particles[0, 0], 0)
    close(out.weights[0, 1], out.weights[0, 0], 0)
    assert out.ess[1, 0] < 100
    close(out.weights[1, 1], [1 / 200] * 200, 1e-6)


def test_online_particles_and_weights():
    f = tfl.ParticleFilter(double_well.model("gaussian"), 64)
    assert f.particles is None
    f.reset(batch=3)
    out = f.step(torch.zeros(3, 1), dt=0.01)
    close((f.particles[..., 0] * f.weights).sum(1), out.mean[:, 0], 1e-6)
    assert f.double().weights.dtype == torch.float64


def test_a_heading_crosses_the_seam():
    signal, observation = (
        tfl.NonlinearGaussian(lambda x: x, 0.01),
        tfl.GaussianObservation(lambda x: x, 0.01),
    )
    model = tfl.StateSpaceModel(tfl.Gaussian([3.13], 0.01), signal, observation, angles=[0])
    out = tfl.ParticleFilter(model, 2000)([[3.13], [-3.13]])
    assert (out.mean.abs() > 3.11).all()
    assert (out.variance < 0.01).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_particles": 0}, "num_particles is 0"),
        ({"resampling": "best"}, "resampling is 'best'"),
        ({"ess_threshold": 50}, "ess_threshold is 50"),
        ({"gradient": "x"}, "gradient is 'x'"),
        ({"proposal": "optimal"}, "none in closed form"),
        ({"substeps": 0}, "substeps is 0"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        tfl.ParticleFilter(double_well.model("poisson"), **{"num_particles": 4, **options})
