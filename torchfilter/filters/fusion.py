"""The compiled path of the time loop.

Without gradients on the CPU, a whole chunk is one `scan` in generated C++. With gradients, on an
accelerator, or if `scan` fails, one compiled step is called in a loop. Neither depends on T.
"""

import functools
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch

from torchfilter.filters import data, loop
from torchfilter.filters.data import Frame
from torchfilter.filters.loop import Plan, Record
from torchfilter.ops import rows, tracing

if TYPE_CHECKING:
    from torchfilter.filters.recursion import Recursion


# Below this many numbers in a belief, waking other threads costs more than they save.
_SMALL = 8192


def _scan_steps(f: "Recursion", plan: Plan, belief: Any, frames: Frame) -> tuple[Any, Record]:
    return tracing.scan(lambda carry, frame: loop.take_step(f, plan, carry, frame), belief, frames)


def _one_step(f: "Recursion", plan: Plan, belief: Any, frame: Frame) -> tuple[Any, Record]:
    return tracing.map_tensors(tracing.fresh, loop.take_step(f, plan, belief, frame))


class Fusion:
    """Runs chunks of steps through `torch.compile`, and falls back when that cannot be done."""

    def __init__(self, options: dict[str, Any]) -> None:
        self.options = options
        self.working = True
        self.scans = True
        self._functions: dict[tuple[Callable[..., Any], bool], Callable[..., Any]] = {}
        self._compile(_one_step)  # Options that torch does not know are refused at once.

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_functions": {}}

    def __call__(
        self, f: "Recursion", plan: Plan, belief: Any, frames: Frame
    ) -> tuple[Any, Record]:
        if not self.working or not rows.has_values(frames.y):
            return loop.run_eagerly(f, plan, belief, frames)
        eager_step = functools.cache(
            lambda: loop.take_step(f, plan, belief, tracing.map_tensors(lambda x: x[0], frames))
        )
        # Functions can close over parameters, so only a trial step shows whether there are any.
        trains = torch.is_grad_enabled() and (
            any(x.requires_grad for x in (*eager_step()[0], *eager_step()[1]))
        )
        while self.working:
            scans = self.scans and not trains and rows.on_host(frames.y)
            try:
                with tracing.compiler_settings(), torch.set_grad_enabled(trains):
                    return (self._scanned if scans else self._stepped)(f, plan, belief, frames)
            except torch._dynamo.exc.TorchDynamoException as error:
                failure: Exception = error
            except (ImportError, torch._inductor.exc.InductorError) as error:
                failure = error
            eager_step()  # If the fault is in the model or the data, this raises it plainly.
            if scans and "InvalidCxxCompiler" not in str(failure):
                self.scans = False
            else:
                self._give_up(f, failure)
        return loop.run_eagerly(f, plan, belief, frames)

    def _scanned(
        self, f: "Recursion", plan: Plan, belief: Any, frames: Frame
    ) -> tuple[Any, Record]:
        plan, belief = tracing.map_tensors(tracing.fresh, (plan, belief))
        return self._compile(_scan_steps, belief[0].numel() < _SMALL)(
            f, plan, belief, tracing.map_tensors(tracing.any_length, frames)
        )

    def _stepped(
        self, f: "Recursion", plan: Plan, belief: Any, frames: Frame
    ) -> tuple[Any, Record]:
        step, records = self._compile(_one_step), []
        plan, belief, frames = tracing.map_tensors(tracing.fresh, (plan, belief, frames))
        for frame in data.unbind(frames):
            if torch.is_grad_enabled():
                # A belief that gains a gradient only after some steps would be compiled twice.
                belief = rows.map_fields(
                    lambda x: x if x.requires_grad else x.detach().requires_grad_(), belief
                )
            belief, record = step(f, plan, belief, frame)
            records.append(record)
        return belief, loop.stack(records)

    def _compile(self, fn: Callable[..., Any], alone: bool = False) -> Callable[..., Any]:
        if (fn, alone) not in self._functions:
            settings = {"fullgraph": True, "dynamic": False, **self.options}
            if fn is _scan_steps and settings.get("backend", "inductor") == "inductor":
                mode = torch._inductor.list_mode_options(settings.pop("mode", None) or "default")
                settings["options"] = {
                    "cpp_wrapper": True,
                    "cpp.enable_floating_point_contract_flag": "fast",
                    **({"cpp.threads": 1} if alone else {}),
                    **mode,
                    **(settings.get("options") or {}),
                }
            self._functions[fn, alone] = torch.compile(fn, **settings)
        return self._functions[fn, alone]

    def _give_up(self, f: "Recursion", error: Exception) -> None:
        self.working = False
        reason = str(error).strip().splitlines()[0] if str(error).strip() else type(error).__name__
        if "InvalidCxxCompiler" in str(error):
            reason = "no C++ compiler was found; install g++ or clang++, or set CXX"
        warnings.warn(
            f"{type(f).__name__} runs eagerly, because it could not be compiled: {reason}",
            RuntimeWarning,
            stacklevel=2,
        )
