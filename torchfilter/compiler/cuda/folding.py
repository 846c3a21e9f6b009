"""A Python step folded over time on a GPU: captured, built once, and tried before it is trusted."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from torchfilter.compiler import batches, trees
from torchfilter.compiler.batches import Batches
from torchfilter.compiler.capture import Captured, capture_rows
from torchfilter.compiler.cuda import device
from torchfilter.compiler.cuda.blocks import Blocks
from torchfilter.compiler.cuda.loops import Program
from torchfilter.compiler.cuda.source import Unfit
from torchfilter.compiler.cuda.trials import Run, Trial
from torchfilter.compiler.trees import Carry, Repeated
from torchfilter.ops import rows

Result = TypeVar("Result")


@dataclass(frozen=True)
class Folded:
    """Repeats `carry, ys = step(*context, carry, x)` along `xs`, and stacks the ys."""

    captured: Captured
    program: Program
    trial: Trial
    rows: int  # The batch is padded to a multiple of this.

    def __call__(self, carry: Carry, xs: object) -> tuple[Carry, Sequence[Tensor]]:
        batch, count = len(next(iter(carry))), self.program.carried
        carry, xs = batches.pad(carry, xs, self.rows)
        leaves = trees.tensors(xs)
        given = *carry, *[leaves[k] for k in self.captured.used], *self.captured.constants
        found = self.program(*given)
        return batches.trim(type(carry)(*found[:count]), found[count:], batch)


def kernel(
    step: Repeated[Carry],
    context: tuple[object, ...],
    carry: Carry,
    xs: object,
    sizes: Batches,
    fixed: set[str] | None,
    rival: Callable[[], Run] | None,
) -> Folded:
    """As one kernel. On a real device it must agree with eager steps, and beat any `rival`."""
    if not device.has_triton():
        raise Unfit("Triton is not installed; install torchfilter[triton]")
    from torchfilter.compiler.cuda import kernels, lowering

    first, start = trees.map_tensors(lambda x: x[0], xs), tuple(carry)
    with rows.as_accelerator(start[0]):
        if sizes.rows(step, context, carry, first, 1) > 1:
            raise Unfit("the rows of the batch interact, or the model holds a value for each")
        captured, trains = capture_rows(step, context, carry, xs, 1, fixed)
        program = _once(
            captured,
            "kernel",
            lambda: Program(captured, trains, kernels.Kernel, lowering.decompositions()),
        )
        for own in (program.forward, program.backward):
            if rival is not None and isinstance(own, kernels.Kernel):
                own.require_brevity()
        trial = Trial(step, context, carry, xs, captured.constants, trains)  # type: ignore[arg-type]
        folded = Folded(captured, program, trial, 1)
        if device.is_gpu(start[0]):
            _once(captured, "kernel agrees", lambda: trial.require_agreement(folded))
    if device.is_gpu(start[0]) and rival is not None:
        # Few rows leave most of the chip idle, so the verdict holds within a factor of 4 only.
        name = f"kernel is faster at 4^{len(start[0]).bit_length() // 2} rows"
        _once(captured, name, lambda: _require_lead(folded, rival))
    return folded


def blocks(
    step: Repeated[Carry],
    context: tuple[object, ...],
    carry: Carry,
    xs: object,
    sizes: Batches,
    fixed: set[str] | None,
    options: Mapping[str, object] | None,
) -> Folded:
    """As CUDA graphs. `options` go to Inductor; with None, the step's graph runs as it is."""
    first = trees.map_tensors(lambda x: x[0], xs)
    size = sizes.rows(step, context, carry, first, len(next(iter(carry))))
    captured, trains = capture_rows(step, context, *batches.pad(carry, xs, size), size, fixed)
    options = options if device.has_triton() else None  # Inductor's code for a GPU needs it too.
    fuse = functools.partial(
        torch.compile, fullgraph=True, dynamic=False, options=options, disable=options is None
    )
    build, name = functools.partial(Blocks, fuse=fuse), f"blocks with {options}"
    program = _once(captured, name, lambda: Program(captured, trains, build))
    trial = Trial(step, context, carry, xs, captured.constants, trains)  # type: ignore[arg-type]
    folded = Folded(captured, program, trial, size)
    _once(captured, f"{name} agree", lambda: trial.require_agreement(folded))
    return folded


def _require_lead(own: Folded, rival: Callable[[], Run]) -> None:
    try:
        other = rival()
    except Exception:  # What is left then calls each step from Python, and is no match.
        return
    if (ratio := own.trial.seconds(own) / own.trial.seconds(other)) > 1:
        raise Unfit(f"on its first use, it took {ratio:.2f} times as long as CUDA graphs")


def _once(captured: Captured, name: str, job: Callable[[], Result]) -> Result:
    """What `job` gave for this graph, or why it failed. Other shapes get a chance of their own."""
    if name not in captured.programs:
        try:
            captured.programs[name] = job()
        except torch.OutOfMemoryError:
            raise Unfit("the device ran out of memory while it was tried") from None
        except Exception as error:  # On unknown hardware, building may fail in any way.
            captured.programs[name] = Unfit(trees.reason(error))
    if isinstance(found := captured.programs[name], Unfit):
        raise Unfit(*found.args)
    return found
