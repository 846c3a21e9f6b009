"""One step of any filter. Missing data, padding and divergence are handled here alone."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.engine.data import Data, Frame, observation_step
from torchfilter.engine.plan import Plan
from torchfilter.engine.recursion import Recursion
from torchfilter.engine.result import BELIEF, HELD, collect
from torchfilter.engine.state import Belief, FilterState
from torchfilter.models.noise import Noise
from torchfilter.models.step import Step
from torchfilter.ops.rows import pick_fields

_CORRECTION_STREAM = 2**20


class Call(NamedTuple):
    """A filter and its checked arguments. The state after `state_at` steps is the one returned."""

    f: Recursion
    plan: Plan
    state: FilterState
    data: Data
    state_at: int | None = None


def make_steps(
    f: Recursion, plan: Plan, frame: Frame, noise: Noise | None = None
) -> tuple[list[Step], Step | None]:
    """The substeps of the signal, and the step of the observation."""
    if noise is None and frame.keys is not None:
        noise = Noise(frame.keys[None])
    moves = []
    if plan.signal is not None:
        moves = plan.signal.steps(f.prepare_signal, frame.tick, history=frame.history, noise=noise)
    if plan.observation is None:
        return moves, None
    later = None if noise is None else noise.branch(_CORRECTION_STREAM)
    return moves, observation_step(plan.observation, f.prepare_observation, frame, later)


def take_step(
    f: Recursion, plan: Plan, belief: Belief, frame: Frame, noise: Noise | None = None
) -> tuple[Belief, tuple[Tensor, ...]]:
    """Predict, correct, and undo whatever a row should not have done. Gives `Record.columns`."""
    moves, step = make_steps(f, plan, frame, noise)
    if step is None:
        predicted = corrected = f.predict_interval(belief, moves)
        log_likelihood = torch.zeros_like(frame.y[:, 0, 0])
    else:
        y = frame.y.to(step.dt.dtype)
        predicted, corrected, log_likelihood = f.advance(belief, y, moves, step, plan.period)
        blind = ~frame.observed[:, 0].any(-1)
        log_likelihood = torch.where(blind, 0.0, log_likelihood)
        corrected = pick_fields(blind | (log_likelihood == -math.inf), predicted, corrected)
    diverged = held = ~(corrected.is_sound() & (log_likelihood < math.inf))
    if frame.active is not None:
        diverged, held = diverged & frame.active, diverged | ~frame.active
    if any(isinstance(what, str) and what.startswith("predicted") for _, what in plan.keep):
        predicted = pick_fields(held, belief, predicted)
    belief = pick_fields(held, belief, corrected)
    mean, variance, *kept = summarise(f, plan, belief, predicted, held)
    log_likelihood = torch.where(diverged, -math.inf, log_likelihood)
    return belief, (mean, variance, log_likelihood, diverged, *kept)


def summarise(
    f: Recursion, plan: Plan, belief: Belief, predicted: Belief, held: Tensor
) -> list[Tensor]:
    """The mean, the variance and what `keep` asked for, at one step."""
    view = f.view(belief)
    found = [*view.summarise(plan.period)]
    for name, what in plan.keep:
        if name.startswith(BELIEF):
            found.append(held if name == HELD else getattr(belief, name.removeprefix(BELIEF)))
        else:
            found.append(collect(what, view, lambda: f.view(predicted), plan.period))
    return found
