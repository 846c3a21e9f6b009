"""A captured step's forward loop, run for any number of shards and steps."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchfilter.filters.fused import graphs, loops, shards
from torchfilter.filters.fused.capture import Captured
from torchfilter.filters.fused.graphs import Body
from torchfilter.filters.fused.loops import Tensors, split
from torchfilter.ops import memory

# A block has this many steps at most and at least, and in between about `_NUMBERS` of data.
_LONGEST, _SHORTEST, _NUMBERS = 128, 8, 2**17


class Program:
    """Its inputs are the carry `[B, ...]`, the xs `[T, B, ...]` and the constants."""

    by_rows = True

    def __init__(self, step: Captured, options: dict[str, Any] | None) -> None:
        self.carried, self.stepped, self.rows = len(step.carry), len(step.x), len(step.carry[0])
        self.like = step.results[self.carried :]
        self.small = max(x.numel() for x in step.x)
        self.length = max(_SHORTEST, min(_LONGEST, _NUMBERS // self.small))
        self.build(step, [*step.carry, *step.x, *step.constants], options)

    def build(self, step: Captured, inputs: Tensors, options: dict[str, Any] | None) -> None:
        module = graphs.trace(step.function, inputs)
        sources, results = graphs.ends(module)
        after, ys = results[: self.carried], results[self.carried :]
        body = Body(module, *self.parts(sources), after, ys, self.small, self.by_rows)
        self.forward = loops.build(body, self.length, options)

    def parts(self, inputs: Sequence[Any]) -> tuple[Any, Any, Any]:
        """The carry, the xs and the constants."""
        return split(inputs, self.carried, self.stepped)

    def __call__(self, *inputs: Tensor) -> Tensors:
        """The last carry, and the ys `[T, B, ...]`."""
        with torch.no_grad():
            return self.run(inputs)[0]

    def run(self, inputs: Tensors) -> tuple[Tensors, list[Tensor]]:
        """The results; and whatever else the loop stacks, by shard and then by block."""
        carry, xs, constants = self.parts(inputs)
        constants = [x.contiguous() for x in constants]

        shape = len(carry[0]), len(xs[0])
        wholes = [room(*shape, like, carry[0]) for like in self.like]

        def shard(rows: slice) -> tuple[Tensors, list[Tensor]]:
            now, others = [x[rows].contiguous() for x in carry], list[Tensor]()
            for start, count in self.blocks(len(xs[0])):
                given = [self.block(x, start, rows) for x in xs]
                out = self.forward(torch.tensor(count, device="cpu"), *now, *given, *constants)
                now, ys, rest = split(out, self.carried, len(wholes))
                place(wholes, ys, start, count, rows)
                others += rest
            return now, others

        ends, others = zip(*shards.each(shard, len(carry[0]), self.rows), strict=True)
        return [*join_rows(ends), *wholes], [x for part in others for x in part]

    def blocks(self, steps: int) -> list[tuple[int, int]]:
        """The first step of each block, and how many it has."""
        return [(k, min(self.length, steps - k)) for k in range(0, steps, self.length)]

    def block(self, x: Tensor, start: int, rows: slice) -> Tensor:
        part = x[start : start + self.length, rows]
        block = loops.stack_of(part[0], self.length, self.by_rows)
        if len(part) == self.length:
            return block.copy_(part)
        block.zero_()[: len(part)] = part
        return block


def join_rows(parts: Sequence[Tensors]) -> Tensors:
    return parts[0] if len(parts) == 1 else [torch.cat(x) for x in zip(*parts, strict=True)]


def room(batch: int, steps: int, like: Tensor, anchor: Tensor) -> Tensor:
    """`[T, B, ...]` for steps like `like`. It lies batch first in memory, as results do."""
    return (
        memory.empty((batch, steps, *like.shape[1:]), like.dtype, anchor).transpose(0, 1).detach()
    )


def place(wholes: Tensors, ys: Tensors, start: int, count: int, rows: slice) -> None:
    for whole, y in zip(wholes, ys, strict=True):
        whole[start : start + count, rows] = y[:count]
