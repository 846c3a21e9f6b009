"""Bias, spread and cost of each gradient estimator, against the Kalman filter's exact gradient.

The model is x' = a x + N(0, q), y = x + N(0, r) over 50 steps, and the gradient is that of the
log-likelihood in (a, log q, log r), away from the true values. Errors are Euclidean lengths as a
share of the exact gradient's.
"""

import time

import torch
from torch import Tensor

import torchfilter as tfl
from torchfilter.filters.weighted.resampling import GRADIENTS

RUNS, ROWS, TRUE, TRIED = 128, 16, (0.9, -0.7, -0.7), (0.7, -0.2, -0.3)


def model(theta: Tensor) -> tfl.StateSpaceModel:
    a, log_q, log_r = theta[..., None, None].unbind(1)
    return tfl.StateSpaceModel(
        tfl.Gaussian([0.0], 1.0),
        tfl.LinearGaussian(a, log_q.exp()),
        tfl.GaussianObservation(1.0, log_r.exp()),
    )


def gradient(y: Tensor, kind: type, *arguments: int, **options: str) -> Tensor:
    """One for each of `ROWS` independent runs."""
    theta = torch.tensor([TRIED] * ROWS, requires_grad=True)
    out = kind(model(theta), *arguments, **options)(y.expand(ROWS, -1, -1))
    return torch.autograd.grad(out.log_likelihood.sum(), theta)[0]


torch.manual_seed(0)
_, data = model(torch.tensor([TRUE])).simulate(50)
exact = gradient(data, tfl.KalmanFilter)[0]
print(f"{'gradient':19}{'N':>5}{'bias':>8}{'±':>8}{'spread':>8}{'RMS':>8}{'ms a run':>10}")
for name in GRADIENTS:
    for count in (64, 256) if name in ("marginal", "optimal-transport") else (64, 256, 1024):
        start = time.perf_counter()
        found = torch.cat(
            [gradient(data, tfl.ParticleFilter, count, gradient=name) for _ in range(RUNS // ROWS)]
        )
        cost, errors = 1e3 * (time.perf_counter() - start) / RUNS, (found - exact) / exact.norm()
        spread, rms = errors.std(0).norm(), errors.square().mean(0).sum().sqrt()
        figures = errors.mean(0).norm(), spread / RUNS**0.5, spread, rms
        print(f"{name:19}{count:5}{''.join(f'{v:8.3f}' for v in figures)}{cost:10.1f}", flush=True)
