"""The feedback particle filter on counts, with default settings, against exact posteriors."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchfilter as tfl
from tests.helpers import close, f64, seeded
from torchfilter.ops import log_linear

FPF = tfl.FeedbackParticleFilter
slow = pytest.mark.slow
RATES = {
    "layer": lambda layer: tfl.PoissonObservation(log_rate=layer),
    "function": lambda layer: tfl.PoissonObservation(log_rate=lambda x: layer(x)),
    "softplus": lambda layer: tfl.PoissonObservation(
        lambda x: nn.functional.softplus(2 * layer(x))
    ),
    "place": lambda layer: tfl.PoissonObservation(tfl.GaussianTuning(3 * layer.weight, 0.5, 3.0)),
}


@torch.no_grad()
def population(size, units, rates="layer", slope=0.5):
    layer = nn.Linear(size, units).requires_grad_(False)
    layer.weight.normal_(0, slope, generator=seeded(size))
    layer.bias.normal_(-1, 0.3, generator=seeded(units))
    signal = tfl.LinearGaussian(0.9 * torch.eye(size), 0.2)
    model = tfl.StateSpaceModel(tfl.Gaussian(torch.zeros(size), 1.0), signal, RATES[rates](layer))
    return model.requires_grad_(False)


def errors(out, exact):
    """The mean's RMS error in posterior standard deviations, and the ratio of the variances."""
    distance = ((out.mean - exact.mean).square() / exact.variance).mean().sqrt().item()
    ratio = (out.variance / exact.variance).mean().item()
    print(f"mean {distance:.3f}, variance {ratio:.3f}")
    return distance, ratio


@pytest.mark.parametrize("missing", [pytest.param(0, marks=pytest.mark.slow), 0.3])
@pytest.mark.parametrize("rates", RATES)
def test_it_narrows_the_cloud_as_the_grid_does(rates, missing):
    model = population(2, 60, rates)
    _, y = model.simulate(25, 4)
    y[torch.rand(y.shape) < missing] = math.nan
    exact, out = tfl.GridFilter(model, [(-5, 5)] * 2, 64, warn_at_edge=False)(y), FPF(model, 256)(y)
    distance, ratio = errors(out, exact)
    assert distance < 0.15
    assert ratio == pytest.approx(1, abs=0.15)
    close((out.step_log_likelihood - exact.step_log_likelihood).mean(), 0.0, 0.06)


@slow
@pytest.mark.parametrize("rates", ["layer", "function", "softplus"])
@pytest.mark.parametrize(("size", "units"), [(2, 60), (4, 100)])
def test_it_matches_a_large_bootstrap_filter(size, units, rates):
    model = population(size, units, rates)
    _, y = model.simulate(40, 2)
    distance, ratio = errors(FPF(model, 256)(y), tfl.ParticleFilter(model, 100_000)(y))
    assert distance < 0.15
    assert ratio == pytest.approx(1, abs=0.15)


def one_bin(observation, cov, counts, members=2000):
    """The filter's result for a static state, and the posterior's moments by quadrature."""
    parts = tfl.Gaussian(f64([0.0]), cov), tfl.LinearGaussian(1.0, 0.0), observation
    out, x = (
        FPF(tfl.StateSpaceModel(*parts), members)(f64([counts])),
        f64(range(-40_000, 40_000)) / 1e3,
    )
    rate = observation.log_rate(x[:, None])
    weights = ((f64(counts) * rate - rate.exp()).sum(1) - x**2 / (2 * cov)).softmax(0)
    return out, weights @ x, weights @ (x - weights @ x) ** 2


@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.parametrize(
    ("cov", "bias", "count"), [(1, -2, 26), (25, -2, 1000), (25, 6, 9), (0.01, 4, 20)]
)
def test_counts_far_from_those_expected(cov, bias, count, wrapped):
    layer = nn.Linear(1, 1).double().requires_grad_(False)
    layer.load_state_dict({"weight": f64([[1.0]]), "bias": f64([bias])})
    out, mean, variance = one_bin(RATES["function" if wrapped else "layer"](layer), cov, [count])
    assert (out.mean - mean).abs() < 0.5 * variance.sqrt()
    assert 0.7 < out.variance / variance < 1.4


@pytest.mark.parametrize("rates", [pytest.param("layer", marks=pytest.mark.slow), "softplus"])
def test_fewer_particles_than_dimensions(rates):
    """The state lies in a plane, so that six particles can span it in twenty dimensions."""
    small, plane = population(2, 60, rates), torch.linalg.qr(torch.randn(20, 2))[0]
    parts = tfl.LinearGaussian(0.9 * torch.eye(20), 0.2 * plane @ plane.T), RATES[rates]
    layer = nn.Linear(20, 60).requires_grad_(False)
    source = population(2, 60).observation.log_rate
    layer.load_state_dict({"weight": source.weight @ plane.T, "bias": source.bias})
    large = tfl.StateSpaceModel(
        tfl.Gaussian(torch.zeros(20), plane @ plane.T), parts[0], parts[1](layer)
    )
    _, y = small.simulate(25, 8)
    out = FPF(large, 16)(y, keep={"inside": lambda b: b.particles @ plane}).inside
    exact = tfl.GridFilter(small, [(-5, 5)] * 2, 64, warn_at_edge=False)(y)
    distance, ratio = errors(exact._replace(mean=out.mean(2), variance=out.var(2)), exact)
    assert distance < 0.45  # Sixteen particles have a quarter of a standard deviation as noise.
    assert ratio == pytest.approx(1, abs=0.2)


