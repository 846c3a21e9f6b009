"""Room for large results."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from torchfilter.ops.rows import on_host

_LARGE, _KEPT = 2**22, 30 * 2**20


def empty(shape: tuple[int, ...], dtype: torch.dtype, like: Tensor) -> Tensor:
    """An uninitialised tensor on the device of `like`.

    NumPy asks Linux for huge pages and torch does not, so that the first write to a large array of
    NumPy's takes a third of the time.
    """
    size = math.prod(shape) * dtype.itemsize
    if size < _LARGE or not on_host(like):
        return torch.empty(shape, dtype=dtype, device=like.device)
    storage = torch.from_numpy(np.empty(size, np.uint8)).untyped_storage()
    strides = [math.prod(shape[k + 1 :]) for k in range(len(shape))]
    return torch.empty(0, dtype=dtype, device="cpu").set_(storage, 0, shape, strides)


@functools.cache
def keep_temporaries() -> None:
    """Allocate and free one large block, without touching it. The library itself never does.

    Until glibc has seen one, it hands a step's temporaries back to the system as they are freed,
    and the next step pays for fresh pages. Afterwards it keeps up to twice that much. That holds
    for the whole process, so it is for a program's own `main` to ask for.
    """
    np.empty(_KEPT, np.uint8)
