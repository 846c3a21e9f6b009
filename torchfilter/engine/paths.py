"""The one place that chooses how a call runs, and that says what it chose."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, TypeVar

import torch

from torchfilter.compiler.compilation import Compilation
from torchfilter.engine.runners.base import Declined, Runner
from torchfilter.engine.runners.checkpoints import Checkpoints
from torchfilter.engine.runners.compiled import CompiledStep, GeneratedLoop
from torchfilter.engine.runners.eager import EagerSteps
from torchfilter.engine.runners.scan import ParallelScan
from torchfilter.engine.step import Call

Result = TypeVar("Result")
_TAKEN: ContextVar[list["Explanation"] | None] = ContextVar("taken", default=None)


class Explanation(NamedTuple):
    """How a call runs. Print it, or read its fields.

    Attributes:
        subject: The filter's class, or its smoother.
        name: "parallel scan", "compiled sweep", "sweep", "generated loop", "compiled step" or
            "eager", followed by "with checkpoints" if there are any.
        obstacles: For each path that would have been preferred, why it is not taken.
    """

    subject: str
    name: str
    obstacles: dict[str, str]

    def __repr__(self) -> str:
        others = [f"\n  no {name}: {reason}" for name, reason in self.obstacles.items()]
        return f"{self.subject}: {self.name}{''.join(others)}"


def take(
    call: Call, job: Callable[[Runner], Result], smoother: bool = False, quiet: bool = False
) -> tuple[Result, Explanation]:
    """Do `job` with the first runner that does not decline. It must leave no trace if one does."""
    f, steps, obstacles, surprise = call.f, call.data.y.shape[1], {}, None
    scans = f.parallel and f.compilation is None
    sweeps = () if scans else f.sweep_types
    kinds: list[type[Runner]] = [ParallelScan] if scans and not smoother else []
    kinds += [*sweeps, GeneratedLoop, CompiledStep, EagerSteps]
    for kind in kinds:
        try:
            if kind in sweeps and not f.sweeps:
                raise Declined("sweeps is off")
            if kind is not EagerSteps and not steps:
                raise Declined("the call has no steps")
            runner, name = kind(call), kind.name  # type: ignore[call-arg]
            if f.checkpoint and torch.is_grad_enabled() and not smoother:
                runner, name = Checkpoints(runner, steps), f"{name} with checkpoints"
            result = job(runner)
            break
        except Declined as declined:
            obstacles[kind.name] = str(declined)
            surprise = str(declined) if declined.surprising else surprise
    path = Explanation(type(f).__name__ + "'s smoother" * smoother, name, obstacles)
    if not quiet and (taken := _TAKEN.get()) is not None and path not in taken:
        taken.append(path)
    if not quiet and (compilation := f.compilation):
        if surprise:
            message = f"{path.subject} {_SLOWER.get(kind, 'is not compiled')}: {surprise}"
            _warn_once(compilation, message, message)
        if reason := compilation.repeated:
            compilation.repeated, message = None, f"{path.subject} was compiled again, as {reason}"
            _warn_once(compilation, re.sub(r"[\d.e-]+", "", message), message)
    return result, path


def _warn_once(compilation: Compilation, topic: str, message: str) -> None:
    if topic not in compilation.warnings:
        compilation.warnings.add(topic)
        warnings.warn(message, RuntimeWarning, stacklevel=3)


_SLOWER: dict[type[Runner], str] = {
    CompiledStep: "calls a compiled step from Python, which is about 4 times slower, because no "
    "loop could be generated",
    EagerSteps: "runs eagerly, because it could not be compiled",
}


@contextmanager
def recorded() -> Iterator[list[Explanation]]:
    """Gives a list that gains each distinct path that a call takes within the block."""
    taken: list[Explanation] = []
    token = _TAKEN.set(taken)
    try:
        yield taken
    finally:
        _TAKEN.reset(token)
