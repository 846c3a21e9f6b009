"""A Python step folded over time on the CPU: captured, compiled once, and run shard by shard."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from torchfilter.compiler import batches, trees
from torchfilter.compiler.batches import Batches
from torchfilter.compiler.capture import capture_rows
from torchfilter.compiler.cpu import shards
from torchfilter.compiler.cpu.gradients import TrainedProgram
from torchfilter.compiler.cpu.programs import Program
from torchfilter.compiler.trees import Repeated
from torchfilter.ops.derivatives import outside_checkpoint


def prepare(
    step: Repeated,
    context: tuple[Any, ...],
    carry: Any,
    xs: Any,
    options: dict[str, Any] | None,
    sizes: Batches,
    fixed: set[str] | None,
) -> Callable[[], tuple[Any, Sequence[Tensor]]]:
    """A function that repeats `carry, ys = step(*context, carry, x)` along `xs`, and stacks the ys.

    `carry` is a named tuple. Its tensors, and those of each x, have rows first. `options` are for
    `loops.build`, and `fixed` is for `capture`.
    """
    batch, numbers = len(carry[0]), max(x[0].numel() for x in carry)
    first = trees.map_tensors(lambda x: x[0], xs)
    rows = sizes.rows(step, context, carry, first, shards.rows_each(batch, numbers), slack=2)
    alone = rows < batch or shards.is_small(batch * numbers)  # Each shard gets one thread.
    carry, xs = batches.pad(carry, xs, rows)

    with outside_checkpoint():
        captured, trains = capture_rows(step, context, carry, xs, rows, fixed)
        names = [(repr(options), alone), (repr(options), True)]
        name = next((name for name in names if name in captured.programs), names[0])
        if name not in captured.programs:
            options = {"cpp.threads": 1, **options} if options is not None and alone else options
            captured.programs[name] = (TrainedProgram if trains else Program)(captured, options)
    program, leaves = captured.programs[name], trees.tensors(xs)

    def run() -> tuple[Any, Sequence[Tensor]]:
        results = program(*carry, *[leaves[k] for k in captured.used], *captured.constants)
        return batches.trim(type(carry)(*results[: len(carry)]), results[len(carry) :], batch)

    return run
