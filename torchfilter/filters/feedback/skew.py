"""What a skewed prediction adds to Kalman's update, which knows only its mean and covariance.

A chaotic signal with little noise stretches and folds the cloud, and its particles then say more
than their moments do. Where their skewness is far beyond chance, the update's moments are mixed
with the importance-weighted ones (Tödter and Ahrens, 2015), by as much as the weights can be
trusted. The cloud is then laid out afresh on even points, so that the next fold starts from a
Gaussian. A cloud that stays Gaussian keeps Kalman's update exactly.
"""

import math

import torch
from torch import Tensor

from torchfilter.filters.feedback.cloud import Cloud, Moved
from torchfilter.ops import logspace, rows

# With fewer particles, skewness seldom shows. In more dimensions, the weights are too thin.
_FEWEST_PARTICLES, _MOST_DIMENSIONS = 48, 4
# The weights count for nothing up to so many effective particles, and for half at three times that.
# Chosen on Lorenz-63 with one or three sensors, and variances from 0.01 to 20.
_FEW_EFFECTIVE = 4.0


def can_show(members: int, size: int) -> bool:
    return members >= _FEWEST_PARTICLES and size <= _MOST_DIMENSIONS


def significance(white: Tensor) -> Tensor:
    """From 0 for any skewness that chance could give, to 1 for twice as much, `[C, 1, 1]`.

    For a Gaussian, Mardia's (1970) statistic M Σ mean(z_i z_j z_k)² / 6 tends to a χ² law.
    """
    members, size = white.shape[1:]
    products = (white[..., None] * white[..., None, :]).flatten(2)
    third_moments = white.mT @ products / members
    statistic = members * third_moments.square().sum((1, 2), keepdim=True) / 6
    freedom = size * (size + 1) * (size + 2) / 6
    by_chance = freedom + 8 * math.sqrt(2 * freedom) + 40
    return (statistic / by_chance - 1).clamp(0, 1)


def refined(
    kalman: Moved, predicted: Cloud, skewed: Tensor, log_weights: Tensor, even_points: Tensor
) -> Moved:
    """The update for a `predicted` cloud with that `significance`, and its particles' weights."""
    log_weights, log_sum = logspace.normalise(log_weights)
    weights = logspace.exp(log_weights)[..., None]
    effective = 1 / weights.square().sum(1, keepdim=True)
    share = skewed * (effective - _FEW_EFFECTIVE).relu() / (effective + _FEW_EFFECTIVE)

    weighted_mean = weights.mT @ predicted.particles
    deviation = predicted.particles - weighted_mean
    weighted_cov = (weights * deviation).mT @ deviation
    gaussian = Cloud.of(kalman.particles)
    gap = weighted_mean - gaussian.mean
    cov = torch.lerp(gaussian.cov, weighted_cov, share) + share * (1 - share) * gap.mT * gap
    white = even_points.to(cov.dtype).expand(len(cov), -1, -1)
    mixed = Cloud.with_moments(white, gaussian.mean + share * gap, cov)

    weighted_evidence = log_sum - math.log(weights.shape[1])
    evidence = torch.lerp(kalman.log_likelihood, weighted_evidence, share[:, 0, 0])
    return Moved(rows.pick(skewed[:, 0, 0] > 0, mixed.particles, kalman.particles), evidence)
