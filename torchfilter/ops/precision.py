"""Half precision is for a network's weights and activations. A filter computes in float32."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import torch
from torch import Tensor

HALVES = (torch.float16, torch.bfloat16)


def working(dtype: torch.dtype) -> torch.dtype:
    """The dtype that a module of `dtype` computes in."""
    return torch.float32 if dtype in HALVES else dtype


@contextmanager
def full(device: torch.device) -> Iterator[None]:
    """Within it, neither autocast nor a global TF32 setting rounds a float32 product."""
    if torch.amp.is_autocast_available(device.type):
        kind = device.type
    else:
        kind = "cpu"
    with torch.autocast(kind, enabled=False), without_tf32():
        yield


@contextmanager
def without_tf32() -> Iterator[None]:
    """torch has an older and a newer switch, and refuses to read the older if they disagree."""
    if torch.compiler.is_compiling() or torch.backends.cuda.matmul.fp32_precision != "tf32":
        yield
        return
    switches = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    inherited, older = torch.backends.fp32_precision, None  # type: ignore[attr-defined]
    before = [switch.fp32_precision for switch in switches]
    with suppress(RuntimeError):
        older = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(older or "highest")
        for switch, setting in zip(switches, before, strict=True):
            switch.fp32_precision = "none" if setting == inherited else setting


def widen(x: Tensor) -> Tensor:
    """`x` in float32 if it has half precision, and otherwise as it is."""
    return x.float() if x.dtype in HALVES else x


def sparing(move: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """What `Module.to` does to each tensor, but stopping at float32 on the way to half."""

    def spare(x: Tensor) -> Tensor:
        moved = move(x)
        if moved.dtype in HALVES:
            return x.to(moved.device, torch.float32)
        return moved

    return spare
