"""Times one contender on one workload, in a process of its own."""

import gc
import importlib
import resource
import sys
import time

import numpy as np


def peak_megabytes() -> float:
    scale = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / scale


def main(problem: str, contender: str, device: str, folder: str) -> None:
    sys.stdout, reply = sys.stderr, sys.stdout
    library, variant = contender.split(":")
    with np.load(f"{folder}/data.npz") as data:
        run = getattr(importlib.import_module(f"with_{library}"), problem)(
            dict(data), variant, device
        )
    start = time.perf_counter()
    answers = run()
    first = time.perf_counter() - start
    np.savez(f"{folder}/{contender}.npz", *answers, first=first, peak=peak_megabytes())
    gc.collect()
    print("ready", file=reply, flush=True)
    for _ in sys.stdin:  # Each line asks for half a second of calls, and gets their times.
        clock = [time.perf_counter()]
        while clock[-1] - clock[0] < 0.5:
            run()
            clock.append(time.perf_counter())
        print(*np.diff(clock), file=reply, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
