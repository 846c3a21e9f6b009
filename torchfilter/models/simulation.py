"""Drawing states and data from a model."""

import math
from typing import Protocol

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfilter.models import timeline
from torchfilter.models.initial import Initial
from torchfilter.models.inputs import GivenInputs, map_inputs
from torchfilter.models.noise import Noise
from torchfilter.models.observations.base import Observation
from torchfilter.models.observations.marked import MarkedObservation
from torchfilter.models.signals.base import Signal
from torchfilter.models.step import Step
from torchfilter.models.terms.component import Values
from torchfilter.ops import checks, moments, precision
from torchfilter.ops.random import Generators, draw_keys

# Filters use the streams from 0. With streams of its own, a simulation shares no draw with a
# filter that is given the same seed, whose first particle would otherwise be the true state.
_STREAM = 2**30


class Model(Protocol):
    """What simulation needs of a `StateSpaceModel`."""

    anchor: Tensor
    initial: Initial
    signal: Signal
    observation: Observation
    substeps: int
    start_time: float

    @property
    def history(self) -> int: ...

    def period(self, observed: bool = False) -> Tensor | None: ...


def simulate(
    model: Model,
    steps: int,
    batch: int,
    dt: Values | None,
    inputs: GivenInputs,
    generator: Generators,
) -> tuple[Tensor, Tensor]:
    """States `[B, T, D]` and observations `[B, T, L]`, as the filters assume they arise."""
    like = precision.widen(model.anchor)
    signal = model.signal
    observation = model.observation
    lengths = timeline.read_dt(dt, batch, steps, signal.continuous, like.device)
    checks.require_nonnegative("dt", lengths)
    controls = timeline.read_inputs(inputs, batch, steps, like)
    if steps == 0:  # One step is drawn all the same, to learn the number of channels.
        controls = map_inputs(lambda x: x.new_ones(batch, 1, *x.shape[2:]), controls)
        x, y = simulate(model, 1, batch, 0.0 if signal.continuous else None, controls, generator)
        return x[:, :0], y[:, :0]
    model.initial.require_batch(batch)
    clock = lengths.new_full((batch,), model.start_time)
    times, _ = timeline.ticks(clock, steps, lengths, controls, None, signal.continuous)
    moving = timeline.make_stage(
        signal.prepare, signal.time_varying, lengths, model.period(), like.dtype, model.substeps
    )
    seeing = timeline.make_stage(
        observation.prepare, observation.time_varying, lengths, model.period(True), like.dtype
    )
    keys = draw_keys(steps + 1, batch, generator, like.device)
    cache: dict = {}
    first = Step(like.new_ones(1, 1, 1), noise=Noise(keys, 0, _STREAM))
    size = model.initial.size
    x, _ = signal.start(model.initial.sample(like.new_empty(batch, 1, size), first), first)
    history = None
    if model.history:
        history = like.new_zeros(batch, 1, model.history, observation.channels or 1)
    states = []
    data = []
    for k in range(steps):
        tick = times.at(k)
        noise = Noise(keys, k + 1, _STREAM, cache)
        try:
            for step in moving.steps(signal.prepare, tick, history, noise):
                x = moments.wrap(signal.sample(x, step), step.period)
            (step,) = seeing.steps(observation.prepare, tick, history, noise, tick.end)
            y = observation.sample(x[..., :size], step)
        except RuntimeError as error:
            if k == 0 and history is not None and observation.channels is None:
                error.add_note("To simulate with history, give PoissonObservation(channels=L).")
            raise
        y = y.expand(batch, 1, -1)
        if history is not None:
            history = torch.cat([history[:, :, 1:].expand(-1, -1, -1, y.shape[-1]), y[:, None]], 2)
        states.append(x)
        data.append(y)
    x = torch.cat(states, dim=1)
    width = max(y.shape[-1] for y in data)
    y = torch.cat([F.pad(y, (0, width - y.shape[-1]), value=math.nan) for y in data], dim=1)
    advice = "a finite number (the signal diverged: use a smaller dt or more substeps)"
    checks.forbid("the simulated state", x, ~x.isfinite(), advice)
    # Marked events leave slots empty, and more of them the fuller the fullest step is.
    if isinstance(observation, MarkedObservation):
        bad = y.isinf()
    else:
        bad = ~y.isfinite()
    checks.forbid("the simulated y", y, bad, "a finite number (is a rate negative?)")
    return x, y
