"""Runners that take one step after another."""

from collections.abc import Sequence

from torch import Tensor

from torchfilter.compiler import trees
from torchfilter.compiler.trees import Carry, Repeated
from torchfilter.engine.call import Call, Data
from torchfilter.engine.result import Record
from torchfilter.engine.runners.base import Runner
from torchfilter.engine.state import Belief, FilterState
from torchfilter.engine.step import Frame, make_frames, take_step, unpack


class Stepwise(Runner):
    """A subclass says how to repeat a function, which serves filters and smoothers alike."""

    def __init__(self, call: Call) -> None:
        self.f = call.f
        self.plan = call.plan

    def __call__(self, state: FilterState, data: Data) -> tuple[FilterState, Record]:
        frames, time, history = make_frames(self.f.model, data, state.time, state.history)
        belief, columns = self.filter(state.belief, frames)
        return FilterState(belief, time, history), Record.of(columns)

    def filter(self, belief: Belief, frames: Frame) -> tuple[Belief, Sequence[Tensor]]:
        belief, results = self.repeat(take_step, (self.f, self.plan), belief, frames)
        return belief, unpack(results)

    def repeat(
        self, step: Repeated[Carry], context: tuple[object, ...], carry: Carry, xs: object
    ) -> tuple[Carry, Sequence[Tensor]]:
        """`carry, ys = step(*context, carry, x)` for each x: the last carry and the stacked ys.

        `xs` is a list, or one tree whose tensors have time first.
        """
        return trees.repeat(step, context, carry, xs if isinstance(xs, list) else trees.unbind(xs))
