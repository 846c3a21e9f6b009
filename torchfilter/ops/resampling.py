"""Resamplers: from weights `[B, N]` and uniform draws in [0, 1) to ancestor indices `[B, N]`.

Weights are summed as integers. That sum is exact in any order, so on every device the
cumulative weights never fall, end at exactly N, and give a particle of zero weight no room.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.ops import ensemble, logspace


def _cumulative(weights: Tensor, total: int | Tensor) -> Tensor:
    """Cumulative weights in float64, scaled to end at `total`. No weight may exceed 1."""
    units = 2.0 ** min(52, 62 - weights.shape[-1].bit_length())
    sums = (
        (torch.where(weights > 0, weights.detach(), 0.0).clamp_max(1) * units)
        .long()
        .cumsum(-1)
        .double()
    )
    return sums / sums[:, -1:].clamp_min(1) * total


def _from_offspring(ends: Tensor) -> Tensor:
    """Ancestors, given how many offspring the particles up to each one have in all."""
    batch, count = ends.shape
    ones = ends.new_ones((), dtype=torch.int32).expand_as(ends)
    marks = ones.new_zeros(batch, count + 1).scatter_add(1, ends, ones)
    return marks[:, :count].cumsum(-1, dtype=torch.int32).clamp_max(count - 1)


def systematic(weights: Tensor, uniform: Tensor) -> Tensor:
    """Evenly spaced points, shifted by one draw `[B, 1]`. Linear in N."""
    edges = _cumulative(weights, weights.shape[-1])
    whole = edges.floor()
    return _from_offspring(whole.long() + (edges - whole > uniform))


def stratified(weights: Tensor, uniform: Tensor) -> Tensor:
    """One point in each of N equal strata, from draws `[B, N]`. Linear in N."""
    edges = _cumulative(weights, weights.shape[-1])
    whole = edges.long()
    draws = uniform.gather(1, whole.clamp_max(weights.shape[-1] - 1))
    return _from_offspring(whole + (edges - whole > draws))


def multinomial(weights: Tensor, uniform: Tensor) -> Tensor:
    """Independent draws, one for each entry of `uniform` `[B, M]`."""
    found = torch.searchsorted(_cumulative(weights, 1), uniform.double().contiguous(), right=True)
    return found.clamp_max(weights.shape[-1] - 1)


def residual(weights: Tensor, uniform: Tensor) -> Tensor:
    """The whole part of each expected count for sure, and the rest by draws `[B, N]`."""
    count = weights.shape[-1]
    exact = weights.detach().double()
    expected = (exact / exact.sum(-1, keepdim=True) * count).nan_to_num(0.0)
    ends = expected.long().cumsum(-1).clamp_max(count)
    sure = torch.arange(count, device=weights.device) < ends[:, -1:]
    return torch.where(sure, _from_offspring(ends), multinomial(expected.frac(), uniform))


def transport(x: Tensor, weights: Tensor, regularisation: float, iterations: int = 30) -> Tensor:
    """Equally weighted particles from the entropic transport plan, by Sinkhorn's iterations.

    The cost is the squared distance in standard deviations, averaged over the axes.
    """
    points, w = x.double(), weights.double()[..., None]
    deviation = points - points.mean(1, keepdim=True)
    z = deviation * (ensemble.precision(deviation) / (x.shape[-1] * regularisation)).sqrt()
    square = z.square().sum(-1, keepdim=True)
    kernel = logspace.at_least(2 * z @ z.mT - square - square.mT, -100.0).exp()
    source = w
    for _ in range(iterations):
        source = w / (kernel @ (1 / (kernel @ source)))
    return (kernel @ (source * points) / (kernel @ source)).to(x.dtype)


class Resampler(NamedTuple):
    """A resampling function, and whether it takes one draw a row or one a particle."""

    ancestors: Callable[[Tensor, Tensor], Tensor]
    single_draw: bool = False


RESAMPLERS = {
    "systematic": Resampler(systematic, single_draw=True),
    "stratified": Resampler(stratified),
    "multinomial": Resampler(multinomial),
    "residual": Resampler(residual),
}
