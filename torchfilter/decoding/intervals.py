"""Intervals from marginals on a grid."""

import torch
from torch import Tensor

from torchfilter.decoding.space import CELLS, Space
from torchfilter.ops import moments, sums

LEVEL = 0.9


def quantiles(space: Space, marginals: Tensor, mean: Tensor, levels: list[float]) -> Tensor:
    """Scaled quantiles `[..., axes, len(levels)]`. An angle is unrolled around its `mean`."""
    first = torch.zeros_like(mean)
    if space.angles:
        start = torch.where(space.angular, space.cells(mean) - CELLS // 2, 0)
        order = (start[..., None] + torch.arange(CELLS, device=mean.device)) % CELLS
        marginals = marginals.gather(-1, order)
        first = start.to(mean)
    # Summed in float32, a quantile in a thin stretch would depend on how the call was cut up.
    cumulative = sums.cumulative(marginals.double())
    wanted = torch.stack([level * cumulative[..., -1] for level in levels], dim=-1)
    cell = torch.searchsorted(cumulative, wanted).clamp_max(CELLS - 1)
    beyond = (cumulative.gather(-1, cell) - wanted) / marginals.gather(-1, cell)
    return space.low[:, None] + space.cell[:, None] * (
        first[..., None] + cell + 1 - beyond.to(mean)
    )


def central(space: Space, marginals: Tensor, mean: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The median, and the ends of the central interval, which is made to hold the mean."""
    levels = [0.5, (1 - LEVEL) / 2, (1 + LEVEL) / 2]
    median, lower, upper = quantiles(space, marginals, mean, levels).unbind(-1)
    return moments.wrap(median, space.period), lower.minimum(mean), upper.maximum(mean)
