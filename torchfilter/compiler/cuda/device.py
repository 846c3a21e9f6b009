"""All that is asked of a real GPU, apart from launching. Tests put stand-ins here."""

import importlib.util
import os
import time
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Job = Callable[[], object]


def is_gpu(x: Tensor) -> bool:
    return x.is_cuda


def has_triton() -> bool:
    """torch brings it along on Linux with CUDA, and not on Windows."""
    return importlib.util.find_spec("triton") is not None


def interprets() -> bool:
    """Whether the user asks for Triton's interpreter."""
    return os.environ.get("TRITON_INTERPRET", "").lower() in ("1", "true", "on", "yes", "y")


def is_recording(x: Tensor) -> bool:
    """Whether the caller is capturing a CUDA graph of their own."""
    return x.is_cuda and torch.cuda.is_current_stream_capturing()


def record(jobs: Sequence[Job], device: torch.device) -> list[Job]:
    """For each job, a function that replays its launches. They share their temporary memory."""
    with torch.cuda.device(device):
        side = torch.cuda.Stream()
        pool = torch.cuda.graph_pool_handle()
        replays = list[Job]()
        side.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(side):
            for job in jobs:  # Compiling, tuning and libraries' set-up cannot be captured.
                job()
        torch.cuda.current_stream().wait_stream(side)
        for job in jobs:
            graph = torch.cuda.CUDAGraph()
            # Other threads, such as a data loader's, may go on using the device.
            with torch.cuda.graph(graph, pool, side, capture_error_mode="thread_local"):
                job()
            replays.append(graph.replay)
        return replays


def seconds(job: Job, device: torch.device, repeats: int = 3) -> float:
    """The least time that `job` takes, once it is warm."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        job()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - start)
    return min(times[1:])
