"""The paper's double well, with an exact grid recursion for its Euler-stepped model."""

import functools

import numpy as np
import torch
from scipy import stats

import torchfilter as tfl
from tests import oracles

DT = 0.01


def drift(x):
    return -4 * x * (x * x - 1)


def log_rate(x):
    return np.log(50) - torch.cat([x + 1, x - 1], dim=-1) ** 2 / (2 * 0.05**2)


def model(noise, cov=0.1):
    """`noise` is "gaussian" or "poisson". The prior has the stationary mean and variance."""
    observation = tfl.DiffusionObservation(lambda x: x, cov)
    if noise == "poisson":
        observation = tfl.PoissonObservation(log_rate=log_rate)
    return tfl.StateSpaceModel(
        tfl.Gaussian([0.0], 0.83), tfl.JumpDiffusion(drift, 2.0), observation
    )


@functools.cache
def trials(noise, count=16, steps=2000):
    """States, data, and the exact posterior means and log-likelihoods."""
    x, y = model(noise).simulate(steps, count, dt=DT, generator=torch.Generator().manual_seed(1))
    grid = np.linspace(-3, 3, 601)
    transition = stats.norm.pdf(grid, (grid + drift(grid) * DT)[:, None], np.sqrt(2 * DT))
    log_mean = np.log(50 * DT) - (grid[:, None] - [-1, 1]) ** 2 / (2 * 0.05**2)

    def log_likelihood(now):
        if noise == "gaussian":
            return stats.norm.logpdf(now, grid * DT, np.sqrt(0.1 * DT))
        unit = stats.poisson.logpmf(now, 1.0).sum(1, keepdims=True) + 2
        return now @ log_mean.T - np.exp(log_mean).sum(1) + unit

    prior = stats.norm.pdf(grid, 0, np.sqrt(0.83))
    mean, total = oracles.grid_filter(grid, prior, transition, log_likelihood, y.double().numpy())
    return x, y, torch.from_numpy(mean)[..., None], torch.from_numpy(total)


def distance(mean, exact):
    return (mean - exact).square().mean().sqrt().item()
