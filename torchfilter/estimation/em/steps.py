"""All the steps of a batch as one list, so that a part of the model takes them in one call."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.compiler import trees
from torchfilter.engine.call import Data
from torchfilter.engine.result import FilterResult
from torchfilter.engine.step import make_frames
from torchfilter.models.inputs import map_inputs
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step


class Steps(NamedTuple):
    """The N steps that are not padding, row after row. Each is a row of the two `Step`s."""

    active: Tensor  # [B, T]
    y: Tensor  # [N, 1, L], with 0 where it is missing
    move: Step
    sensing: Step

    @classmethod
    def of(cls, model: StateSpaceModel, data: Data) -> "Steps":
        start = data.y.new_full(data.y.shape[:1], model.start_time, dtype=torch.float64)
        (tick, y, observed, history, *_), _, _ = make_frames(model, data, start, None)
        whole = torch.ones_like(data.y[..., 0], dtype=torch.bool)
        active = whole if data.active is None else data.active

        def listed(x: Tensor) -> Tensor:
            return x.transpose(0, 1)[active]

        if tick.dt is None:
            dt = data.dt.reshape(1, 1, 1)
        else:
            dt = listed(tick.dt)
        past = None if history is None else listed(history)
        move = Step(dt.detach(), listed(tick.start), map_inputs(listed, tick.u), past)
        sensing = move._replace(t=listed(tick.end), observed=listed(observed))
        return cls(active, listed(y), move, sensing)

    @property
    def lengths(self) -> Tensor:
        return self.active.sum(1)

    @property
    def first(self) -> Tensor:
        """The place in the list of the first step of each row that has one."""
        lengths = self.lengths
        return (lengths.cumsum(0) - lengths)[lengths > 0]

    def run(self, call: Callable[..., FilterResult], y: Tensor, keep: str) -> FilterResult:
        """Filter or smooth listed data `[N, L]`, with a model whose terms come from `as_term`."""
        places = self.padded(torch.arange(len(y), device=y.device)[:, None])
        lengths = None if self.active.all() else self.lengths
        out = call(self.padded(y), inputs=places, lengths=lengths, keep=keep)
        if out.failed.any():
            row, step = out.failed.nonzero()[0].tolist()
            raise ValueError(
                f"step {step} of row {row} is impossible under the model, or made it diverge; "
                "expected parameters that allow all of the data"
            )
        return out

    def padded(self, values: Tensor) -> Tensor:
        """`[N, ...]` as `[B, T, ...]`."""
        table = values.new_zeros(*self.active.shape, *values.shape[1:])
        table[self.active] = values
        return table


def select(step: Step, chosen: Tensor | slice) -> Step:
    """Some of the listed steps."""
    fields = step.t, step.u, step.history, step.observed
    t, u, history, observed = trees.map_tensors(lambda x: x[chosen], fields)
    return Step(pick(step.dt, chosen), t, u, history, observed)


def pick(values: Tensor, chosen: Tensor | slice) -> Tensor:
    """The chosen rows of a term, unless all steps share its one row."""
    return values if len(values) == 1 else values[chosen]


class Table:
    """A term with a value for each listed step, for a call whose inputs are their places."""

    def __init__(self, values: Tensor) -> None:
        self.values = values

    def __call__(self, u: Tensor) -> Tensor:
        return self.values[u[:, 0, 0]]


def as_term(values: Tensor) -> Tensor | Table:
    """`[N or 1, 1, ...]` as a model takes it. A constant keeps the filter's fast paths open."""
    return values[0, 0] if len(values) == 1 else Table(values)
