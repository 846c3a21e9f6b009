"""The arguments of a call: checked once, then cut into chunks with time first."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfilter.engine.state import FilterState
from torchfilter.models import timeline
from torchfilter.models.component import Values
from torchfilter.models.noise import Noise
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.ops import checks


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


def as_exact(values: Values) -> Tensor:
    """A tensor. Python's numbers are not rounded to float32 on their way to a float64 model."""
    return torch.as_tensor(
        values, dtype=torch.float64 if isinstance(values, (list, tuple)) else None
    )


def add_batch_axis(y: Values, inputs: Values | None) -> tuple[Tensor, Values | None, bool]:
    """Treat `[T, L]` as a batch of one, and say whether it was."""
    y = as_exact(y)
    if y.ndim != 2:
        return y, inputs, False
    return y[None], None if inputs is None else torch.as_tensor(inputs)[None], True


def read_data(
    model: StateSpaceModel,
    y: Tensor,
    dt: Values | None,
    inputs: Values | None,
    lengths: Values | None,
    validate: bool,
) -> Data:
    """Bring the arguments into one form, and overwrite their padding with harmless values."""
    like = model.anchor
    if y.ndim != 3 or 0 in (y.shape[0], y.shape[2]):
        raise checks.shape_error("y", y, "[B, T, L] or [T, L], with B and L at least 1")
    if y.is_complex():
        raise ValueError(f"y has dtype {y.dtype}; expected real numbers")
    batch, steps = y.shape[:2]
    y = y.to(like)
    intervals = timeline.read_dt(dt, batch, steps, model.continuous, like.device)
    controls = timeline.read_inputs(inputs, batch, steps, like)
    active = None
    if lengths is not None:
        counts = read_lengths(lengths, batch, steps, validate).to(like.device)
        active = torch.arange(steps, device=like.device) < counts[:, None]
        y = torch.where(active[..., None], y, torch.nan)
        intervals = repeat_last(intervals, active) if intervals.ndim else intervals
        controls = None if controls is None else repeat_last(controls, active)
    if validate:
        model.observation.check_data(y)
        checks.require_nonnegative("dt", intervals)
        if controls is not None:
            checks.require_finite("inputs", controls)
    return Data(y, intervals, controls, active)


def no_data(model: StateSpaceModel, state: FilterState | None, batch: int, steps: int) -> Tensor:
    """Observations that are all missing. Only a history cares how many channels they have."""
    history = getattr(state, "history", None)
    channels = (model.observation.channels or 1) if history is None else history.shape[-1]
    return model.anchor.new_full((batch, steps, channels), torch.nan)


def read_step(
    model: StateSpaceModel,
    held: FilterState,
    y: Values | None,
    dt: Values | None,
    inputs: Values | None,
    validate: bool,
) -> tuple[Data, bool]:
    """One online step as a sequence of length 1, and whether `y` came without a batch axis."""
    batch = len(held.time)
    y = no_data(model, held, batch, 1)[:, 0] if y is None else as_exact(y)
    inputs = None if inputs is None else torch.as_tensor(inputs)
    if single := y.ndim == 1 and batch == 1:
        y, inputs = y[None], None if inputs is None else inputs[None]
    if y.ndim != 2 or len(y) != batch:
        raise checks.shape_error("y", y, f"[{batch}, L], since the filter holds {batch} rows")
    if inputs is not None and (inputs.ndim < 2 or len(inputs) not in (1, batch)):
        raise checks.shape_error("inputs", inputs, f"[{batch}, U]")
    if not (dt is None or isinstance(dt, (int, float))):
        dt = torch.as_tensor(dt, dtype=torch.float64)
        if dt.shape not in ((), (batch,)):
            raise checks.shape_error("dt", dt, f"a number or [{batch}]")
        dt = dt[:, None] if dt.ndim else dt
    inputs = None if inputs is None else inputs[:, None]
    return read_data(model, y[:, None], dt, inputs, None, validate), single


def read_lengths(lengths: Values, batch: int, steps: int, validate: bool) -> Tensor:
    counts = torch.atleast_1d(torch.as_tensor(lengths))
    if counts.shape != (batch,):
        raise checks.shape_error("lengths", counts, f"[{batch}], one for each row of y")
    if validate:
        bad = (counts < 0) | (counts > steps) | (counts != counts.long())
        checks.forbid("lengths", counts, bad, f"a whole number from 0 to {steps}")
    return counts


def repeat_last(values: Tensor, active: Tensor) -> Tensor:
    """Pad each row with its last real step, and an empty row with the longest row's first.

    Padding is computed and then discarded. Zeros would not do: a user's function may be
    undefined there, and its NaN would reach the gradient.
    """
    batch, steps = active.shape
    counts = active.sum(1, keepdim=True)
    rows = torch.where(
        counts > 0, torch.arange(batch, device=active.device)[:, None], counts.argmax()
    )
    columns = torch.minimum(torch.arange(steps, device=active.device), (counts - 1).clamp_min(0))
    padded = values[rows, columns]
    return torch.where(active.any(), padded, torch.ones_like(padded))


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


def observation_step(
    stage: timeline.Stage, prepare: Callable[[Step], Any], frame: Frame, noise: Noise | None = None
) -> Step:
    fields = {"history": frame.history, "observed": frame.observed, "noise": noise}
    return stage.steps(prepare, frame.tick, t=frame.tick.end, **fields)[0]
