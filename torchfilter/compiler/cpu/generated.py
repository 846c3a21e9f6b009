"""The CPU's back end: a loop in generated C++, run for any number of shards and steps."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.compiler.capture import Captured
from torchfilter.compiler.cpu import shards, while_loop
from torchfilter.compiler.graphs import value
from torchfilter.compiler.loops import Loop, Tensors
from torchfilter.ops import memory

# A block has this many steps at most and at least, and in between about `_NUMBERS` of data.
# Steps that are not taken are still prepared, so only those with very few data get the longest.
_LONGEST, _SHORTEST, _NUMBERS, _FEW = 512, 8, 2**19, 2**11
_ALIGNMENT = 64  # In bytes.


class Block(NamedTuple):
    """What one call of the generated code takes. Both loops of a step have the same."""

    rows: int
    steps: int
    numbers: int  # Those in the largest x of a step.

    @classmethod
    def of(cls, step: Captured) -> "Block":
        numbers = max(x.numel() for x in step.x)
        longest = min(_LONGEST, max(_LONGEST // 4, _FEW // numbers))
        return cls(len(step.carry[0]), max(_SHORTEST, min(longest, _NUMBERS // numbers)), numbers)


class Generated:
    """A `Repeater` whose tape is one tensor of bytes, which the code writes and reads in place."""

    def __init__(self, loop: Loop, block: Block, options: Mapping[str, object] | None) -> None:
        self.block = block
        self.reverse = loop.reverse
        self.code = while_loop.build(loop, block.steps, block.numbers, options)
        _, xs, _ = loop.inputs
        _, ys, terms = loop.outputs
        if loop.reverse:
            taped = xs[len(xs) - loop.taped :]
        else:
            taped = ys[len(ys) - loop.taped :]
            ys = ys[: len(ys) - loop.taped]
        self.ys = [value(node) for node in ys]
        self.terms = [value(node) for node in terms]
        self.taped = [value(node) for node in taped]
        sizes = [block.steps * x.numel() * x.element_size() for x in self.taped]
        self.tape_sizes = [size + -size % _ALIGNMENT for size in sizes]

    def __call__(self, carry: Tensors, xs: Tensors, constants: Tensors) -> Tensors:
        steps = len(xs[0])
        batch = len(carry[0])
        if self.reverse:
            *xs, tape = xs
        else:
            shape = batch // self.block.rows, math.ceil(steps / self.block.steps)
            tape = memory.empty((*shape, sum(self.tape_sizes)), torch.uint8, carry[0])
        ys = [_room(batch, steps, like, carry[0]) for like in self.ys]
        constants = [x.contiguous() for x in constants]

        def shard(rows: slice) -> Tensors:
            own = [x[rows].contiguous() for x in carry]
            sums = [while_loop.blank(like).zero_() for like in self.terms]
            own_tape = tape[rows.start // self.block.rows]
            return self._take(rows, [*own, *sums], xs, constants, ys, own_tape)

        ends = list(zip(*shards.each(shard, batch, self.block.rows), strict=True))
        last = [_join(parts) for parts in ends[: len(carry)]]
        totals = [torch.stack(parts).sum(0) for parts in ends[len(carry) :]]
        if self.taped and not self.reverse:
            return [*last, *ys, tape]
        return [*last, *ys, *totals]

    def _take(
        self,
        rows: slice,
        state: Tensors,
        xs: Tensors,
        constants: Tensors,
        ys: Tensors,
        tape: Tensor,
    ) -> Tensors:
        """Take some rows through all blocks of steps. Their `state` is the carry and the sums."""
        length = self.block.steps
        given = [while_loop.blank(x[0, rows], length) for x in xs]
        found = [while_loop.blank(y[0, rows], length) for y in ys]
        starts = range(0, len(xs[0]), length)
        for start in reversed(starts) if self.reverse else starts:
            count = min(length, len(xs[0]) - start)
            steps = slice(start, start + count)
            for buffer, x in zip(given, xs, strict=True):
                if count < length:  # The rest is still prepared, and must hold no slow denormals.
                    buffer.zero_()
                buffer[:count] = x[steps, rows]
            stacks = self._stacks(tape[start // length])
            todo = torch.tensor(count, device="cpu")
            if self.reverse:
                state = self.code(todo, *found, *state, *given, *stacks, *constants)
            else:
                state = self.code(todo, *found, *stacks, *state, *given, *constants)
            for y, buffer in zip(ys, found, strict=True):
                y[steps, rows] = buffer[:count]
        return state

    def _stacks(self, piece: Tensor) -> Tensors:
        """The `piece` of tape for one shard and block, as a stack of each thing that is taped."""
        if not self.taped:
            return []
        length = self.block.steps
        return [
            part.view(x.dtype)[: length * x.numel()].view(length, *x.shape)
            for part, x in zip(piece.split(self.tape_sizes), self.taped, strict=True)
        ]


def _join(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts))


def _room(batch: int, steps: int, like: Tensor, anchor: Tensor) -> Tensor:
    """`[T, B, ...]` for steps like `like`. It lies batch first in memory, as results do."""
    whole = memory.empty((batch, steps, *like.shape[1:]), like.dtype, anchor)
    return whole.transpose(0, 1).detach()
