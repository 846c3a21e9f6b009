"""Smoothing, paths, losses and long sequences."""

import math

import torch

import torchfilter as tfl
from tests.helpers import close, gradients, seeded


def test_a_ragged_batch_smooths_as_separate_runs(subject, device):
    f, (y, call) = subject.build(device), subject.data(2, 4, device)
    y[1, 2:], y[0, 1, 0] = 1e30, math.nan
    out = f.smooth(y, **call, lengths=[4, 2], generator=[seeded(0), seeded(1)], keep="covariance")
    alone = f.smooth(y[1, :2], dt=subject.dt, inputs=call["inputs"][1, :2], generator=seeded(1))
    filtered = f(y, **call, lengths=[4, 2], generator=[seeded(0), seeded(1)])
    close(out.log_likelihood, filtered.log_likelihood)
    close(out.covariance.diagonal(dim1=-2, dim2=-1), out.variance)
    assert (out.mean[0, 0] - filtered.mean[0, 0]).abs().max() > 1e-4
    assert gradients(out.mean.sum(), f).isfinite().all()
    # Backward draws depend on the padding.
    if not issubclass(subject.filter, (tfl.ParticleFilter, tfl.SwitchingFilter)):
        close(out.mean[1, :2], alone.mean)
        close(out.mean[:, -1], filtered.mean[:, -1])
    assert f.smooth(y[:, :0], dt=subject.dt, inputs=call["inputs"][:, :0]).mean.shape == (2, 0, 2)


def test_paths_and_forecasts(subject, device):
    f, (y, call) = subject.build(device), subject.data(2, 3, device)
    paths = f.sample_paths(y, 5, **call)
    assert paths.shape == (2, 5, 3, 2)
    assert paths.isfinite().all()
    state = f(y, **call).state
    ahead = f.forecast(3, **call, state=state, generator=seeded())
    close(ahead.mean, f(y * math.nan, **call, state=state, generator=seeded()).mean)


def test_the_state_loss_is_finite_and_skips_unlabelled_steps(subject, device):
    f, (y, call) = subject.build(device), subject.data(2, 3, device)
    x = torch.zeros_like(y)
    x[..., 0], x[0, 1] = 1, math.nan
    out = f(y, **call, keep="belief")
    density = tfl.belief_log_density(f, out, x)
    assert density[0, 1] == 0
    close(loss := tfl.state_loss(f, out, x, [3, 2]), -(density.sum() - density[1, 2]) / 4)
    close(tfl.likelihood_loss(out), -out.log_likelihood.sum() / 6)
    if loss.isfinite():  # No particle of a chain need be in the true state.
        assert 0 < gradients(loss, f).abs().sum() < math.inf


def test_checkpointing_changes_no_gradient_and_truncation_cuts_it(subject, device):
    y, call = subject.data(2, 5, device)
    found = []
    for options in ({}, {"checkpoint": True}):
        out = (f := subject.build(device, **options))(y, **call, generator=seeded())
        found.append(gradients(out.mean.sum() + out.log_likelihood.sum(), f))
    close(*found, 1e-11)
    u = call["inputs"].requires_grad_()
    out = subject.build(device, truncate=3)(y, **call)
    (slope,) = torch.autograd.grad(out.log_likelihood[0] - out.step_log_likelihood[0, :3].sum(), u)
    assert slope[0, :3].abs().sum() == 0 < slope[0, 3:].abs().sum()
