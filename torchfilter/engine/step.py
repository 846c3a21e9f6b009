"""One step of any filter. Missing data, padding and divergence are handled here alone."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.engine.call import Data, Plan
from torchfilter.engine.recursion import Recursion
from torchfilter.engine.result import BELIEF, HELD, collect
from torchfilter.engine.state import Belief
from torchfilter.models import timeline
from torchfilter.models.noise import Noise
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.ops.rows import pick_fields

_CORRECTION_STREAM = 2**20


class Frame(NamedTuple):
    """What one step needs, or several steps if each tensor has a leading time axis."""

    tick: timeline.Tick
    y: Tensor  # [B, 1, L], with 0 where it is missing
    observed: Tensor  # [B, 1, L]
    history: Tensor | None  # [B, 1, H, L]
    active: Tensor | None  # [B]
    keys: Tensor | None  # [B]


def make_frames(
    model: StateSpaceModel, data: Data, time: Tensor, history: Tensor | None
) -> tuple[Frame, Tensor, Tensor | None]:
    """The frames of `data`, and the clock and history that follow them."""
    batch, steps, channels = data.y.shape
    tick, time = timeline.ticks(time, steps, data.dt, data.inputs, data.active, model.continuous)
    y, observed = model.observation.fill(data.y, data.dt[..., None])
    past = None
    depth = model.history
    if depth:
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


class Taken(NamedTuple):
    """A step, or several as one batch. `held` marks the rows that stood still."""

    belief: Belief
    predicted: Belief
    log_likelihood: Tensor
    diverged: Tensor
    held: Tensor
    diagnostics: Tensor | None = None


def make_steps(
    f: Recursion, plan: Plan, frame: Frame, noise: Noise | None = None, complete: bool = False
) -> tuple[list[Step], Step | None]:
    """The substeps of the signal, and the step of the observation."""
    if noise is None and frame.keys is not None:
        noise = Noise(frame.keys[None])
    tick, _, observed, history, *_ = frame
    moves = []
    if plan.signal is not None:
        moves = plan.signal.steps(f.prepare_signal, tick, history, noise)
    if plan.observation is None:
        return moves, None
    noise = None if noise is None else noise.branch(_CORRECTION_STREAM)
    seen = history, noise, tick.end, observed, complete
    return moves, plan.observation.steps(f.prepare_observation, tick, *seen)[0]


def plain_step(
    f: Recursion, plan: Plan, belief: Belief, frame: Frame, noise: Noise | None, complete: bool
) -> tuple[Belief, Belief, Tensor, Tensor | None]:
    """The predicted and corrected beliefs, the log-likelihood and the diagnostics, unmasked."""
    moves, step = make_steps(f, plan, frame, noise, complete)
    if step is None:
        predicted = f.predict_interval(belief, moves)
        return predicted, predicted, torch.zeros_like(frame.y[:, 0, 0]), None
    y = frame.y.to(step.dt.dtype)
    if any(_is_diagnostic(f, what) for _, what in plan.keep):
        return f.advance_with_diagnostics(belief, y, moves, step, plan.period)
    return *f.advance(belief, y, moves, step, plan.period), None


def _is_diagnostic(f: Recursion, what: object) -> bool:
    return isinstance(what, str) and what in f.diagnostics


def masked_step(
    f: Recursion, plan: Plan, belief: Belief, frame: Frame, noise: Noise | None = None
) -> Taken:
    """Predict, correct, and undo whatever a row should not have done."""
    found = plain_step(f, plan, belief, frame, noise, False)
    predicted, corrected, log_likelihood, diagnostics = found
    if plan.observation is not None:
        blind = ~frame.observed.any((1, 2))
        log_likelihood = log_likelihood.masked_fill(blind, 0.0)
        uncorrected = blind | log_likelihood.isneginf()
        corrected = pick_fields(uncorrected, predicted, corrected)
    diverged = held = ~(corrected.is_sound() & (log_likelihood < math.inf))
    if frame.active is not None:
        diverged, held = diverged & frame.active, diverged | ~frame.active
    if keeps_predictions(plan):
        predicted = pick_fields(held, belief, predicted)
    if diagnostics is not None:
        diagnostics = diagnostics.masked_fill((uncorrected | held)[:, None], 0.0)
    corrected = pick_fields(held, belief, corrected)
    return Taken(corrected, predicted, log_likelihood, diverged, held, diagnostics)


def keeps_predictions(plan: Plan) -> bool:
    return any(isinstance(what, str) and what.startswith("predicted") for _, what in plan.keep)


def summarise(
    f: Recursion,
    plan: Plan,
    belief: Belief,
    predicted: Belief,
    held: Tensor,
    diagnostics: Tensor | None = None,
) -> list[Tensor]:
    """The mean, the variance and what `keep` asked for."""
    view = f.view(belief)
    found = [*view.summarise(plan.period)]
    for name, what in plan.keep:
        if name.startswith(BELIEF):
            found.append(held if name == HELD else getattr(belief, name.removeprefix(BELIEF)))
        elif not _is_diagnostic(f, what):
            found.append(collect(what, view, lambda: f.view(predicted), plan.period))
        elif diagnostics is None:  # The step has no correction.
            found.append(torch.zeros_like(found[0][:, 0]))
        else:
            found.append(diagnostics[:, f.diagnostics.index(what)])
    return found


def columns(f: Recursion, plan: Plan, taken: Taken) -> tuple[Tensor, ...]:
    """Those of the step's `Record`."""
    belief, predicted, log_likelihood, diverged, held, diagnostics = taken
    mean, variance, *kept = summarise(f, plan, belief, predicted, held, diagnostics)
    return mean, variance, torch.where(diverged, -math.inf, log_likelihood), diverged, *kept


def take_step(
    f: Recursion, plan: Plan, belief: Belief, frame: Frame
) -> tuple[Belief, tuple[Tensor, ...]]:
    """A whole step, as it is compiled. `unpack` makes the `columns` from its results.

    Each result costs a compiled loop a buffer, so divergence is a log-likelihood of NaN here.
    """
    taken = masked_step(f, plan, belief, frame)
    belief, predicted, log_likelihood, diverged, held, diagnostics = taken
    mean, variance, *kept = summarise(f, plan, belief, predicted, held, diagnostics)
    return belief, (mean, variance, torch.where(diverged, math.nan, log_likelihood), *kept)


def unpack(results: Sequence[Tensor]) -> tuple[Tensor, ...]:
    mean, variance, marked, *kept = results
    diverged = marked.isnan()
    return mean, variance, marked.masked_fill(diverged, -math.inf), diverged, *kept
