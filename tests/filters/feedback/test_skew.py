"""Kalman's update, with weights where a nonlinear signal has skewed the cloud."""

import pytest
import torch
from scipy import stats

import torchfilter as tfl
from torchfilter.filters.feedback import skew
from torchfilter.filters.feedback.cloud import Cloud

FPF = tfl.FeedbackParticleFilter


def lognormal(noise=1.0):
    """One step of it turns N(0, 1) into a lognormal law."""
    signal = tfl.NonlinearGaussian(torch.exp, 0.0)
    observation = tfl.GaussianObservation(1.0, noise)
    return tfl.StateSpaceModel(tfl.Gaussian([0.0], 1.0), signal, observation).double()


@pytest.mark.parametrize("size", [1, 2, 4])
@pytest.mark.parametrize("members", [48, 400])
def test_gaussian_clouds_never_count_as_skewed(members, size):
    cloud = Cloud.of(torch.randn(4000, members, size))
    assert not skew.significance(cloud.white).any()


@torch.no_grad()
def test_a_skewed_prediction_gives_the_posterior_that_kalman_misses():
    y = torch.tensor([0.0, 1.0, 2.5], dtype=torch.float64)
    law, x = stats.lognorm(1.0), torch.linspace(1e-4, 12, 20_000, dtype=torch.float64)
    joint = torch.tensor(law.pdf(x) * stats.norm.pdf(y[:, None] - x))
    mean, evidence = joint @ x / joint.sum(1), torch.trapezoid(joint, x).log()
    out = FPF(lognormal(), 4000)(y[:, None, None])
    assert (out.mean.flatten() - mean).abs().max() < 0.05
    assert (out.log_likelihood - evidence).abs().max() < 0.05
    kalman = law.mean() + law.var() / (law.var() + 1) * (y - law.mean())
    assert (kalman - mean).abs().max() > 0.3


@torch.no_grad()
def test_an_observation_too_sharp_for_weights_keeps_kalmans_update():
    out = FPF(lognormal(1e-10), 400)([[1.3]])
    assert out.mean.item() == pytest.approx(1.3, abs=1e-8)
    assert out.variance.item() == pytest.approx(1e-10, rel=1e-4)


@torch.no_grad()
def test_a_linear_function_as_the_signal_still_gives_kalmans_filter():
    matrix = torch.tensor([[0.9, 0.3], [-0.3, 0.9]], dtype=torch.float64)
    signals = tfl.LinearGaussian(matrix, 0.1), tfl.NonlinearGaussian(lambda x: x @ matrix.T, 0.1)
    start, observation = tfl.Gaussian(torch.zeros(2), 1.0), tfl.GaussianObservation(torch.eye(2), 1)
    known, hidden = (tfl.StateSpaceModel(start, signal, observation).double() for signal in signals)
    y = known.simulate(100, 8)[1]
    torch.testing.assert_close(FPF(hidden, 64)(y).mean, tfl.KalmanFilter(known)(y).mean)


def test_the_gradient_through_the_weights_is_the_derivative():
    def run(noise):
        f = FPF(lognormal(lambda: noise), 400)
        out = f([[0.5]], generator=torch.Generator().manual_seed(0))
        return out.mean, out.variance, out.log_likelihood

    assert torch.autograd.gradcheck(run, torch.tensor(0.7, dtype=torch.float64, requires_grad=True))
