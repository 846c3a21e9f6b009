"""Times one contender on one workload, in a process of its own."""

import importlib
import resource
import sys
import time

import numpy as np
from workloads import WORKLOADS


def peak_megabytes() -> float:
    scale = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / scale


def main(name: str, contender: str, device: str, out: str) -> None:
    library, variant = contender.split(":")
    workload = WORKLOADS[name]
    build = getattr(importlib.import_module(f"with_{library}"), workload.problem)
    run, seconds = build(workload.data(), variant, device), []
    while len(seconds) < 4 or (sum(seconds[1:]) < 3 and len(seconds) < 50):
        start = time.perf_counter()
        answers = run()
        seconds.append(time.perf_counter() - start)
    np.savez(out, *answers, first=seconds[0], warm=np.median(seconds[1:]), peak=peak_megabytes())


if __name__ == "__main__":
    main(*sys.argv[1:])
