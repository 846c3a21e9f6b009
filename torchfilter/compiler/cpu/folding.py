"""A Python step folded over time on the CPU: captured, compiled once, and run shard by shard."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from torchfilter.compiler.batches import Batches
from torchfilter.compiler.capture import capture_rows
from torchfilter.compiler.cpu import shards
from torchfilter.compiler.cpu.gradients import TrainedProgram
from torchfilter.compiler.cpu.programs import Program
from torchfilter.compiler.folded import Folded, once
from torchfilter.compiler.trees import Repeated
from torchfilter.compiler.trials import Trial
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
    call, wanted = (step, context, carry, xs), shards.rows_each(batch, numbers)
    with outside_checkpoint():
        capture = functools.partial(capture_rows, *call, fixed)
        rows, (captured, trains) = sizes.choose(*call, wanted, capture, slack=2)
        alone = rows < batch or shards.is_small(batch * numbers)  # Each shard gets one thread.
        names = [(repr(options), alone), (repr(options), True)]
        name = next((name for name in names if name in captured.programs), names[0])
        if name not in captured.programs:
            options = {"cpp.threads": 1, **options} if options is not None and alone else options
            captured.programs[name] = (TrainedProgram if trains else Program)(captured, options)
        # The backward loop is made for the first loss that needs it, and is compared then.
        trial = Trial(*call, captured.constants, trains=False)
        folded = Folded(captured, captured.programs[name], trial, rows)
        once(captured, f"{name} agrees", lambda: trial.require_agreement(folded))
    return functools.partial(folded, carry, xs)
