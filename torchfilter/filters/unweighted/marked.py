"""How the feedback particle filter takes in marked events: by a flow from prior to posterior."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchfilter.filters.unweighted import affine, events
from torchfilter.filters.unweighted.gains import Gain
from torchfilter.models.marked import MarkedObservation
from torchfilter.models.step import Step
from torchfilter.ops import logspace, moments, rows
from torchfilter.ops.factors import factorise
from torchfilter.ops.gaussian import Ridge

# A stage's weights keep this share of the particles, if one of so many shares of its length does.
_KEPT, _SHARES = 0.3, 12


def move(
    observation: MarkedObservation, x: Tensor, y: Tensor, step: Step, gain: Gain | None, steps: int
) -> tuple[Tensor, Tensor]:
    """The particles and the log-likelihood: along the `gain`, or else by affine stages."""

    def score(points: Tensor) -> Tensor:
        return logspace.at_least(observation.log_prob(points, y, step), logspace.LOG_ZERO)

    if gain is None:
        x, log_likelihood = _in_stages(x, score, steps)
    else:
        log_likelihood = logspace.logsumexp(score(x)) - math.log(x.shape[1])
        x = events.follow(x, lambda points: score(points)[..., None], gain, steps)
    return x, torch.threshold(log_likelihood, logspace.LOG_ZERO / 2, -math.inf)


def _in_stages(x: Tensor, score: Callable[[Tensor], Tensor], stages: int) -> tuple[Tensor, Tensor]:
    """X ← m + K^½ P^-½ (X - m0), where m and K are the moments under the weights p(y | X)^s.

    The powers s add up to 1. A mark that either of two units may have made gives a likelihood with
    two modes, on which the Newton steps that serve counts can throw the cloud far off.
    """
    ridge, left = Ridge.of(x.shape[-1], x), torch.ones_like(x[:, :1, 0])
    total = torch.zeros_like(left[:, 0])
    for index in range(stages):
        scores = score(x)
        power = left if index == stages - 1 else _power(scores.detach(), left)
        log_weights, log_sum = logspace.normalise(power * scores)
        weights = logspace.exp(log_weights)[..., None]
        mean, deviation = moments.centre(x, None)
        factors, z = affine.whiten(deviation, ridge)
        centre = weights.mT @ z
        narrowed = factorise(ridge.added(((z - centre) * weights).mT @ (z - centre)), ridge.eye)
        moved = mean + (centre + z @ narrowed.lower.mT) @ factors.lower.mT
        x, total = rows.pick(left[:, 0] > 0, moved, x), total + log_sum - math.log(x.shape[1])
        if rows.surely_none((left := left - power) > 0):
            break
    return x, total


def _power(scores: Tensor, left: Tensor) -> Tensor:
    """The most of what is `left` `[B, 1]` that does not thin the weights out."""
    powers = left * 0.6 ** torch.arange(_SHARES, dtype=left.dtype, device=left.device)
    log_weights, _ = logspace.normalise(powers[..., None] * scores[:, None])
    fine = ~logspace.is_thin(log_weights, _KEPT * scores.shape[1])
    return torch.maximum((powers * fine).amax(1, keepdim=True), powers[:, -1:])
