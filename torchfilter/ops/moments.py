"""Means, deviations and covariances that honour angles.

`period` is `[D]`, with 0 on the axes that are not angles, or None if there are none.
"""

import math

import torch
from torch import Tensor

from torchfilter.ops.rows import may_overwrite


def wrap(x: Tensor, period: Tensor | None) -> Tensor:
    """Bring every angle into [-period / 2, period / 2]."""
    if period is None:
        return x
    return x - period * torch.round(x.detach() / torch.where(period > 0, period, 1.0))


def weighted_mean(x: Tensor, weights: Tensor, period: Tensor | None) -> Tensor:
    """The mean `[B, D]` of points `[B, N, D]` under weights `[B, N]`; circular for angles."""
    w = weights[..., None]
    mean = (w * x).sum(-2)
    if period is None:
        return mean
    angular = period > 0
    radians = 2 * math.pi / torch.where(angular, period, 1.0)
    sine = (w * torch.sin(x * radians)).sum(-2)
    cosine = (w * torch.cos(x * radians)).sum(-2)
    # Points spread evenly round the circle have no direction, and atan2 no gradient there.
    cosine = torch.where(sine.square() + cosine.square() > 1e-30, cosine, 1.0)
    return torch.where(angular, torch.atan2(sine, cosine) / radians, mean)


def weighted_moments(x: Tensor, weights: Tensor, period: Tensor | None) -> tuple[Tensor, Tensor]:
    """The mean and the variance, `[B, D]` each."""
    mean = weighted_mean(x, weights, period)
    gap = wrap(x - mean[:, None], period)
    w = weights[..., None]
    return mean, (gap.mul_(gap).mul_(w) if may_overwrite() else w * gap.square()).sum(-2)


def weighted_covariance(x: Tensor, weights: Tensor, period: Tensor | None) -> Tensor:
    deviation = wrap(x - weighted_mean(x, weights, period)[:, None], period)
    return (weights[..., None] * deviation).mT @ deviation


def centre(x: Tensor, period: Tensor | None) -> tuple[Tensor, Tensor]:
    """The mean `[B, 1, D]` of equally weighted points, and their deviations from it."""
    if period is None:
        mean = x.mean(1, keepdim=True)
        return mean, x - mean
    anchor = weighted_mean(x, torch.full_like(x[..., 0], 1 / x.shape[1]), period)[:, None]
    offset, deviation = centre(wrap(x - anchor, period), None)
    return anchor + offset, deviation


def histogram(
    x: Tensor, weights: Tensor, low: Tensor | float, high: Tensor | float, bins: int
) -> Tensor:
    """The weight `[..., bins]` of points `[..., N]` in equal bins. The end bins take all beyond."""
    cell, weights = torch.broadcast_tensors(
        ((x - low) / (high - low) * bins).long().clamp(0, bins - 1), weights
    )
    return weights.new_zeros(*cell.shape[:-1], bins).scatter_add(-1, cell, weights)
