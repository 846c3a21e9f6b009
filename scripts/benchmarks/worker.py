"""Times one contender on one workload, in a process of its own."""

import importlib
import resource
import sys
import time

import numpy as np


def peak_megabytes() -> float:
    scale = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / scale


def main(problem: str, contender: str, device: str, folder: str) -> None:
    library, variant = contender.split(":")
    with np.load(f"{folder}/data.npz") as data:
        run = getattr(importlib.import_module(f"with_{library}"), problem)(
            dict(data), variant, device
        )
    seconds: list[float] = []
    while len(seconds) < 2 or (sum(seconds[1:]) < 3 and len(seconds) < 50):
        start = time.perf_counter()
        answers = run()
        seconds.append(time.perf_counter() - start)
    figures = {"first": seconds[0], "warm": np.median(seconds[1:]), "peak": peak_megabytes()}
    np.savez(f"{folder}/result.npz", *answers, **figures)


if __name__ == "__main__":
    main(*sys.argv[1:])
