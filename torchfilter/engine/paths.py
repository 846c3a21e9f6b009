"""The one place that chooses how a call runs, and that says what it chose."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import NamedTuple, TypeVar

import torch

from torchfilter.compiler.compilation import Compilation
from torchfilter.compiler.cuda import device
from torchfilter.engine.call import Call
from torchfilter.engine.runners.base import Declined, Runner
from torchfilter.engine.runners.checkpoints import Checkpoints
from torchfilter.engine.runners.compiled import CompiledStep, GeneratedLoop
from torchfilter.engine.runners.eager import EagerSteps
from torchfilter.engine.runners.gpu import GraphBlocks, Kernel
from torchfilter.engine.runners.scan import ParallelScan

Result = TypeVar("Result")
_TAKEN: ContextVar[list["Explanation"] | None] = ContextVar("taken", default=None)
_ONLY: ContextVar[str | None] = ContextVar("only", default=None)


class _Path(NamedTuple):
    subject: str
    name: str
    obstacles: dict[str, str]


class Explanation(_Path):
    """How a call runs. Print it, or read its fields.

    Attributes:
        subject: The filter's class, or its smoother.
        name: "parallel scan", "compiled sweep", "sweep", "GPU kernel", "CUDA graphs",
            "generated loop", "compiled step" or "eager", followed by "with checkpoints" if there
            are any.
        obstacles: For each path that would have been preferred, why it is not taken.
        update: How a filter with several updates takes in the data, and what keeps it from a closed
            form. It is an attribute, beside the tuple of the others.
    """

    update = ""

    def __repr__(self) -> str:
        others = [f"\n  no {name}: {reason}" for name, reason in self.obstacles.items()]
        if self.update:
            others.append(f"\n  update: {self.update}")
        return f"{self.subject}: {self.name}{''.join(others)}"


class NoKernel(ValueError):
    """`compile()` insisted on the GPU kernel, which cannot serve the call."""

    def __init__(self, subject: str, reason: str) -> None:
        super().__init__(subject, reason)
        self.subject = subject
        self.reason = reason

    def __str__(self) -> str:
        return (
            f"backend is 'triton', but {self.subject} has no GPU kernel for this call: "
            f"{self.reason}. With compile() and no backend, it takes another path"
        )


def take(
    call: Call, job: Callable[[Runner], Result], smoother: bool = False, quiet: bool = False
) -> tuple[Result, Explanation]:
    """Do `job` with the first runner that does not decline. It must leave no trace if one does."""
    f = call.f
    steps = call.data.steps
    obstacles = {}
    unexpected = None
    insists = f.compilation is not None and f.compilation.insists and steps and not smoother
    for kind in [Kernel] if insists else _kinds(call, smoother):
        try:
            if _ONLY.get() not in (None, kind.name) and kind is not EagerSteps and not insists:
                raise Declined("another path was asked for")
            if kind in f.sweep_types and not f.sweeps:
                raise Declined("sweeps is off")
            if kind is not EagerSteps and not steps:
                raise Declined("the call has no steps")
            runner, name = kind(call), kind.name  # type: ignore[call-arg]
            if f.checkpoint and torch.is_grad_enabled() and not smoother:
                runner = Checkpoints(runner, steps)
                name = f"{name} with checkpoints"
            result = job(runner)
            break
        except Declined as declined:
            obstacles[kind.name] = str(declined)
            if declined.surprising:
                unexpected = str(declined)
    else:
        raise NoKernel(type(f).__name__, obstacles[Kernel.name])
    if smoother:
        subject = f"{type(f).__name__}'s smoother"
    else:
        subject = type(f).__name__
    path = Explanation(subject, name, obstacles)
    if quiet:
        return result, path
    taken = _TAKEN.get()
    if taken is not None and path not in taken:
        taken.append(path)
    compilation = f.compilation
    if compilation is not None:
        if unexpected:
            message = f"{path.subject} {_slower(kind, obstacles)}: {unexpected}"
            _warn_once(compilation, message, message)
        reason = compilation.repeated
        if reason:
            compilation.repeated = None
            message = f"{path.subject} was compiled again, as {reason}"
            _warn_once(compilation, re.sub(r"[\d.e-]+", "", message), message)
    return result, path


def _kinds(call: Call, smoother: bool) -> list[type[Runner]]:
    """The runners for this filter and device, the fastest first."""
    f = call.f
    compilation = call.f.compilation
    if f.parallel and compilation is None:
        first: list[type[Runner]] = [] if smoother else [ParallelScan]
    else:
        first = list(f.sweep_types)
    if not (device.is_gpu(call.data.y) or (compilation and compilation.insists)):
        return [*first, GeneratedLoop, CompiledStep, EagerSteps]
    late = [kind for kind in first if kind.launches_each_step]
    early = [kind for kind in first if kind not in late]
    blocks = GraphBlocks if device.is_gpu(call.data.y) else GeneratedLoop
    return [*early, Kernel, blocks, *late, CompiledStep, EagerSteps]


def _warn_once(compilation: Compilation, topic: str, message: str) -> None:
    if topic not in compilation.warnings:
        compilation.warnings.add(topic)
        warnings.warn(message, RuntimeWarning, stacklevel=3)


def _slower(kind: type[Runner], obstacles: dict[str, str]) -> str:
    """What a warning says of the path that was taken."""
    if kind is EagerSteps:
        return "runs eagerly, because it could not be compiled"
    if kind is CompiledStep and GraphBlocks.name in obstacles:
        return "calls a compiled step from Python, because no CUDA graph could be recorded"
    if kind is CompiledStep:
        return (
            "calls a compiled step from Python, which is about 4 times slower, because no loop "
            "could be generated"
        )
    if Kernel.name in obstacles:
        return (
            f"runs as {'' if kind is GraphBlocks else 'a '}{kind.name}, and not as one GPU kernel"
        )
    return "is not compiled"


@contextmanager
def confined(name: str) -> Iterator[None]:
    """Within the block, calls take the path of this `name`, or else the eager one."""
    token = _ONLY.set(name)
    try:
        yield
    finally:
        _ONLY.reset(token)


def unrecorded() -> AbstractContextManager[object]:
    """Keeps the calls of a block out of any record that is open around it."""
    return recorded()


@contextmanager
def recorded() -> Iterator[list[Explanation]]:
    """Gives a list that gains each distinct path that a call takes within the block."""
    taken: list[Explanation] = []
    token = _TAKEN.set(taken)
    try:
        yield taken
    finally:
        _TAKEN.reset(token)
