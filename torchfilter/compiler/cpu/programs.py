"""A captured step's forward loop, run for any number of shards and steps."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchfilter.compiler import graphs
from torchfilter.compiler.capture import Captured
from torchfilter.compiler.cpu import loops, shards
from torchfilter.compiler.cpu.loops import Tensors
from torchfilter.compiler.graphs import Body, split
from torchfilter.ops import memory

# A block has this many steps at most and at least, and in between about `_NUMBERS` of data.
# Steps that are not taken are still prepared, so only those with very few data get the longest.
_LONGEST, _SHORTEST, _NUMBERS, _FEW = 512, 8, 2**19, 2**11


class Program:
    """Its inputs are the carry `[B, ...]`, the xs `[T, B, ...]` and the constants."""

    def __init__(self, step: Captured, options: dict[str, Any] | None) -> None:
        self.carried, self.stepped, self.rows = len(step.carry), len(step.x), len(step.carry[0])
        self.like = step.results[self.carried :]
        if [x.shape for x in step.carry] != [x.shape for x in step.results[: self.carried]]:
            raise NotImplementedError("the step changes the shape of its carry")
        self.small = max(x.numel() for x in step.x)
        longest = min(_LONGEST, max(_LONGEST // 4, _FEW // self.small))
        self.length = max(_SHORTEST, min(longest, _NUMBERS // self.small))
        self.build(step, [*step.carry, *step.x, *step.constants], options)

    def build(self, step: Captured, inputs: Tensors, options: dict[str, Any] | None) -> None:
        module = graphs.trace(step.function, inputs)
        sources, results = graphs.ends(module)
        after, ys = results[: self.carried], results[self.carried :]
        body = Body(module, *self.parts(sources), after, ys, self.small)
        self.forward = loops.build(body, self.length, options)

    def parts(self, inputs: Sequence[Any]) -> tuple[Any, Any, Any]:
        """The carry, the xs and the constants."""
        return split(inputs, self.carried, self.stepped)

    def __call__(self, *inputs: Tensor) -> Tensors:
        """The last carry, and the ys `[T, B, ...]`."""
        with torch.no_grad():
            return self.run(inputs)

    def run(self, inputs: Tensors, saved: Callable[[int, int], Tensors] = lambda *_: ()) -> Tensors:
        """`saved` gives room for whatever else the loop stacks, by the first row and step."""
        carry, xs, constants = self.parts(inputs)
        wholes = [room(len(carry[0]), len(xs[0]), like, carry[0]) for like in self.like]

        def shard(rows: slice) -> Tensors:
            now = [x[rows] for x in carry]
            return self.drive(self.forward, rows, now, xs, constants, wholes, written=saved)

        return [*join_rows(shards.each(shard, len(carry[0]), self.rows)), *wholes]

    def drive(
        self,
        loop: Callable[..., Tensors],
        rows: slice,
        carry: Tensors,
        xs: Tensors,
        constants: Tensors,
        wholes: Tensors,
        written: Callable[[int, int], Tensors] = lambda *_: (),
        read: Callable[[int, int], Tensors] | None = None,
    ) -> Tensors:
        """Take some rows through all blocks of steps, backward if there are stacks to `read`."""
        given, ys = (
            [loops.blank(x[0, rows], self.length) for x in group] for group in (xs, wholes)
        )
        carry, constants = ([x.contiguous() for x in group] for group in (carry, constants))
        starts = range(0, len(xs[0]), self.length)
        for start in reversed(starts) if read else starts:
            count = min(self.length, len(xs[0]) - start)
            for block, x in zip(given, xs, strict=True):
                # Steps that are not taken are still prepared, and must not hold slow denormals.
                (block if count == self.length else block.zero_()[:count]).copy_(
                    x[start : start + count, rows]
                )
            stacks = *ys, *written(rows.start, start)
            stepped = *given, *(read(rows.start, start) if read else ())
            carry = loop(torch.tensor(count, device="cpu"), *stacks, *carry, *stepped, *constants)
            for whole, y in zip(wholes, ys, strict=True):
                whole[start : start + count, rows] = y[:count]
        return carry


def join_rows(parts: Sequence[Tensors]) -> Tensors:
    return parts[0] if len(parts) == 1 else [torch.cat(x) for x in zip(*parts, strict=True)]


def room(batch: int, steps: int, like: Tensor, anchor: Tensor) -> Tensor:
    """`[T, B, ...]` for steps like `like`. It lies batch first in memory, as results do."""
    return (
        memory.empty((batch, steps, *like.shape[1:]), like.dtype, anchor).transpose(0, 1).detach()
    )
