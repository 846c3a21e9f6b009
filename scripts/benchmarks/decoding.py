"""Scores the decoders, the baselines and a GRU on the last 30% of each recording."""

import argparse
import os
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import torch
from gru import gru_decoder

from torchfilter import decoding, recordings

DECODERS = {
    "auto": decoding.AutoDecoder,
    "finite": decoding.FiniteStateDecoder,
    "kalman": decoding.KalmanDecoder,
    "particle": decoding.ParticleDecoder,
    "latent": decoding.LatentDecoder,
}
BASELINES = {"bayes": decoding.memoryless_bayes, "ridge": decoding.ridge_baseline}
SIMULATED = {
    "open_field": (recordings.simulate_open_field, None),
    "head_direction": (recordings.simulate_head_direction, 360),
}
METHODS = [
    "auto",
    *(k + end for k in [*DECODERS][1:] for end in ("", "-untrained")),
    "gru",
    *BASELINES,
]


def measure(name: str, method: str, seed: int, device: str, threads: int) -> list[float]:
    """The causal scores, the smoothed ones, and the seconds that the fit took."""
    torch.set_num_threads(threads)
    simulate, period = SIMULATED.get(name, (lambda: recordings.read_recording(name), None))
    (train, test), start = simulate().split(0.7), time.perf_counter()
    if method == "gru" or method in BASELINES:
        out = (
            gru_decoder(train, period, seed, device)(test)
            if method == "gru"
            else BASELINES[method](train, test, period)
        )
        scores = decoding.score(test.state, out, period)
        scores = scores._replace(coverage=np.nan) if method == "gru" else scores
        return [*scores, *[np.nan] * 4, time.perf_counter() - start]
    decoder = DECODERS[method.removesuffix("-untrained")](period=period, seed=seed).to(device)
    decoder.fit(train, decoding.Training(0 if method.endswith("-untrained") else None))
    seconds = time.perf_counter() - start
    both = (decoder.predict(test, smooth=smooth) for smooth in (False, True))
    return [*(x for out in both for x in decoding.score(test.state, out, period)), seconds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", nargs="+", help=f"files, or {' or '.join(SIMULATED)}")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--seeds", type=int, default=3, help="for auto; medians are printed")
    parser.add_argument("--other-seeds", type=int, default=1, help="for the other methods")
    parser.add_argument("--jobs", type=int, default=1, help="fits at a time; they share the cores")
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    threads = max(1, (os.cpu_count() or 1) // options.jobs)
    with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
        runs = {
            (name, method): [
                pool.submit(measure, name, method, seed, options.device, threads)
                for seed in range(options.seeds if method == "auto" else options.other_seeds)
            ]
            for name in options.recordings
            for method in options.methods
        }
        columns = "".join(f"{title:>9}" for title in ("median", "mean", "R2", "coverage"))
        print(f"{'':35}{'causal':^36}{'smoothed':^36}\n{'':35}{columns}{columns}{'fit s':>7}")
        for (name, method), futures in runs.items():
            every = np.array([future.result() for future in futures])
            *scores, seconds = np.median(every, axis=0)
            cells = "".join(f"{x:9.4g}".replace("nan", "  -") for x in scores)
            each = "; ".join(f"{a:.3g}, {b:.3g}, {c:.3f}, {d:.3f}" for a, b, c, d in every[:, :4])
            print(
                f"{Path(name).stem:16}{method:19}{cells}{seconds:7.0f}",
                f"({each})" * (len(every) > 1),
                flush=True,
            )


if __name__ == "__main__":
    main()
