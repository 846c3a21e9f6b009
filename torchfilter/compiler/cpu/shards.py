"""Sharing the rows of a batch among threads, each of which runs its rows through all steps.

Threads that share one operation must meet after it, hundreds of times a step. These meet once a
chunk, and what each works on stays in its core's cache.
"""

import ctypes
import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import torch

Result = TypeVar("Result")
# A shard's belief should have no more numbers than fit a cache, nor too few to be worth a call.
_MOST, _FEWEST = 2**16, 2**11
_TASK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def rows_each(batch: int, numbers: int) -> int:
    """How many rows of `numbers` numbers each shard should have."""
    threads = torch.get_num_threads()
    if batch < threads and numbers > _MOST:
        return batch  # Too few rows for all threads, and each is large enough to share.
    count = min(batch, threads, max(1, batch * numbers // _FEWEST))
    count *= math.ceil(math.ceil(batch / count) / max(1, _MOST // numbers))
    return math.ceil(batch / count)


def is_small(numbers: int) -> bool:
    """Whether waking other threads would cost more than they save."""
    return numbers < 4 * _FEWEST


def each(fn: Callable[[slice], Result], batch: int, rows: int) -> list[Result]:
    """`fn` of each slice of `rows` rows."""
    slices = [slice(k, k + rows) for k in range(0, batch, rows)]
    threads = min(len(slices), torch.get_num_threads())
    if threads == 1:
        return list(map(fn, slices))
    # Modes belong to a thread, and only in inference mode may its tensors be written to.
    mode = torch.inference_mode if torch.is_inference_mode_enabled() else torch.no_grad
    pending = enumerate(slices)
    results = {}
    errors = list[BaseException]()

    def work(_: Any = None) -> None:
        try:
            with mode():
                for k, part in pending:  # The threads share one iterator.
                    if errors:
                        break
                    results[k] = fn(part)
        except BaseException as error:  # It cannot pass through OpenMP's frames.
            errors.append(error)

    team = _openmp()
    if team:
        team(_TASK(work), None, torch.get_num_threads(), 0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            pool.map(work, range(threads))
    if errors:
        raise errors[0]
    return [results[k] for k in range(len(slices))]


@functools.cache
def _openmp() -> Any:
    """The function that runs a task on each of torch's own threads, if it can be had.

    Those spin for milliseconds after every operation, so other threads would fight them for the
    cores. On them, too, operations start no further threads.
    """
    team = getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None)
    if team is not None:
        team.argtypes = (_TASK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)
        team.restype = None
    return team
