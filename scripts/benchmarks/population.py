"""The time and peak memory of a whole `fit` and `decode` on a large simulated population."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter1d

DT, SHARED = 0.05, 6


def simulate(code: str, units: int, bins: int) -> tuple[np.ndarray, np.ndarray]:
    """Counts and a path in the plane. All units also share a few slow factors."""
    rng = np.random.default_rng(0)
    paths = gaussian_filter1d(rng.normal(size=(bins, 2 + SHARED)), 40 if code == "place" else 4, 0)
    paths /= paths.std(0)
    weights = rng.normal(size=(2 + SHARED, units)) * np.r_[0.2, 0.2, [0.1] * SHARED][:, None]
    levels, centres = rng.normal(np.log(4 * DT), 0.7, units), rng.uniform(-2, 2, (units, 2))
    counts = np.empty((bins, units), np.int16)
    for start in range(0, bins, 1000):
        x = paths[start : start + 1000]
        rates = np.exp(levels + x @ weights)
        if code == "place":
            rates *= 0.05 + 2 * np.exp(-np.square(x[:, None, :2] - centres).sum(-1) / 0.3)
        counts[start : start + 1000] = rng.poisson(rates)
    return counts, paths[:, :2]


def run(*arguments: object) -> str:
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", "torchfilter", *map(str, arguments)])
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{arguments[0]} failed")
    return f"{arguments[0]}: {time.perf_counter() - start:.0f} s, {usage.ru_maxrss / 1e6:.2f} GB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--code", choices=["motor", "place"], default="motor")
    parser.add_argument("--units", type=int, default=1000)
    parser.add_argument("--minutes", type=float, default=60)
    options, flags = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as name:
        data, decoder, out = (Path(name) / x for x in ("data.npz", "decoder", "out.npz"))
        counts, state = simulate(options.code, options.units, round(60 * options.minutes / DT))
        np.savez(data, counts=counts, state=state, dt=DT)
        del counts
        lines = (
            run("fit", data, "--out", decoder, *flags),
            run("decode", decoder, data, "--out", out),
        )
    print(*lines, sep="\n")


if __name__ == "__main__":
    main()
