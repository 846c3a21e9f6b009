"""A program that repeats a captured step, as the generated loop and the GPU's paths share it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from torchfilter.compiler import batches, dynamo, trees
from torchfilter.compiler.capture import Captured
from torchfilter.compiler.first_use import FirstUseCheck, Unfit
from torchfilter.compiler.programs import Program
from torchfilter.compiler.trees import Carry

Result = TypeVar("Result")


@dataclass(frozen=True)
class Folded:
    """Repeats `carry, ys = step(*context, carry, x)` along `xs`, and stacks the ys."""

    captured: Captured
    program: Program
    check: FirstUseCheck
    rows: int  # The batch is padded to a multiple of this.

    def __call__(self, carry: Carry, xs: object) -> tuple[Carry, Sequence[Tensor]]:
        batch = len(next(iter(carry)))
        count = len(self.captured.carry)
        carry, xs = batches.pad(carry, xs, self.rows)
        leaves = trees.tensors(xs)
        given = *carry, *[leaves[k] for k in self.captured.used], *self.captured.constants
        found = self.program(*given)
        return batches.trim(type(carry)(*found[:count]), found[count:], batch)


def once(captured: Captured, name: str, job: Callable[[], Result]) -> Result:
    """What `job` gave for this graph, or why it failed. Other shapes get a chance of their own."""
    if name not in captured.programs:
        try:
            captured.programs[name] = job()
        except torch.OutOfMemoryError:
            raise Unfit("the device ran out of memory while it was tried") from None
        except Exception as error:  # On unknown hardware, building may fail in any way.
            captured.programs[name] = Unfit(dynamo.reason(error))
    found = captured.programs[name]
    if isinstance(found, Unfit):
        raise Unfit(*found.args)
    return found
