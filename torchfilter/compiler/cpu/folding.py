"""A Python step folded over time on the CPU: captured, compiled once, and run shard by shard."""

import functools
import itertools
import warnings
from collections.abc import Mapping, Sequence

import torch

from torchfilter.compiler import dynamo, trees
from torchfilter.compiler.batches import Batches
from torchfilter.compiler.capture import Captured, capture_rows
from torchfilter.compiler.cpu import shards
from torchfilter.compiler.cpu.generated import Block, Generated
from torchfilter.compiler.first_use import FirstUseCheck, Unfit
from torchfilter.compiler.folded import Folded, once
from torchfilter.compiler.loops import Tensors
from torchfilter.compiler.programs import BackEnd, Program, Repeater
from torchfilter.compiler.trees import Carry, Repeated
from torchfilter.ops.torch_private import outside_checkpoint


def generated_loop(
    step: Repeated[Carry],
    context: tuple[object, ...],
    carry: Carry,
    xs: object,
    sizes: Batches,
    fixed: set[str] | None,
    options: Mapping[str, object] | None,
) -> Folded:
    """`options` go to Inductor; with None, the step's graph runs as it is."""
    call = step, context, carry, xs
    start = tuple(carry)
    batch = len(start[0])
    numbers = max(x[0].numel() for x in start)
    capture = functools.partial(capture_rows, *call, fixed)
    wanted = shards.rows_each(batch, numbers)
    rows, (captured, trains) = sizes.choose(*call, wanted, capture, slack=2)
    one_thread = rows < batch or shards.is_small(batch * numbers)  # That is, for each shard.
    name = repr(options), one_thread
    if name not in captured.programs and (repr(options), True) in captured.programs:
        name = repr(options), True
    if name not in captured.programs:
        if one_thread and options is not None:
            options = {"cpp.threads": 1, **options}
        captured.programs[name] = _LazyProgram(captured, trains, options)
    check = FirstUseCheck(step, context, carry, xs, captured.constants, trains=False)  # type: ignore[arg-type]
    folded = Folded(captured, captured.programs[name], check, rows)
    once(captured, f"{name} agrees", lambda: check.require_agreement(folded))
    return folded


class _LazyProgram(Program):
    """Its backward loop is built, and compared, for the first loss that needs it.

    That loop then leaves out the work for the results that the loss does not use, such as the
    variances. Should it fail, it is too late for another path, so its graph runs as it is.
    """

    def __init__(self, step: Captured, trains: bool, options: Mapping[str, object] | None) -> None:
        self._block = Block.of(step)
        self._step = step.function
        self._backwards: dict[tuple[bool, ...], Repeater] = {}
        build = functools.partial(Generated, block=self._block, options=options)
        super().__init__(step, trains, BackEnd(build, saves_noise=True))

    def build_backward(self) -> None:
        pass

    def backward_for(
        self, scored: tuple[bool, ...], inputs: Tensors
    ) -> tuple[Repeater, Sequence[bool]]:
        if scored not in self._backwards:
            loop = self.loops.backward(scored)
            failures: tuple[type[Exception], ...] = (Unfit, *dynamo.compiler_errors())
            try:
                self._backwards[scored] = self.back_end.build(loop)
                self._require_eager_gradient(scored, inputs)
            except failures as error:
                self._backwards[scored] = Generated(loop, self._block, options=None)
                message = f"a filter's backward pass runs eagerly: {dynamo.reason(error)}"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            except BaseException:  # Such as Ctrl-C, which must not leave a loop that is untried.
                self._backwards.pop(scored, None)
                raise
        return self._backwards[scored], scored

    def _require_eager_gradient(self, scored: tuple[bool, ...], inputs: Tensors) -> None:
        """Compare with autograd through the captured step, for the first shard's first steps."""
        leaves = [x.detach().requires_grad_(k in self.loops.wanted) for k, x in enumerate(inputs)]
        carry, xs, constants = self.parts(leaves)
        used = list(itertools.compress(self.loops.smooth[self.carried :], scored))

        def in_loss(results: Tensors) -> tuple[Tensors, Tensors]:
            return list(results[: self.carried]), [results[k] for k in used]

        rows = self._block.rows
        with torch.enable_grad(), outside_checkpoint():
            check = FirstUseCheck(
                lambda carry, x: in_loss(self._step(*carry, *x, *constants)),
                context=(),
                carry=[x[:rows] for x in carry],
                xs=[x[:, :rows] for x in xs],
                constants=constants,
                trains=True,
            )
            check.require_agreement(
                lambda carry, xs: in_loss(self(*carry, *trees.tensors(xs), *constants))
            )
