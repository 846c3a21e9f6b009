"""Intervals from marginals on a grid, and their calibration."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfilter.decoding.learners import Trial
from torchfilter.decoding.space import CELLS, Space
from torchfilter.ops import moments

LEVEL = 0.9
_MOST_BINS = 2000


def quantiles(space: Space, marginals: Tensor, mean: Tensor, levels: list[float]) -> Tensor:
    """Scaled quantiles `[..., axes, len(levels)]`. An angle is unrolled around its `mean`."""
    first = torch.zeros_like(mean)
    if space.angles:
        start = torch.where(space.angular, space.cells(mean) - CELLS // 2, 0)
        order = (start[..., None] + torch.arange(CELLS, device=mean.device)) % CELLS
        marginals, first = marginals.gather(-1, order), start.to(mean)
    # Summed in float32, a quantile in a thin stretch would depend on how the call was cut up.
    cumulative = marginals.double().cumsum(-1)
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


def adjust(space: Space, marginals: Tensor, calibration: Tensor) -> Tensor:
    """Raise each axis to a power and blur it by a width; `calibration` is `[2, axes]`."""
    power, width = calibration[..., None]
    logits = (marginals + 1e-20).log() * power
    sharp = (logits - logits.amax(-1, keepdim=True)).clamp_min(-40).exp()
    period = None if space.period is None else space.period[:, None]
    gaps = space.cell[:, None] * torch.arange(1 - CELLS, CELLS, device=width.device)
    kernel = (moments.wrap(gaps, period) / width).square().clamp_max(80).div(-2).exp()
    blurred = torch.einsum("...ac,adc->...ad", sharp, kernel.unfold(1, CELLS, 1)).flip(-1)
    return blurred / blurred.sum(-1, keepdim=True)


def calibrate(space: Space, trial: Trial) -> Tensor:
    """The power and the blur, `[2, axes]`, at which the intervals cover as they claim.

    The future of a recording differs from its past at least as much as its folds do from each
    other. So a posterior is sharpened only while even the worst fold is covered, and is blurred
    until the coverage halfway between that fold's and the overall one is right.
    """
    mean, marginals, truth, folds = (x[:: 1 + len(trial.truth) // _MOST_BINS] for x in trial)
    mean = space.unembed(mean)
    truth = mean + moments.wrap(truth - mean, space.period)
    members = (folds.unique()[:, None] == folds).to(mean)

    def coverage(power: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
        _, lower, upper = central(
            space, adjust(space, marginals, torch.stack([power, width])), mean
        )
        inside = ((lower <= truth) & (truth <= upper)).to(mean)
        return inside.mean(0), (members @ inside / members.sum(1, keepdim=True)).amin(0)

    one, least = torch.ones_like(space.cell), space.cell / 8
    power = _bisect(lambda power: coverage(power, least)[1] > LEVEL, one, 16 * one)
    width = _bisect(lambda width: sum(coverage(power, width)) < 2 * LEVEL, least, 2 * one)  # type: ignore[arg-type,return-value]
    return torch.stack([power, width])


def _bisect(too_low: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> Tensor:
    for _ in range(8):
        raised = too_low(middle := (low * high).sqrt())
        low, high = torch.where(raised, middle, low), torch.where(raised, high, middle)
    return (low * high).sqrt()
