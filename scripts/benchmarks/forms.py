"""Decoding the same spikes in other forms: short trials, continuous features, simulated calcium."""

import argparse
import time
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from torchfilter import decoding, recordings
from torchfilter.decoding.decoder import METHODS
from torchfilter.ops import memory
from torchfilter.recordings import Recording

Parts = tuple[Recording, Recording]


def trials(train: Recording, test: Recording, rng: np.random.Generator) -> Parts:
    """The training part is cut into trials of 3 s, which are shuffled."""
    length = round(3 / train.dt)
    bins = rng.permutation(len(train) // length)[:, None] * length + np.arange(length)
    return Recording(train.counts[bins], train.state[bins], train.dt), test


def features(train: Recording, test: Recording, rng: np.random.Generator) -> Parts:
    """Square roots of counts with noise of 0.1, and then a scale and a shift for each unit."""
    roots = np.sqrt(np.r_[train.counts, test.counts])
    scale, shift = 10 ** rng.uniform(-1, 2, roots.shape[1]), rng.normal(0, 20, roots.shape[1])
    return continuous(scale * (roots + rng.normal(0, 0.1, roots.shape)) + shift, train, test)


def calcium(train: Recording, test: Recording, rng: np.random.Generator) -> Parts:
    """Each spike adds 1 to a trace that decays in 0.7 s, and each frame has noise of 0.3."""
    traces = lfilter([1], [1, -np.exp(-train.dt / 0.7)], np.r_[train.counts, test.counts], axis=0)
    return continuous(traces + rng.normal(0, 0.3, traces.shape), train, test)


def continuous(values: np.ndarray, train: Recording, test: Recording) -> Parts:
    whole = Recording(values, np.r_[train.state, test.state], train.dt, continuous=True)
    return whole[: len(train)], whole[len(train) :]


TASKS = {
    "trials": (trials, "m1_reach"),
    "features": (features, "m1_reach"),
    "calcium": (calcium, "linear_track"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with m1_reach.npz and linear_track.npz")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=[*TASKS])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["auto"])
    parser.add_argument("--validation", action="store_true", help="stay inside the training part")
    options = parser.parse_args()
    memory.keep_temporaries()
    print(f"{'':18}" + "".join(f"{x:>10}" for x in ("median", "mean", "R2", "coverage", "seconds")))
    for task in options.tasks:
        form, name = TASKS[task]
        parts = recordings.read_recording(options.folder / f"{name}.npz").split(0.7)
        parts = parts[0].split(0.75) if options.validation else parts
        train, test = form(*parts, np.random.default_rng(0))
        for method in [*options.methods, "ridge"]:
            start, shares = time.perf_counter(), ""
            if method == "ridge":
                decoded = decoding.ridge_baseline(train, test)
            else:
                decoder = METHODS[method]().fit(train)
                decoded, shares = decoder.predict(test), getattr(decoder, "shares", "")
            cells = "".join(f"{x:10.4g}" for x in decoding.score(test.state, decoded))
            print(
                f"{task:9}{method:9}{cells}{time.perf_counter() - start:10.0f}", shares, flush=True
            )


if __name__ == "__main__":
    main()
