"""Smooth functions and densities built from kernels."""

import math

import torch
from torch import Tensor

from torchfilter.ops import logspace, moments

# The background weighs as much as a centre four widths away.
_BACKGROUND = -8.0
# What `heights` gives at a kernel's own centre.
PEAK = math.exp(-_BACKGROUND)


def heights(x: Tensor, centres: Tensor, log_width: Tensor, period: Tensor | None) -> Tensor:
    """The height `[..., M + 1]` of each Gaussian kernel at `x`, over that of a background (last).

    Angles have von Mises kernels of the same curvature. Squares are expanded, so that all
    distances are one matrix product and `[..., M, D]` is never formed.
    """
    precision = torch.exp(-2 * log_width)
    origin = centres.mean(0)
    x = x - origin
    centres = centres - origin
    first = x
    second = x.square()
    linear = precision * centres
    quadratic = -precision / 2
    constant = -precision * centres.square() / 2
    if period is not None:
        angular = period > 0
        radians = 2 * math.pi / torch.where(angular, period, 1.0)
        sharpness = precision / radians.square()
        first = torch.where(angular, torch.sin(x * radians), first)
        second = torch.where(angular, torch.cos(x * radians), second)
        linear = torch.where(angular, sharpness * torch.sin(centres * radians), linear)
        quadratic = torch.where(angular, sharpness * torch.cos(centres * radians), quadratic)
        constant = torch.where(angular, -sharpness, constant)
    table = torch.cat([linear, quadratic, constant.sum(-1, keepdim=True) - _BACKGROUND], dim=-1)
    features = torch.cat([first, second, torch.ones_like(x[..., :1])], dim=-1)
    logits = features @ torch.nn.functional.pad(table, (0, 0, 0, 1)).T
    # In place and unseen by autograd, the floor saves no copy. Its gradient is e^-30 for 0.
    with torch.no_grad():
        logits.clamp_min_(-30.0)
    return logits.exp_()


def average(weights: Tensor, values: Tensor) -> Tensor:
    """The mean of the rows of `values` `[M, L]` under `weights` `[..., M]` of any sum."""
    sums = weights @ torch.nn.functional.pad(values, (0, 1), value=1.0)
    return sums[..., :-1] / sums[..., -1:]


def mixture_log_density(
    target: Tensor,
    points: Tensor,
    log_weights: Tensor,
    width: Tensor,
    period: Tensor | None,
    known: Tensor | None = None,
) -> Tensor:
    """The log-density at `target` `[..., D]` of kernels on weighted `points` `[..., N, D]`.

    The kernels are Student's t with 3 degrees of freedom and scale `width`, `[D]` or
    `[..., 1, D]`. Their heavy tails keep a few lost steps from taking over a loss. The density is
    marginal over the entries of `target` that are not `known`.
    """
    counted = (torch.ones_like(target) if known is None else known.to(target.dtype))[..., None, :]
    size = counted.sum(-1)
    freedom = 3
    gaps = moments.wrap(target[..., None, :] - points, period) * counted
    distance = (gaps / width).square().sum(-1)
    power = (freedom + size) / 2
    constant = power.lgamma() - math.lgamma(freedom / 2) - size / 2 * math.log(freedom * math.pi)
    log_kernel = (
        constant - (width.log() * counted).sum(-1) - power * torch.log1p(distance / freedom)
    )
    return logspace.logsumexp(log_weights + log_kernel)
