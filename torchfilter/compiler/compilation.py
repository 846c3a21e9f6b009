"""What `compile()` leaves on a filter: the options, the compiled code, and what has failed."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchfilter.compiler import trees
from torchfilter.compiler.trees import Carry, Repeated
from torchfilter.ops import rows


def _one_step(step: Repeated[Carry], *arguments: object) -> tuple[Carry, Sequence[Tensor]]:
    return trees.map_tensors(trees.fresh, step(*arguments))


class Compilation:
    """Two ways to repeat a step, as `trees.repeat` does. `options` are `torch.compile`'s."""

    def __init__(self, options: dict[str, Any]) -> None:
        self.options, self.backend = options, options.get("backend", "inductor")
        # The reason, by the way of running, the step's name, and whether the module was training.
        self.failures: dict[tuple[str, str, bool], str] = {}
        self.warnings: set[str] = set()
        self._verdicts: dict[object, bool] = {}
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
        return folding.prepare(step, context, carry, xs, options, self._verdicts)

    def steps(
        self, step: Repeated[Carry], context: tuple[object, ...], carry: Carry, xs: object
    ) -> tuple[Carry, Sequence[Tensor]]:
        """Call one compiled step for each x."""
        context, carry, xs = trees.map_tensors(trees.fresh, (context, carry, xs))
        each, trains = trees.unbind(xs), torch.is_grad_enabled()
        if trains:  # Functions can close over parameters, so only a trial shows if there are any.
            trains = any(x.requires_grad for x in trees.tensors(step(*context, carry, each[0])))

        def compiled(last: Carry, x: object) -> tuple[Carry, Sequence[Tensor]]:
            # A carry that gains a gradient only later would be compiled twice.
            last = rows.map_fields(trees.with_gradient, last) if trains else last
            results = self._step(step, *context, last, x)
            # A CUDA graph writes its results over those of the last step.
            return trees.map_tensors(trees.fresh, results) if self._replays else results

        with trees.compiler_settings(), torch.set_grad_enabled(trains):
            return trees.repeat(compiled, (), carry, each)

    @property
    def _replays(self) -> bool:
        named = self.options.get("mode") in ("reduce-overhead", "max-autotune")
        asked = (self.options.get("options") or {}).get("triton.cudagraphs", False)
        return named or asked or self.backend == "cudagraphs"
