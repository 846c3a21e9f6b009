"""A log-likelihood's values and slopes at the points of a cloud, found in one of three ways."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfilter.ops import derivatives, gaussian, logspace

# log p(y | x) `[C, n]` at points `[C, n, d]` in white coordinates.
LogLikelihood = Callable[[Tensor], Tensor]
# Its values `[C, M]` and slopes `[C, M, d]` at white points `[C, M, d]`.
Slopes = Callable[[LogLikelihood, Tensor], tuple[Tensor, Tensor]]

# Up to this size, differences cost no more than autograd, and they ask nothing of the function.
FEW_DIMENSIONS = 3
_STEP = 0.05  # In standard deviations of the cloud: short, yet far above float32's rounding.


def is_possible(values: Tensor) -> Tensor:
    """False for a probability of 0, for its stand-in `LOG_ZERO`, and for NaN."""
    return values > logspace.LOG_ZERO * 1e-10


def by_autograd(log_likelihood: LogLikelihood, white: Tensor) -> tuple[Tensor, Tensor]:
    """One backward pass. Training through it takes second derivatives."""
    values, pull_back = derivatives.vjp(log_likelihood, white)
    (slopes,) = pull_back(is_possible(values).to(values.dtype))
    return values, torch.where(slopes.isfinite(), slopes, 0.0)


def by_differences(log_likelihood: LogLikelihood, white: Tensor) -> tuple[Tensor, Tensor]:
    """d + 1 values for each point. It is exact for a quadratic."""
    members, size = white.shape[1:]
    steps = _STEP * gaussian.identity(size + 1, white)[:, 1:]
    points = (white[:, :, None] + steps).flatten(1, 2)
    table = log_likelihood(points).unflatten(1, (members, size + 1))
    here = table[..., :1]
    ahead = table[..., 1:]
    both = is_possible(here) & is_possible(ahead)
    forward = (torch.where(both, ahead, 0.0) - torch.where(both, here, 0.0)) / _STEP
    # A forward difference is the slope half a step ahead. The mean curvature takes it back.
    curvature = (white * forward).mean(1, keepdim=True)
    return here[..., 0], forward - curvature * (_STEP / 2)


def by_regression(log_likelihood: LogLikelihood, white: Tensor) -> tuple[Tensor, Tensor]:
    """The slopes of the parabola that fits the values best, for d = 1.

    It serves localisation, where an entry's likelihood also varies with the entries near it.
    """
    values = log_likelihood(white)
    known = worst_for_impossible(values)[..., None]
    known = known - known.mean(1, keepdim=True)
    skewness = white.pow(3).mean(1, keepdim=True)
    bend = white.square() - skewness * white - 1  # The part of z² that 1 and z cannot fit.
    linear = (known * white).mean(1, keepdim=True)
    bend_size = bend.square().mean(1, keepdim=True) + 1e-6
    quadratic = (known * bend).mean(1, keepdim=True) / bend_size
    return values, linear + quadratic * (2 * white - skewness)


def worst_for_impossible(values: Tensor) -> Tensor:
    """`values` `[C, M]`, with those of impossible points finite, but well below all the others."""
    possible = is_possible(values)
    lowest = torch.where(possible, values.detach(), torch.inf).amin(1, keepdim=True)
    return torch.where(possible, values, lowest.nan_to_num(posinf=0.0) - 30)


@torch.no_grad()
def autograd_obstacle(log_likelihood: LogLikelihood, white: Tensor) -> str | None:
    """Why torch cannot differentiate the log-likelihood twice, or None if it can."""

    def summed_slopes(points: Tensor) -> Tensor:
        return derivatives.gradient(log_likelihood, points).sum(-1)

    try:
        derivatives.gradient(summed_slopes, white)
    except RuntimeError as error:
        return str(error).splitlines()[0]
    return None
