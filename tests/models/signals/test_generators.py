"""Generators, their adjoints, and importance sampling."""

import math

import pytest
import torch
from torch import distributions

import torchfilter as tfl
from tests.helpers import close, f64, seeded, within_error

RATES = f64([[-3, 1, 2], [0, -1, 1], [4, 0, -4]])


def test_the_generator_of_a_jump_diffusion_by_hand():
    signal = tfl.JumpDiffusion(
        lambda x, t: t * x.flip(-1),
        f64([[2, 0.5], [0.5, 1]]),
        jump=f64([1, 0]),
        jump_rate=lambda x: x[..., 1:] ** 2,
    )
    a, b = (x := torch.randn(3, 4, 2).double()).unbind(-1)
    found = tfl.apply_generator(signal, lambda x: x[..., 0] ** 2 * x[..., 1], x, t=3.0)
    close(found, 3 * (2 * a * b * b + a**3) + 2 * b + a + b**3 * (2 * a + 1))


def test_the_generator_of_a_linear_sde_and_of_chains():
    close(
        tfl.apply_generator(tfl.LinearSDE(f64([[-2]]), 3.0), torch.square, f64([[1.5]])),
        -4 * 2.25 + 3,
    )
    values, states, p = f64([1, 5, -2]), torch.eye(3).double(), f64([0.2, 0.5, 0.3])
    for chain, matrix in (
        (tfl.ContinuousMarkovChain(RATES.relu()), RATES),
        (tfl.MarkovChain(states + RATES / 8), RATES / 8),
    ):
        close(tfl.apply_generator(chain, lambda x: x @ values, states), matrix @ values)
        close(tfl.apply_adjoint(chain, p), p @ matrix)
    model = tfl.StateSpaceModel(
        tfl.Categorical(p), tfl.ContinuousMarkovChain(RATES), tfl.LogLikelihood()
    )
    close(
        tfl.HMMFilter(model).forecast(3, dt=0.2).mean[0, -1],
        p @ torch.linalg.matrix_exp(0.6 * RATES),
    )


def test_the_adjoint_has_the_right_sign_and_jacobian():
    """Jumps to x / 2 + 1 come from 2 (x - 1), and squeeze the density by 2."""
    signal = tfl.JumpDiffusion(torch.sin, 0.8, jump=lambda x: 1 - x / 2, jump_rate=1.5)
    x = torch.linspace(-8, 8, 1601).double()
    p = torch.exp(-(x**2) / 2)
    expected = (
        (x * x.sin() - x.cos()) * p
        + 0.4 * (x**2 - 1) * p
        + 1.5 * (2 * torch.exp(-2 * (x - 1) ** 2) - p)
    )
    found = tfl.apply_adjoint(signal, p, [(-8, 8)])
    close(found, expected, 3e-4)
    close(found.sum(), 0.0)


def test_generator_and_adjoint_are_dual_in_two_dimensions():
    signal = tfl.JumpDiffusion(
        lambda x: x.flip(-1).cos(),
        diffusion=f64([[1, 0.3], [-0.5, 0.9]]),
        jump=f64([0.4, -0.3]),
        jump_rate=2.0,
    )
    line = torch.linspace(-6, 6, 121).double()
    x = torch.stack(torch.meshgrid(line, line, indexing="ij"), -1)
    p = (-(x - 0.3).square().sum(-1)).flatten().softmax(0).reshape(121, 121)

    def fn(x):
        return x[..., 0].sin() * x[..., 1]

    close(
        (tfl.apply_adjoint(signal, p, [(-6, 6)] * 2) * fn(x)).sum(),
        (p * tfl.apply_generator(signal, fn, x)).sum(),
        3e-3,
    )


def test_importance_sampling_of_a_beta_law():
    target, wide = (
        distributions.Beta(f64(4), f64(4)),
        distributions.Uniform(f64([-0.5] * 4000), 1.5),
    )
    sample = tfl.importance_sample(target, wide, 50, generator=seeded())
    within_error(sample.expectation(torch.square, self_normalised=False), 5 / 18)
    within_error(sample.log_normaliser.exp(), 1.0)
    many = tfl.importance_sample(
        lambda x: 3 * (x * (1 - x)).log(), distributions.Uniform(f64(0), 1.0), 200_000
    )
    close(many.expectation(torch.square), 5 / 18, 2e-3)
    close(many.log_normaliser, -math.log(140), 2e-3)
    close(many.ess / 200_000, 12012 / 140**2, 3e-3)
    close(tfl.importance_sample(target, wide, 50, generator=seeded()).samples, sample.samples, 0)


def test_a_proposal_that_misses_the_target_is_refused():
    with pytest.raises(ValueError, match="covers the target"):
        tfl.importance_sample(distributions.Beta(4.0, 4.0), distributions.Uniform(2.0, 3.0), 10)
