"""Sharing the rows of a batch among threads, each of which runs its rows through all steps.

Threads that share one operation must meet after it, hundreds of times a step. These meet once a
chunk, and what each works on stays in its core's cache.
"""

import functools
import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

Result = TypeVar("Result")
# A shard's belief should have no more numbers than fit a cache, nor too few to be worth a call.
_MOST, _FEWEST = 2**15, 2**11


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
    slices, threads = [slice(k, k + rows) for k in range(0, batch, rows)], torch.get_num_threads()
    if len(slices) == 1 or threads == 1:
        return list(map(fn, slices))
    # Modes belong to a thread, and only in inference mode may its tensors be written to.
    mode = torch.inference_mode if torch.is_inference_mode_enabled() else torch.no_grad
    return list(_pool(threads, os.getpid()).map(mode()(fn), slices))


@functools.lru_cache(maxsize=1)
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Threads whose operations start no further ones. A forked process needs its own."""
    pool, ready = ThreadPoolExecutor(threads, "torchfilter"), threading.Barrier(threads)

    def settle(_: int) -> None:
        torch.get_num_threads()  # A thread takes on the process's number when it first asks.
        torch.set_num_threads(1)
        ready.wait()

    list(pool.map(settle, range(threads)))
    torch.set_num_threads(threads)  # The call above also set the number for future threads.
    return pool
