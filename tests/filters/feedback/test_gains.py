import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

import torchfilter as tfl
from tests.helpers import close, f64, seeded
from torchfilter.filters.feedback import gain_solvers
from torchfilter.models import examples


def exact_gain(x):
    """For h(x) = x on the two bumps, in closed form."""
    x, bumps = x.numpy(), [stats.norm(m, 0.2**0.5) for m in (-1, 1)]
    above = sum(b.mean() * b.sf(x) + 0.2 * b.pdf(x) for b in bumps)
    return f64(above / sum(b.pdf(x) for b in bumps))


def cloud(batch, count):
    return examples.two_bumps().sample((batch, count, 1)).double()


def error(gain, x):
    with torch.no_grad():
        found, truth = gain(x, x)(x)[..., 0], exact_gain(x)
    return ((found - truth).square().mean(1) / truth.square().mean(1)).sqrt().mean().item()


def test_the_exact_gain_on_a_grid():
    line = torch.linspace(-5, 5, 5001).double()
    found = gain_solvers.exact(line, examples.two_bumps().log_prob(line).exp(), line)
    close(found[1000:-1000], exact_gain(line[1000:-1000]), 1e-3)


def test_errors_on_two_bumps():
    x = cloud(32, 200)
    assert error(tfl.ConstantGain(), x) == pytest.approx(0.71, abs=0.04)
    assert error(tfl.GalerkinGain(5), x) == pytest.approx(0.48, abs=0.06)
    assert error(tfl.GalerkinGain(tfl.RadialBasis()), x) < 0.5
    assert error(tfl.DiffusionMapGain(0.1), x) < 0.33
    assert error(tfl.DiffusionMapGain(), x) < 0.35


def test_limits_and_equivalent_bases():
    x, values = torch.randn(2, 40, 2).double(), torch.randn(2, 40, 3).double()
    constant = tfl.ConstantGain()(x, values)(x)
    close(tfl.GalerkinGain(1)(x, values)(x), constant, 1e-6)
    close(tfl.DiffusionMapGain(1e5)(x, values)(x), constant, 1e-4)
    x = (x - x.mean(1, keepdim=True)) / x.std(1, keepdim=True, correction=0)
    own = tfl.GalerkinGain(lambda x: torch.cat([x, x**2, x.prod(-1, keepdim=True)], -1))
    close(own(x, values)(x + 0.1), tfl.GalerkinGain(2)(x, values)(x + 0.1), 1e-5)


@pytest.mark.parametrize(
    "gain", [tfl.DiffusionMapGain(), tfl.GalerkinGain(3), tfl.GalerkinGain(tfl.RadialBasis())]
)
def test_defaults_do_not_depend_on_units(gain):
    x, scale = torch.randn(1, 50, 2).double(), f64([1e3, 1e-2])
    moved = scale * x + 7
    close(gain(moved, x.sin())(moved) / scale[:, None], gain(x, x.sin())(x.clone()), 1e-7)


def test_a_neural_gain_learns_from_the_weak_form():
    gain = tfl.NeuralGain(nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1))).double()
    test, optimiser = cloud(8, 200), torch.optim.Adam(gain.parameters(), lr=0.03)
    before = error(gain, test)
    for _ in range(150):
        optimiser.zero_grad()
        gain.weak_loss(x := cloud(2, 1000), x).backward()
        optimiser.step()
    assert error(gain, test) < min(0.35, 0.7 * before)


class Given(tfl.Gain):
    """A user's gain: linear in h, and bent in x."""

    def forward(self, x, values):
        return lambda points: bend(points) @ (x.mT @ values / x.shape[1])[:, None]


def bend(x):
    return torch.eye(2) + 0.3 * x.sin()[..., None] * x.cos()[..., None, :]


def test_the_mean_step_is_the_drift_omega_with_correlated_noise():
    noise, dt, start = f64([[1, 0.6], [0.6, 0.8]]), 1e-7, torch.randn(1, 30, 2).double()
    start -= start.mean(1)
    model = tfl.StateSpaceModel(
        tfl.Gaussian(f64([0, 0]), 1.0),
        tfl.JumpDiffusion(0.0),
        tfl.DiffusionObservation(torch.eye(2), noise),
    )
    f = tfl.FeedbackParticleFilter(model, 30, Given())
    state = f.initial_state(4)
    state = state._replace(belief=state.belief._replace(particles=start.expand(4, -1, -1)))
    # Four increments with exactly the mean and covariance of the noise.
    root = torch.linalg.cholesky(2 * noise * dt).T
    moved = f(torch.cat([root, -root])[:, None], dt=dt, state=state).state.particles

    def gain(x):
        return bend(x) @ (start[0].T @ start[0] / 30)

    for x, found in zip(start[0, :5], (moved.mean(0) - start[0]) / dt, strict=False):
        omega = (
            torch.einsum("jk,ks,lsj->l", gain(x), noise.inverse(), torch.func.jacrev(gain)(x)) / 2
        )
        close(found, omega - gain(x) @ noise.inverse() @ x / 2, 1e-4)


