"""The one time loop. Missing data, padding, failures and chunking are handled here alone."""

import functools
import itertools
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchfilter.compiler import trees
from torchfilter.engine import data as data_module
from torchfilter.engine.data import Data, Frame
from torchfilter.engine.result import BELIEF, HELD, Chunks, FilterResult, Requests, collect
from torchfilter.engine.runners import sweep as sweeps
from torchfilter.engine.state import FilterState
from torchfilter.models.noise import Noise
from torchfilter.models.step import Step
from torchfilter.models.timeline import Stage, make_stage
from torchfilter.ops import memory
from torchfilter.ops.rows import has_values, map_fields, pick, pick_fields

if TYPE_CHECKING:
    from torchfilter.engine.recursion import Recursion

# Per-step inputs are laid out for this many steps at a time, so memory does not grow with T.
CHUNK = 512
_MANY_STEPS = 64

_CORRECTION_STREAM = 2**20

# The mean, variance, log-likelihood and divergence flag of a step, then what `keep` asked for.
Record = tuple[Tensor, ...]


class Plan(NamedTuple):
    """What all the steps of a call share. A stage is None if that half of the step is left out."""

    signal: Stage | None
    observation: Stage | None
    period: Tensor | None
    keep: Requests


def make_plan(
    f: "Recursion", data: Data, keep: Requests, predict: bool = True, correct: bool = True
) -> Plan:
    model, dtype, period = f.model, f.working_dtype, f.model.period()
    dt, signal, observation = data.dt, None, None
    if predict:
        parts = f.substeps or model.substeps
        # A compiled loop must get the same kind of terms for every T.
        repeats = f._runner is not None or data.y.shape[1] >= _MANY_STEPS
        varying = model.signal.time_varying
        signal = make_stage(
            f.prepare_signal, varying, dt, period, dtype, parts, f.share_signal, repeats
        )
    if correct:
        varying = model.observation.time_varying
        observation = make_stage(f.prepare_observation, varying, dt, model.period(True), dtype)
    return Plan(signal, observation, None if period is None else period.to(dtype), keep)


def make_steps(
    f: "Recursion", plan: Plan, frame: Frame, block: tuple[Tensor, int, dict] | None = None
) -> tuple[list[Step], Step | None]:
    """The substeps of the signal, and the step of the observation."""
    noises: list[Any] = [None, None]
    if frame.keys is not None:
        keys, index, cache = block or (frame.keys[None], 0, None)
        noises = [Noise(keys, index, stream, cache) for stream in (0, _CORRECTION_STREAM)]
    moves = []
    if plan.signal is not None:
        moves = plan.signal.steps(
            f.prepare_signal, frame.tick, history=frame.history, noise=noises[0]
        )
    if plan.observation is None:
        return moves, None
    return moves, data_module.observation_step(
        plan.observation, f.prepare_observation, frame, noises[1]
    )


def take_step(
    f: "Recursion",
    plan: Plan,
    belief: Any,
    frame: Frame,
    block: tuple[Tensor, int, dict] | None = None,
) -> tuple[Any, Record]:
    """Predict, correct, and undo whatever a row should not have done."""
    moves, step = make_steps(f, plan, frame, block)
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
    view = f.view(belief)
    kept = gather(f, plan, belief, view, predicted, held)
    log_likelihood = torch.where(diverged, -math.inf, log_likelihood)
    return belief, (*view.summarise(plan.period), log_likelihood, diverged, *kept)


def gather(
    f: "Recursion", plan: Plan, belief: Any, view: Any, predicted: Any, held: Tensor
) -> list[Tensor]:
    """What `keep` asked for, at one step."""
    kept = []
    for name, what in plan.keep:
        if name.startswith(BELIEF):
            kept.append(held if name == HELD else getattr(belief, name.removeprefix(BELIEF)))
        else:
            kept.append(collect(what, view, lambda: f.view(predicted), plan.period))
    return kept


def run_eagerly(f: "Recursion", plan: Plan, belief: Any, frames: Frame) -> tuple[Any, Record]:
    """The steps of one chunk. The records have time first."""
    records, cache = [], {}  # type: ignore[var-annotated]
    for index, frame in enumerate(trees.unbind(frames)):
        block = None if frames.keys is None else (frames.keys, index, cache)
        belief, record = take_step(f, plan, belief, frame, block)
        records.append(record)
    return belief, stack(records)


def stack(records: list[Record]) -> Record:
    return tuple(torch.stack(column) for column in zip(*records, strict=True))


