"""What `compile()` leaves on a filter: the options, the compiled code, and what has failed."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchfilter.compiler import batches, trees
from torchfilter.compiler.trees import Carry, Repeated
from torchfilter.ops import rows

Result = TypeVar("Result")


def _one_step(step: Repeated[Carry], *arguments: object) -> tuple[Carry, Sequence[Tensor]]:
    return trees.map_tensors(trees.fresh, step(*arguments))


class Compilation:
    """Two ways to repeat a step, as `trees.repeat` does. `options` are `torch.compile`'s."""

    def __init__(self, options: dict[str, Any]) -> None:
        self.options, self.backend = options, options.get("backend", "inductor")
        # The reason, by the way of running, the step's name, and whether the module was training.
        self.failures: dict[tuple[str, str, bool], str] = {}
        self.warnings: set[str] = set()
        # Why the last call compiled a step that had been compiled before, until that is reported.
        self.repeated: str | None = None
        self._seen: set[object] = set()
        self._sizes = {"loop": batches.Batches(), "steps": batches.Batches()}
        self._fixed: set[str] | None = set()  # See `numbers`.
        # Options that torch does not know are refused at once.
        self._step = torch.compile(_one_step, **{"fullgraph": True, "dynamic": False, **options})

    def __getstate__(self) -> dict[str, object]:
        return {"options": self.options}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Compilation.__init__(self, state["options"])

    def loop(
        self, step: Repeated[Carry], context: tuple[object, ...], carry: Carry, xs: object
    ) -> Callable[[], tuple[Carry, Sequence[Tensor]]]:
        """Generate a loop for the CPU, unless there is one, and give the function that runs it."""
        from torchfilter.compiler.cpu import folding  # It loads the compiler, which takes seconds.

        options = None
        if self.backend == "inductor":
            mode = torch._inductor.list_mode_options(self.options.get("mode") or "default")
            options = {**mode, **(self.options.get("options") or {}), "triton.cudagraphs": False}
        sizes = self._sizes["loop"]
        return self._attempt(
            step,
            context,
            lambda: folding.prepare(step, context, carry, xs, options, sizes, self._fixed),
        )

    def steps(
        self, step: Repeated[Carry], context: tuple[object, ...], carry: Carry, xs: object
    ) -> tuple[Carry, Sequence[Tensor]]:
        """Call one compiled step for each x."""
        from torchfilter.compiler import numbers

        batch, first = len(next(iter(carry))), trees.map_tensors(lambda x: x[0], xs)
        size = self._sizes["steps"].rows(step, context, carry, first, batch)
        context, (carry, xs) = trees.map_tensors(
            trees.fresh, (context, batches.pad(carry, xs, size))
        )
        each, trains = trees.unbind(xs), torch.is_grad_enabled()
        if trains:  # Functions can close over parameters, so only a trial shows if there are any.
            trains = any(x.requires_grad for x in trees.tensors(step(*context, carry, each[0])))

        def compiled(last: Carry, x: object) -> tuple[Carry, Sequence[Tensor]]:
            # A carry that gains a gradient only later would be compiled twice.
            last = rows.map_fields(trees.with_gradient, last) if trains else last
            results = self._step(step, *context, last, x)
            # A CUDA graph writes its results over those of the last step.
            return trees.map_tensors(trees.fresh, results) if self._replays else results

        def run() -> tuple[Carry, Sequence[Tensor]]:
            with trees.compiler_settings(), numbers.symbolic(self._fixed):
                return trees.repeat(compiled, (), carry, each)

        with torch.set_grad_enabled(trains):
            return batches.trim(*self._attempt(step, context, run), batch)

    def _attempt(
        self, step: Repeated, context: tuple[object, ...], job: Callable[[], Result]
    ) -> Result:
        """Do `job`, with all floats fixed if it fails otherwise, and note why it compiled again."""
        modes = [part.training for part in context if isinstance(part, nn.Module)]
        kind, before = (step, torch.is_grad_enabled(), *modes), trees.count_guard_failures()
        try:
            result = job()
        except trees.compiler_errors():
            if (fixed := self._fixed) is None:
                raise
            self._fixed = None
            try:
                result = job()
            except Exception:
                self._fixed = fixed
                raise
        if kind in self._seen and (reason := trees.guard_failure(before)):
            self.repeated = reason
        self._seen.add(kind)
        return result

    @property
    def _replays(self) -> bool:
        named = self.options.get("mode") in ("reduce-overhead", "max-autotune")
        asked = (self.options.get("options") or {}).get("triton.cudagraphs", False)
        return named or asked or self.backend == "cudagraphs"
