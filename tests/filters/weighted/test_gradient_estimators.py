import pytest
import torch
from torch import nn

import torchfilter as tfl
from tests.helpers import close, f64, gradients, seeded, within_error
from torchfilter.filters.weighted import resamplers


def model(rows=None):
    """With `rows`, each row has its own copy of the parameters, and so its own gradient."""
    matrix, noise = (nn.Parameter(f64(v).repeat(rows or 1, 1, 1)) for v in (0.8, 0.5))
    return tfl.StateSpaceModel(
        tfl.Gaussian(f64([0]), 1.0),
        tfl.LinearGaussian(matrix, 0.6),
        tfl.GaussianObservation(1.0, noise),
    )


def errors(count, runs, steps=50, **options):
    _, y = model().simulate(steps, generator=seeded(2))
    exact, f = tfl.KalmanFilter(model()), tfl.ParticleFilter(model(runs), count, **options)
    return gradients(f(y.expand(runs, -1, -1)).log_likelihood.sum(), f).reshape(
        2, runs
    ).T - gradients(exact(y).log_likelihood, exact)


def test_the_default_gradient_is_right_on_average_and_its_error_falls_with_n():
    few, many = errors(64, 64), errors(1024, 64)
    within_error(many, 0.0, sigmas=3.5)
    assert (many.square().mean(0) < few.square().mean(0) / 4).all()


def test_the_marginal_form_is_right_on_average_too():
    within_error(errors(128, 48, 10, gradient="marginal"), 0.0)


@pytest.mark.parametrize("gradient", ["soft", "optimal-transport", "detached"])
def test_biased_estimators_still_point_the_right_way(gradient):
    _, y = model().simulate(20, 8)
    wrong = model()
    wrong.signal.matrix.data.fill_(0.1)
    found, exact = (
        gradients(f(y).log_likelihood.sum(), f)
        for f in (tfl.ParticleFilter(wrong, 64, gradient=gradient), tfl.KalmanFilter(wrong))
    )
    assert torch.cosine_similarity(found, exact, dim=0) > 0.95


def test_optimal_transport_is_differentiable_and_keeps_the_mean():
    x, logits = (
        torch.randn(2, 12, 2).double().requires_grad_(),
        torch.randn(2, 12).double().requires_grad_(),
    )
    assert torch.autograd.gradcheck(
        lambda x, v: resamplers.transport(x, v.softmax(-1), 0.5), [x, logits], fast_mode=True
    )
    close(
        resamplers.transport(x, logits.softmax(-1), 0.5, 200).mean(1),
        (logits.softmax(-1)[..., None] * x).sum(1),
        1e-6,
    )


@pytest.mark.parametrize("gradient", ["stop-gradient", "marginal", "soft", "detached"])
def test_a_switching_rate_never_has_a_zero_gradient(gradient):
    signal = tfl.ContinuousMarkovChain(tfl.Positive(f64([[0, 1], [2, 0]])))
    chain = tfl.StateSpaceModel(
        tfl.Categorical(f64([1, 0])), signal, tfl.GaussianObservation(f64([[0, 2]]), 1.0)
    )
    y, f = (
        f64([[2], [1.5], [2.5]]),
        tfl.ParticleFilter(chain, 200, ess_threshold=1, gradient=gradient),
    )
    found, exact = (
        gradients(f(y.expand(20, -1, -1), dt=0.3).log_likelihood.mean(), f),
        gradients(tfl.HMMFilter(chain)(y, dt=0.3).log_likelihood, f),
    )
    close(found, exact, 0.25 if gradient in ("stop-gradient", "marginal") else 0.8)
    assert found[1] > 0.2
