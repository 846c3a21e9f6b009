"""Parameters recovered from wrong starting values, without labels."""

import numpy as np
import pytest
import torch
from torch import nn

import torchfilter as tfl
from tests.helpers import f64


def recover(build, truth, start, steps, rows, iterations=60, dt=0.02):
    """Adam on the logarithms, with fresh data in each batch. Averages the last third."""
    _, y = build(*torch.tensor(truth)).simulate(steps, rows * iterations, dt=dt)
    logs, path = nn.Parameter(torch.tensor(start).log()), []
    optimiser = torch.optim.Adam([logs], lr=0.1, betas=(0.7, 0.95))
    for index, batch in enumerate(y.split(rows)):
        optimiser.param_groups[0]["lr"] = 0.1 if index < iterations // 2 else 0.03
        optimiser.zero_grad()
        tfl.likelihood_loss(tfl.ParticleFilter(build(*logs.exp()), 128)(batch, dt=dt)).backward()
        nn.utils.clip_grad_norm_([logs], 1.0)
        optimiser.step()
        path.append(logs.detach().exp())
    found = torch.stack(path[-iterations // 3 :]).mean(0).tolist()
    print(f"from {start}: {np.round(found, 3)} for {truth}")
    assert found == pytest.approx(truth, rel=0.1)


@pytest.mark.slow
def test_the_double_well_s_drift_and_noise():
    def build(depth, cov):
        signal = tfl.JumpDiffusion(lambda x: -depth * x * (x * x - 1), cov)
        return tfl.StateSpaceModel(
            tfl.Gaussian([0.0], 0.5), signal, tfl.DiffusionObservation(1.0, 0.01)
        )

    recover(build, [4.0, 2.0], [1.5, 0.8], steps=60, rows=64)


@pytest.mark.slow
def test_a_tuning_curve_s_centre_and_width():
    def build(centre, width):
        def log_rate(x):
            return 4 - torch.cat([(x - centre) / width, (x + 0.7) / 0.5], -1) ** 2 / 2

        return tfl.StateSpaceModel(
            tfl.Gaussian([0.0], 1.0),
            tfl.LinearSDE(-1.0, 2.0),
            tfl.PoissonObservation(log_rate=log_rate),
        )

    recover(build, [0.8, 0.3], [0.3, 0.7], steps=40, rows=64)


@pytest.mark.slow
def test_a_jump_rate():
    def build(rate):
        signal = tfl.JumpDiffusion(torch.neg, 0.2, jump=1.0, jump_rate=rate)
        return tfl.StateSpaceModel(
            tfl.Gaussian([0.0], 0.1), signal, tfl.GaussianObservation(1.0, 0.3)
        )

    recover(build, [2.0], [0.5], steps=30, rows=32, dt=0.1)


def test_the_nile_s_maximum_likelihood(data):
    flow = np.loadtxt(data / "nile.csv", delimiter=",", skiprows=1)[:, 1:]
    level, noise = tfl.Covariance(f64(100.0)), tfl.Covariance(f64(100_000.0))
    initial = tfl.Gaussian(f64([0]), lambda: 1e7 - level())
    f = tfl.KalmanFilter(
        tfl.StateSpaceModel(
            initial, tfl.LinearGaussian(1.0, level), tfl.GaussianObservation(1.0, noise)
        ),
        parallel=True,
    )
    optimiser = torch.optim.LBFGS(f.parameters(), max_iter=60, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        (loss := -f(flow).log_likelihood).backward()
        return loss

    optimiser.step(closure)
    assert f(flow).log_likelihood.item() == pytest.approx(-641.5856, abs=1e-4)
    assert [level().item(), noise().item()] == pytest.approx([1469.1, 15099], rel=2e-3)