def find_sweep(f: "Recursion", plan: Plan, belief: Any, data: Data) -> sweeps.Sweep | None:
    """The filter's short cut for this call. A parallel scan that was asked for comes first."""
    if getattr(f._runner, "chosen", False) or not data.y.shape[1]:
        return None
    sweeping = f.sweeps and sweeps.is_open(f, plan, belief, data)
    return f._sweep(plan, belief, data) if sweeping else None


def run(f: "Recursion", plan: Plan, state: FilterState, data: Data) -> FilterResult:
    """Filter `data` from `state`."""
    if has_values(data.y):
        memory.keep_temporaries()
    sweep = find_sweep(f, plan, state.belief, data)
    state_after, record = _run_chunks(f, plan, state, data, sweep)
    if sweep is not None and not record[2].sum().isfinite():
        state_after, record = _run_chunks(f, plan, state, data)
    failed = record[2] == -math.inf
    trains = any(x.requires_grad for x in record)
    if f.validate and trains and has_values(failed) and failed.any():
        state_after, record = _around_failures(f, plan, state, data, state_after, record)
    dtype = f.model.anchor.dtype
    mean, variance, steps = (x.to(dtype) for x in record[:3])
    total = record[2].sum(1, dtype=torch.float64).to(dtype)
    named = name_kept(f, plan.keep, record[4:])
    failed = steps == -math.inf  # Again, as a finite float64 may overflow in float32.
    return FilterResult(mean, variance, total, steps, failed, state_after, named)


def name_kept(f: "Recursion", keep: Requests, columns: Record) -> dict[str, Any]:
    named: dict[str, Any] = {}
    for (name, _), x in zip(keep, columns, strict=True):
        named[name] = (
            x
            if name.startswith(BELIEF) or not x.is_floating_point()
            else x.to(f.model.anchor.dtype)
        )
    fields = [BELIEF + name for name in f.belief_type._fields]
    if fields[0] in named:
        named["belief"] = f.belief_type(*map(named.pop, fields))
    return named


def _run_chunks(
    f: "Recursion", plan: Plan, state: FilterState, data: Data, sweep: sweeps.Sweep | None = None
) -> tuple[FilterState, Record]:
    belief, time, history = state
    steps = data.y.shape[1]
    if steps == 0:
        view = f.view(belief)
        kept = gather(f, plan, belief, view, belief, time > 0)
        record = (*view.summarise(plan.period), time, time > 0, *kept)
        return state, tuple(x.unsqueeze(1)[:, :0] for x in record)
    chunks = Chunks(steps)
    runner: Any = sweep or functools.partial(f._runner or run_eagerly, f, plan)
    size = sweep.chunk if sweep else f._runner.chunk(belief, data) if f._runner else CHUNK
    if f.checkpoint and torch.is_grad_enabled():
        # The noise is a function of the keys, so the second pass repeats the first exactly.
        runner, size = functools.partial(checkpoint, runner, use_reentrant=False), math.isqrt(steps)
    cuts = range(f.truncate, steps, f.truncate) if f.truncate else range(0)
    for start, stop in itertools.pairwise(sorted({*range(0, steps, size), *cuts, steps})):
        belief = map_fields(Tensor.detach, belief) if start in cuts else belief
        part = data_module.window(data, start, stop)
        if sweep is None:
            frames, time, history = data_module.make_frames(f.model, part, time, history)
            belief, record = runner(belief, frames)
        else:
            (belief, record), time = runner(belief, part), time + (stop - start) * data.dt.detach()
        chunks.add(record)
    return FilterState(belief, time, history), chunks.join()


def _around_failures(
    f: "Recursion", plan: Plan, start: FilterState, data: Data, end: FilterState, record: Record
) -> tuple[FilterState, Record]:
    """The same results, with a graph that no failure has a part in.

    Masking outputs is not enough: backward would multiply infinities by zero and add NaN to shared
    parameters. So the batch runs again with the same noise. Impossible observations are skipped,
    and a row that diverged stands still on a copy of a sound one, and has no gradient.
    """
    failed, rows = record[2] == -math.inf, record[3].any(1)
    source = torch.where(rows, rows.long().argmin(), torch.arange(len(rows), device=rows.device))
    active = ~rows[:, None].expand_as(failed)
    data = data._replace(
        dt=data.dt[source] if data.dt.ndim else data.dt,
        inputs=None if data.inputs is None else data.inputs[source],
        active=active if data.active is None else active & data.active,
        skipped=failed | ~active,
    )
    start = start._replace(belief=map_fields(lambda x: x[source], start.belief))
    sound, again = _run_chunks(f, plan, start, data)
    merged = [pick(rows, old.detach(), new) for old, new in zip(record, again, strict=True)]
    merged[2] = merged[2].masked_fill(failed, -math.inf)
    return end._replace(belief=pick_fields(rows, end.detach().belief, sound.belief)), tuple(merged)
