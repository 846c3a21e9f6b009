"""A Python step folded over time on the CPU: captured, compiled once, and run shard by shard."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchfilter.compiler import trees
from torchfilter.compiler.capture import Captured, capture
from torchfilter.compiler.cpu import shards
from torchfilter.compiler.cpu.gradients import TrainedProgram
from torchfilter.compiler.cpu.programs import Program
from torchfilter.compiler.trees import Repeated
from torchfilter.ops.derivatives import outside_checkpoint
from torchfilter.ops.rows import map_fields


def prepare(
    step: Repeated,
    context: tuple[Any, ...],
    carry: Any,
    xs: Any,
    options: dict[str, Any] | None,
    verdicts: dict[Any, bool],
) -> Callable[[], tuple[Any, tuple[Tensor, ...]]]:
    """A function that repeats `carry, ys = step(*context, carry, x)` along `xs`, and stacks the ys.

    `carry` is a named tuple. Its tensors, and those of each x, have rows first. `options` are for
    `loops.build`, and `verdicts` remembers for which shapes the rows may be parted.
    """
    batch, numbers = len(carry[0]), max(x[0].numel() for x in carry)
    first = trees.map_tensors(lambda x: x[0], xs)
    if (rows := shards.rows_each(batch, numbers)) < batch:
        if (key := _signature((step, context, carry, first))) not in verdicts:
            verdicts[key] = _treats_rows_alike(step, context, carry, first, rows)
        rows = rows if verdicts[key] else batch
    if batch % rows:  # The last shard is filled with copies of the last row.
        index = torch.arange(batch + -batch % rows, device="cpu").clamp_max(batch - 1)
        carry = map_fields(lambda x: x[index], carry)
        xs = trees.map_tensors(lambda x: x[:, index], xs)
    if options is not None and (rows < batch or shards.is_small(batch * numbers)):
        options = {"cpp.threads": 1, **options}

    with outside_checkpoint():
        captured, trains = _capture(step, context, carry, xs, rows)
        if (name := repr(options)) not in captured.programs:
            captured.programs[name] = (TrainedProgram if trains else Program)(captured, options)
    program, leaves = captured.programs[name], trees.tensors(xs)

    def run() -> tuple[Any, tuple[Tensor, ...]]:
        results = program(*carry, *[leaves[k] for k in captured.used], *captured.constants)
        after = type(carry)(*[x[:batch] for x in results[: len(carry)]])
        return after, tuple(y[:, :batch] if batch % rows else y for y in results[len(carry) :])

    return run


def _capture(step: Repeated, context: Any, carry: Any, xs: Any, rows: int) -> tuple[Captured, bool]:
    """The step for one shard, and whether it has a gradient to pass on."""

    def attempt(trains: bool) -> Captured:
        def stand_in(x: Tensor, wanted: bool) -> Tensor:
            return trees.fresh(x.detach()[:rows]).requires_grad_(trains and wanted)

        example = map_fields(lambda x: stand_in(x, x.is_floating_point()), carry)
        first = trees.map_tensors(lambda x: stand_in(x[0], x.requires_grad), xs)
        with torch.set_grad_enabled(trains):
            return capture(step, context, example, first)

    modules = [part for part in context if isinstance(part, nn.Module)]
    known = [*trees.tensors((context, carry, xs)), *(p for m in modules for p in m.parameters())]
    if not (torch.is_grad_enabled() and any(x.requires_grad for x in known)):
        # Functions can close over further parameters, which only the graph shows.
        plain = attempt(False)
        if not (torch.is_grad_enabled() and any(x.requires_grad for x in plain.constants)):
            return plain, False
    return attempt(True), True


@torch.no_grad()
def _treats_rows_alike(step: Repeated, context: Any, carry: Any, x: Any, rows: int) -> bool:
    """Whether the last `rows` rows get the same results without the others.

    They do not if the model holds a value for each row, or mixes them.
    """
    whole = trees.tensors(step(*context, carry, x))
    try:
        part = step(*context, *trees.map_tensors(lambda value: value[-rows:], (carry, x)))
    except (RuntimeError, ValueError, IndexError):
        return False
    return all(
        a[-rows:].shape == b.shape and torch.allclose(a[-rows:], b, 1e-4, 1e-5, equal_nan=True)
        for a, b in zip(whole, trees.tensors(part), strict=True)
    )


def _signature(tree: Any) -> tuple[Any, ...]:
    return tuple(
        leaf.shape if isinstance(leaf, Tensor) else getattr(leaf, "__code__", type(leaf))
        for leaf in trees.leaves(tree)
    )
