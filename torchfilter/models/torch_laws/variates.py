"""Draws from laws that have no quantile function, made of given uniform and normal ones.

A rejection sampler gets a fixed number of tries, on the last axis of its noise. All of them fail
less than once in a million draws, and the result is then the law's mode.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchfilter.ops import random
from torchfilter.ops.rows import surely_none

GAMMA_TRIES, VON_MISES_TRIES, COUNT_TRIES = 5, 14, 18
# Counts with a mean up to this are found by inverting the distribution function.
_FEW = 6.0


def _first(accepted: Tensor, candidates: Tensor, otherwise: Tensor) -> Tensor:
    for k in reversed(range(accepted.shape[-1])):
        otherwise = torch.where(accepted[..., k], candidates[..., k], otherwise)
    return otherwise


def student(freedom: Tensor, radius: Tensor, turn: Tensor) -> Tensor:
    """Student's t by Bailey's polar method, from two uniform draws. It has a derivative in all."""
    return (freedom * torch.expm1(-2 / freedom * radius.log())).sqrt() * (2 * math.pi * turn).cos()


def log_gamma(shape: Tensor, normal: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
    """The log of a Gamma(shape, 1) draw, and the log-density of the normal draw that it accepted.

    Marsaglia and Tsang's method gives Gamma(shape + 1), and the last of `uniform`, which has one
    more than the tries, lowers it. The gradient is that of the draw plus the score of the density.
    """
    d = shape.double() + 2 / 3
    slope = (9 * d).rsqrt()
    z = normal.double()
    base = 1 + slope.detach()[..., None] * z
    bound = z.square() / 2 + d.detach()[..., None] * (1 - base**3 + 3 * base.relu().log())
    z = _first(uniform[..., :-1].log() < bound, z, torch.zeros_like(d))
    log_base = torch.log1p(slope * z)
    value = d.log() + 3 * log_base
    density = (d - 2 / 3) * value - value.exp() - torch.lgamma(d + 1 / 3)
    density = density + d.log() / 2 + 2 * log_base
    return value.to(shape.dtype) + uniform[..., -1].log() / shape, density.to(shape.dtype)


def von_mises(concentration: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Angles around 0, by Best and Fisher's method, from two uniform draws a try."""
    kappa = concentration.detach().double().clamp_min(1e-12)[..., None]
    r = (1 + (1 + 4 * kappa.square()).sqrt()) / (2 * kappa)
    turn = math.pi * (2 * first.double() - 1)
    cosine = ((1 + r * turn.cos()) / (r + turn.cos())).clamp(-1, 1)
    c = kappa * (r - cosine)
    accepted = (c / second).log() + 1 >= c
    angles = turn.sign() * cosine.acos()
    return _first(accepted, angles, torch.zeros_like(angles[..., 0])).to(concentration.dtype)


def _ratio_of_uniforms(
    mean: Tensor,
    variance: Tensor,
    mode: Tensor,
    log_mass: Callable[[Tensor], Tensor],
    uniform: Tensor,
) -> Tensor:
    """Stadlober's method for counts. The moments have a last axis of 1, and `uniform` 2 a try."""
    u, v = uniform.double().chunk(2, -1)
    width = (2 / math.e * (variance + 0.5)).sqrt() + (1.5 - math.sqrt(3 / math.e))
    counts = (mean + 0.5 + width * (2 * v - 1) / u).floor()
    accepted = (counts >= 0) & (2 * u.log() <= log_mass(counts) - log_mass(mode))
    return _first(accepted, counts, mode[..., 0])


def poisson(mean: Tensor, uniform: Tensor) -> Tensor:
    """Poisson counts, from 2 × `COUNT_TRIES` uniform draws each."""
    rate = mean.detach().double()
    counts = random.poisson(rate.clamp_max(_FEW), uniform[..., 0])
    many = rate > _FEW
    if not surely_none(many):
        m = rate[..., None]
        found = _ratio_of_uniforms(
            m, m, m.floor(), lambda k: k * m.log() - torch.lgamma(k + 1), uniform
        )
        counts = torch.where(many, found, counts)
    return counts.to(mean.dtype)


def binomial(trials: Tensor, probs: Tensor, uniform: Tensor) -> Tensor:
    """Binomial counts, from 2 × `COUNT_TRIES` uniform draws each."""
    total = trials.detach().double()
    chance = probs.detach().double()
    rare = torch.minimum(chance, 1 - chance)
    many = total * rare > _FEW
    odds = rare / (1 - rare)
    term = below = torch.exp(total * torch.log1p(-rare))
    counts = torch.zeros_like(below)
    for k in range(1, 25):
        beyond = (uniform[..., 0] > below) & ~many & (total >= k)
        if surely_none(beyond):
            break
        counts = counts + beyond
        term = term * odds * (total - k + 1) / k
        below = below + term
    if not surely_none(many):
        n = total[..., None]
        p = rare[..., None]

        def log_mass(k: Tensor) -> Tensor:  # Beyond n, lgamma is infinite.
            return k * odds[..., None].log() - torch.lgamma(k + 1) - torch.lgamma(n - k + 1)

        mode = ((n + 1) * p).floor()
        found = _ratio_of_uniforms(n * p, n * p * (1 - p), mode, log_mass, uniform)
        counts = torch.where(many, found, counts)
    counts = torch.where(chance > 0.5, total - counts, counts)
    return torch.where((rare >= 0) & (total >= 0), counts, math.nan).to(probs.dtype)
