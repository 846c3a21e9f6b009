"""A captured step's forward loop, run for any number of shards and steps."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchfilter.filters.fused import graphs, loops, shards
from torchfilter.filters.fused.capture import Captured
from torchfilter.filters.fused.graphs import Body
from torchfilter.filters.fused.loops import Tensors, split

# A block has this many steps at most and at least, and in between about `_NUMBERS` of data.
_LONGEST, _SHORTEST, _NUMBERS = 128, 8, 2**16


class Program:
    """Its inputs are the carry `[B, ...]`, the xs `[T, B, ...]` and the constants."""

    def __init__(self, step: Captured, options: dict[str, Any] | None) -> None:
        self.carried, self.stepped, self.rows = len(step.carry), len(step.x), len(step.carry[0])
        self.small = max(x.numel() for x in step.x)
        self.length = max(_SHORTEST, min(_LONGEST, _NUMBERS // self.small))
        self.build(step, [*step.carry, *step.x, *step.constants], options)

    def build(self, step: Captured, inputs: Tensors, options: dict[str, Any] | None) -> None:
        module = graphs.trace(step.function, inputs)
        sources, results = graphs.ends(module)
        after, ys = results[: self.carried], results[self.carried :]
        self.stacked = len(ys)
        body = Body(module, *self.parts(sources), after, ys, self.small)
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

        def shard(rows: slice) -> tuple[Tensors, list[Tensors], list[Tensor]]:
            now: Tensors = [x[rows].contiguous() for x in carry]
            blocks, others = [], list[Tensor]()
            for start, count in self.blocks(len(xs[0])):
                given = [self.block(x, start, rows) for x in xs]
                out = self.forward(torch.tensor(count, device="cpu"), *now, *given, *constants)
                now, ys, rest = split(out, self.carried, self.stacked)
                blocks.append(ys if count == self.length else [y[:count] for y in ys])
                others += rest
            return now, blocks, others

        ends, blocks, others = zip(*shards.each(shard, len(carry[0]), self.rows), strict=True)
        return [*join_rows(ends), *join_blocks(blocks)], [x for part in others for x in part]

    def blocks(self, steps: int) -> list[tuple[int, int]]:
        """The first step of each block, and how many it has."""
        return [(k, min(self.length, steps - k)) for k in range(0, steps, self.length)]

    def block(self, x: Tensor, start: int, rows: slice) -> Tensor:
        part = x[start : start + self.length, rows]
        if len(part) == self.length:
            return part.contiguous()
        padded = part.new_zeros(self.length, *part.shape[1:])
        padded[: len(part)] = part
        return padded


def join_rows(parts: Sequence[Tensors]) -> Tensors:
    return parts[0] if len(parts) == 1 else [torch.cat(x) for x in zip(*parts, strict=True)]


def join_blocks(parts: Sequence[Sequence[Tensors]]) -> Tensors:
    """From `parts[shard][block][k]` to whole tensors `[T, B, ...]`."""
    by_shard = [join_rows(blocks) for blocks in parts]
    if len(parts) == 1:
        return by_shard[0]
    return [torch.cat(x, dim=1) for x in zip(*by_shard, strict=True)]
