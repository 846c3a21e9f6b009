"""The checked data of a call, and their chunks with time first."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.models import timeline
from torchfilter.models.state_space import StateSpaceModel


class Data(NamedTuple):
    """A batch of sequences. Every tensor is `[B, T, ...]`, except a `dt` that is one number."""

    y: Tensor
    dt: Tensor
    inputs: Tensor | None
    active: Tensor | None  # None if no row is padded.
    keys: Tensor | None = None  # None for a filter that draws nothing.
    skipped: Tensor | None = None  # Steps whose data count only as history.


class Frame(NamedTuple):
    """What one step needs, or several steps if each tensor has a leading time axis."""

    tick: timeline.Tick
    y: Tensor  # [B, 1, L], with 0 where it is missing
    observed: Tensor  # [B, 1, L]
    history: Tensor | None  # [B, 1, H, L]
    active: Tensor | None  # [B]
    keys: Tensor | None  # [B]


def window(data: Data, start: int, stop: int) -> Data:
    return Data(*[x if x is None or not x.ndim else x[:, start:stop] for x in data])  # type: ignore[arg-type]


def make_frames(
    model: StateSpaceModel, data: Data, time: Tensor, history: Tensor | None
) -> tuple[Frame, Tensor, Tensor | None]:
    """The frames of `data`, and the clock and history that follow them."""
    batch, steps, channels = data.y.shape
    tick, time = timeline.ticks(time, steps, data.dt, data.inputs, data.active, model.continuous)
    y, observed = model.observation.fill(data.y, data.dt[..., None])
    past = None
    if depth := model.history:
        history = y.new_zeros(batch, depth, channels) if history is None else history
        record = torch.cat([history.expand(-1, -1, channels), y], dim=1)
        past = record.unfold(1, depth, 1)[:, :steps].permute(1, 0, 3, 2).unsqueeze(2)
        taken = steps if data.active is None else data.active.sum(1, keepdim=True)
        latest = (torch.arange(depth, device=y.device) + taken).expand(batch, depth)
        history = record.gather(1, latest[..., None].expand(-1, -1, channels))
    if data.skipped is not None:
        observed = observed & ~data.skipped[..., None]
        y = torch.where(observed, y, 0.0)
    y, observed = (x.transpose(0, 1).unsqueeze(2) for x in (y, observed))
    active, keys = (None if x is None else x.T for x in (data.active, data.keys))
    return Frame(tick, y, observed, past, active, keys), time, history
