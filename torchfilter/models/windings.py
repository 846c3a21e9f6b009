"""Following the angles that a function returns, continuously, across a wide cloud of states.

A function may wrap its angles or not. Either way, a turn of a state's angle adds a whole number of
turns to each. Those winding numbers show where each value lies on the line, which a regression
needs: wrapping the values alone would fold the tails of a wide belief onto the wrong side.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfilter.ops import moments

_PROBE = 1 / 8  # In turns. It resolves winding numbers up to 3.


def unwrapped(
    fn: Callable[[Tensor], Tensor],
    x: Tensor,
    values: Tensor,
    state_period: Tensor | None,
    value_period: Tensor | None,
) -> Tensor:
    """The `values` `[B, N, L]` of `fn` at the unrolled states `x`, with whole turns added.

    `value_period` may stop at the last channel that is an angle.
    """
    if value_period is None:
        return values
    spare = values.shape[-1] - len(value_period)
    if spare < 0:
        return values  # The first residual says which index is wrong.
    period = torch.nn.functional.pad(value_period, (0, spare)).to(values.dtype)
    rest = values.detach()
    if state_period is not None:
        rest = rest - _trend(fn, x.detach(), state_period.to(x.dtype), period)
    middle = moments.weighted_mean(rest, torch.ones_like(rest[..., 0]), period)[:, None]
    turns = torch.round((rest - middle) / torch.where(period > 0, period, 1.0))
    return values - period * turns


def _trend(
    fn: Callable[[Tensor], Tensor], x: Tensor, state_period: Tensor, period: Tensor
) -> Tensor:
    """What the windings add to the values, from the middle of the cloud to each state."""
    middle = x.mean(1, keepdim=True)
    probed = fn(torch.cat([middle, middle + _PROBE * torch.diag(state_period)], dim=1)).detach()
    change = moments.wrap(probed[:, 1:] - probed[:, :1], period)
    windings = torch.round(change / (_PROBE * torch.where(period > 0, period, 1.0)))  # [B, D, L]
    turns = (x - middle) / torch.where(state_period > 0, state_period, 1.0)
    return (turns.to(period.dtype) @ windings) * period
