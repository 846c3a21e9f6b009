"""The compiled path of the time loop, and its fallbacks.

On the CPU a chunk of steps is a loop in generated C++, and so is its backward pass. On an
accelerator, or for a step that such a loop cannot hold, one compiled step is called in a Python
loop. Neither depends on T.
"""

import functools
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch

from torchfilter.compiler import trees
from torchfilter.engine import loop
from torchfilter.engine.data import Data, Frame
from torchfilter.engine.loop import Plan, Record
from torchfilter.ops import rows

if TYPE_CHECKING:
    from torchfilter.engine.recursion import Recursion

# A chunk is longer than usual while its beliefs and data have fewer numbers than this.
_NUMBERS = 2**22


Step = Callable[..., tuple[Any, Record]]


def _one_step(step: Step, context: tuple[Any, ...], carry: Any, x: Any) -> tuple[Any, Record]:
    return trees.map_tensors(trees.fresh, step(*context, carry, x))


def _raise_plain_faults(step: Step, context: tuple[Any, ...], carry: Any, xs: Any) -> None:
    """If the compiler failed for a fault in the model or the data, an eager step says it better."""
    step(*context, carry, trees.map_tensors(lambda x: x[0], xs))


class Fusion:
    """Runs chunks of steps through `torch.compile`, and falls back when that cannot be done."""

    def __init__(self, options: dict[str, Any], part: str = "") -> None:
        self.options, self.part = options, part
        self.working = True
        self.loops = options.get("backend", "inductor") in ("inductor", "eager")
        self._verdicts: dict[Any, bool] = {}
        self._step: Callable[..., Any] | None = None
        self._compiled_step()  # Options that torch does not know are refused at once.

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_step": None, "_verdicts": {}}

    def chunk(self, belief: Any, data: Data) -> int:
        numbers = max(x.numel() for x in (*belief, data.y[:, 0]))
        return max(loop.CHUNK, min(8 * loop.CHUNK, _NUMBERS // numbers))

    def __call__(
        self, f: "Recursion", plan: Plan, belief: Any, frames: Frame
    ) -> tuple[Any, Record]:
        done = self.repeat(loop.take_step, (f, plan), belief, frames)
        return done or loop.run_eagerly(f, plan, belief, frames)

    def repeat(self, step: Step, context: tuple[Any, ...], carry: Any, xs: Any) -> Any:
        """`carry, ys = step(*context, carry, x)` for each x: the last carry and the stacked ys.

        None says that the caller must take the steps itself.
        """
        if done := self.try_loop(step, context, carry, xs):
            return done
        if self._serves(carry, xs):
            try:
                return self._stepped(step, context, carry, xs)
            except trees.compiler_errors() as error:
                _raise_plain_faults(step, context, carry, xs)
                self._give_up(context[0], error)
        return None

    @functools.cached_property
    def backward(self) -> "Fusion":
        """The runner of smoothers, whose failures need not slow the filter."""
        return Fusion(self.options, "'s smoother")

    def try_loop(self, step: Step, context: tuple[Any, ...], carry: Any, xs: Any) -> Any:
        """`repeat` as a generated loop, or None if that cannot be had."""
        if not (self.loops and rows.on_host(carry[0]) and self._serves(carry, xs)):
            return None
        try:
            run = self.prepare(step, context, carry, xs)
        except Exception:  # Another release of torch may fail here in any way.
            _raise_plain_faults(step, context, carry, xs)
            self.loops = False
            return None
        return run()

    def _serves(self, carry: Any, xs: Any) -> bool:
        return self.working and all(map(trees.is_plain, trees.tensors((carry, xs))))

    def prepare(self, step: Step, context: Any, carry: Any, xs: Any) -> Callable[[], Any]:
        from torchfilter.compiler.cpu import folding  # It loads the compiler, which takes seconds.

        options = None
        if self.options.get("backend", "inductor") == "inductor":
            mode = torch._inductor.list_mode_options(self.options.get("mode") or "default")
            options = {**mode, **(self.options.get("options") or {}), "triton.cudagraphs": False}
        return folding.prepare(step, context, carry, xs, options, self._verdicts)

    def _stepped(self, step: Step, context: Any, carry: Any, xs: Any) -> tuple[Any, Record]:
        compiled, records, trains = self._compiled_step(), [], torch.is_grad_enabled()
        context, carry, xs = trees.map_tensors(trees.fresh, (context, carry, xs))
        each = trees.unbind(xs)
        if trains:  # Functions can close over parameters, so only a trial shows if there are any.
            trains = any(x.requires_grad for x in trees.tensors(step(*context, carry, each[0])))
        with trees.compiler_settings(), torch.set_grad_enabled(trains):
            for x in each:
                if trains:  # A carry that gains a gradient only later would be compiled twice.
                    carry = rows.map_fields(trees.with_gradient, carry)
                results = compiled(step, context, carry, x)
                if self._replays:  # A CUDA graph writes its results over those of the last step.
                    results = trees.map_tensors(trees.fresh, results)
                carry = results[0]
                records.append(results[1])
        return carry, loop.stack(records)

    @property
    def _replays(self) -> bool:
        named = self.options.get("mode") in ("reduce-overhead", "max-autotune")
        asked = (self.options.get("options") or {}).get("triton.cudagraphs", False)
        return named or asked or self.options.get("backend") == "cudagraphs"

    def _compiled_step(self) -> Callable[..., Any]:
        if self._step is None:
            self._step = torch.compile(
                _one_step, **{"fullgraph": True, "dynamic": False, **self.options}
            )
        return self._step

    def _give_up(self, f: "Recursion", error: Exception) -> None:
        self.working = False
        reason = str(error).strip().splitlines()[0] if str(error).strip() else type(error).__name__
        if "InvalidCxxCompiler" in repr(error):
            reason = "no C++ compiler was found; install g++ or clang++, or set CXX"
        name = type(f).__name__ + self.part
        warnings.warn(
            f"{name} runs eagerly, because it could not be compiled: {reason}",
            RuntimeWarning,
            stacklevel=2,
        )