def test_localisation_serves_a_state_ten_times_the_size_of_the_cloud():
    def model(size):
        observation = tfl.PoissonObservation(log_rate=lambda x: 1.5 + x)
        signal = tfl.NonlinearGaussian(lambda x: 0.9 * x, 0.2)
        return tfl.StateSpaceModel(tfl.Gaussian(torch.zeros(size), 1.0), signal, observation)

    _, y = model(300).simulate(12)
    out = FPF(model(300), 30, tfl.ConstantGain("diagonal"))(y)
    exact = tfl.GridFilter(model(1), [(-6, 6)], 300)(y.T[..., None])
    distance, ratio = errors(
        out, out._replace(mean=exact.mean[..., 0].T, variance=exact.variance[..., 0].T)
    )
    assert distance < 0.3
    assert ratio == pytest.approx(1, abs=0.15)
    assert out.log_likelihood.item() == pytest.approx(exact.log_likelihood.sum().item(), rel=0.03)


@given(st.integers(0, 999), st.integers(1, 5), st.integers(1, 9))
def test_the_closed_form_maximises_the_evidence_lower_bound(seed, size, units):
    def draw(*shape):
        return torch.randn(shape, dtype=torch.float64, generator=generator)

    generator = seeded(seed)
    weight, bias, mean = draw(units, size) / 3, draw(units), draw(1, size)
    root = torch.eye(size) + draw(1, size, size).tril(-1) / 3
    counts = torch.poisson((mean @ weight.T + bias).exp(), generator)
    rates = log_linear.LogLinear.of(weight, bias)
    fit = log_linear.update(rates, log_linear.Prior(mean, root, root.inverse()), counts, 40)
    shift, factor = fit.shift.requires_grad_(), fit.root.requires_grad_()
    posterior = torch.distributions.MultivariateNormal(mean + shift, factor.mT @ factor)
    drive, blur = posterior.mean @ weight.T + bias, (factor @ weight.T).square().sum(1) / 2
    bound = (counts * drive - (drive + blur).exp() - torch.lgamma(counts + 1)).sum()
    prior = torch.distributions.MultivariateNormal(mean, scale_tril=root)
    bound = bound - torch.distributions.kl_divergence(posterior, prior)
    close(fit.log_likelihood, bound, 1e-7)
    for slope in torch.autograd.grad(bound, (shift, factor)):
        close(slope, 0.0, 1e-6)


@pytest.mark.parametrize("rates", ["layer", "function"])
def test_a_singular_cloud_has_finite_results_and_gradients(rates):
    model = population(3, 10, rates)
    model.initial.cov, model.signal.cov = 0.0, nn.Parameter(torch.tensor([0.2, 0.0, 0.0]))
    out = FPF(model, 16)(model.simulate(6, 2)[1])
    assert not out.failed.any()
    close(out.variance[..., 1:], 0.0, 1e-12)
    assert torch.autograd.grad(out.log_likelihood.sum(), model.signal.cov)[0].isfinite().all()


@slow
@pytest.mark.parametrize("size", [16, 32])
def test_its_log_likelihood_recovers_a_known_model(size):
    truth = population(size, 171, slope=0.8 / size**0.5)
    _, y = truth.simulate(50, 256)
    known = truth.observation.log_rate
    pull = nn.Parameter(torch.tensor(0.5))
    noise, layer = tfl.Covariance(0.6), nn.Linear(size, 171).requires_grad_(False)
    layer.load_state_dict({"weight": known.weight, "bias": known.bias + 0.5})
    layer.bias.requires_grad_()
    signal = tfl.LinearGaussian(lambda: pull * torch.eye(size), noise)
    f = FPF(tfl.StateSpaceModel(truth.initial, signal, RATES["layer"](layer)), 256)
    f.pull = pull
    optimiser = torch.optim.Adam([p for p in f.parameters() if p.requires_grad], 0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 120)
    for k in range(120):
        optimiser.zero_grad()
        tfl.likelihood_loss(f(y[k % 32 :: 32])).backward()
        optimiser.step(), schedule.step()
    error = (layer.bias - known.bias).square().mean().sqrt().item()
    print(
        f"pull {pull.item():.3f}, noise {noise().item():.3f}, RMS error of the biases {error:.3f}"
    )
    assert pull.item() == pytest.approx(0.9, abs=0.02)
    assert noise().item() == pytest.approx(0.2, rel=0.15)
    assert error < 0.1