class WithoutOmega(tfl.FeedbackParticleFilter):
    def steer(self, x, values, errors):
        return (self.gain(x, values)(x) * errors[..., None, :]).sum(-1)


class Exact(tfl.Gain):
    """The exact gain of the posterior of a static state on the two bumps, given Y and t."""

    def forward(self, x, values):
        variance = 1 / (5 + self.t)
        centres = variance * (f64([-5, 5]) + self.total)
        shares = (centres.square() / (2 * variance)).softmax(-1)
        law = torch.distributions.Normal(centres, variance**0.5)
        offsets, scale = (
            centres - (shares * centres).sum(-1, keepdim=True),
            (values * x).sum() / ((x - x.mean(1, keepdim=True)) * x).sum(),
        )

        def field(points):
            density = law.log_prob(points).exp()
            return (
                scale
                * (
                    variance
                    - (shares * offsets * law.cdf(points)).sum(-1) / (shares * density).sum(-1)
                )[..., None, None]
            )

        return field


def static_error(kind, steps, trials=24, count=400):
    """The mean distance of the particles from the posterior's quantiles at t = 0.5."""
    line = torch.linspace(-4, 4, 8001).double()
    levels, prior = (
        (torch.arange(count) + 0.5).double() / count,
        examples.two_bumps().log_prob(line),
    )

    def quantiles(log_density):
        return line[
            torch.searchsorted(
                log_density.softmax(-1).cumsum(-1), levels.expand(trials, -1).contiguous()
            )
        ]

    model = tfl.StateSpaceModel(
        tfl.Gaussian(f64([0]), 1.0), tfl.JumpDiffusion(0.0), tfl.DiffusionObservation(1.0, 1.0)
    )
    f, dt = kind(model, count, Exact()), 0.5 / steps
    dy = (
        (torch.randn(trials, 512, generator=seeded()).double() / 32)
        .reshape(trials, steps, -1)
        .sum(-1, keepdim=True)
    )
    f.reset(trials)
    f.particles = quantiles(prior.expand(trials, -1))[..., None]
    for k in range(steps):
        f.gain.t, f.gain.total = k * dt, dy[:, :k].sum(1, keepdim=True)
        f.step(dy[:, k], dt=dt)
    return (
        (f.particles[..., 0].sort().values - quantiles(prior + dy.sum(1) * line - line**2 / 4))
        .abs()
        .mean()
        .item()
    )


def test_on_a_static_bimodal_prior_the_error_falls_with_dt_and_only_with_omega():
    coarse, middle, fine = (
        static_error(tfl.FeedbackParticleFilter, steps) for steps in (16, 64, 256)
    )
    assert fine < 0.6 * middle < 0.36 * coarse
    assert static_error(WithoutOmega, 256) > 5 * fine


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"gain": tfl.DiffusionMapGain()}, 0.1),
        ({"gain": tfl.GalerkinGain(2)}, 0.1),
        ({}, 0.1),
        ({"point_process": "eksp"}, 0.1),
    ],
)
def test_a_spike_with_exponential_tuning_shifts_a_gaussian(options, tolerance):
    model = tfl.StateSpaceModel(
        tfl.Gaussian([0.0], 0.5), tfl.JumpDiffusion(0.0), tfl.PoissonObservation(log_rate=[[0.8]])
    )
    out = tfl.FeedbackParticleFilter(model, 300, **options)(torch.ones(8, 1, 1), dt=1e-6)
    assert out.mean.mean().item() == pytest.approx(0.4, rel=tolerance)


def test_a_varying_gain_narrows_the_cloud_at_a_spike():
    model = tfl.StateSpaceModel(
        tfl.Gaussian([0.0], 0.5),
        tfl.JumpDiffusion(0.0),
        tfl.PoissonObservation(tfl.GaussianTuning([0.5], 0.1, 1.0)),
    )
    with torch.no_grad():
        out = tfl.FeedbackParticleFilter(model, 200, tfl.GalerkinGain(2))(
            torch.ones(8, 1, 1), dt=1e-6
        )
    close(out.mean, 50 / 102, 0.02)
    assert abs(np.log(out.variance.mean().item() * 102)) < math.log(1.5)
