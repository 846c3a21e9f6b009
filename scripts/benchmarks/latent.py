"""Six tasks on one recording: the latent decoder with each filter, `auto`, and a GRU.

The quarter is every fourth unit, from index 3. The three filters run on one model, which is
trained through the feedback filter; each gets a readout of its own. The rates are from the fit with
one labelled minute, which is too little for the behaviour to train the dynamics.
"""

import argparse
import copy
import functools
import time
import warnings
from collections.abc import Callable

import numpy as np
import torch
from gru import gru_decoder, gru_rates

from torchfilter import decoding, recordings
from torchfilter.latent.layer import FILTERS
from torchfilter.ops import memory
from torchfilter.recordings import Recording

QUARTER = slice(3, None, 4)
TASKS = "R2", "bits", "1 minute", "missing", "dead", "swapped", "adapted", "coverage", "fit s"
METHODS = *FILTERS, "auto", "gru"


def changed(recording: Recording, how: Callable[[np.ndarray], np.ndarray | float]) -> Recording:
    counts = recording.counts.copy()
    counts[:, QUARTER] = how(counts[:, QUARTER])
    return Recording(counts, recording.state, recording.dt)


def without_behaviour(recording: Recording) -> Recording:
    return Recording(recording.counts, None, recording.dt)


def last_minute(recording: Recording) -> Recording:
    state = recording.state.copy()
    state[: -round(60 / recording.dt)] = np.nan
    return Recording(recording.counts, state, recording.dt)


class Retrofitted(decoding.LatentDecoder):
    """Takes the weights of `source` in place of training, and fits only the readout."""

    source: decoding.LatentDecoder

    def _train(self, *_: object) -> None:
        own = self.state_dict()
        for name, value in self.source.state_dict().items():
            if name.startswith(("layer.", "head.")) and name in own:
                own[name].copy_(value)


def measure(train: Recording, test: Recording, methods: list[str], seed: int) -> None:
    @functools.cache
    def fit(method: str, labels: Callable[[Recording], Recording] = copy.copy) -> decoding.Decoder:
        if method == "auto":
            return decoding.AutoDecoder(seed=seed).fit(labels(train))
        if method == "feedback":
            return decoding.LatentDecoder(seed=seed).fit(labels(train))
        Retrofitted.source = fit("feedback", labels)
        return Retrofitted(seed=seed, filter=method).fit(labels(train))

    missing, dead = changed(test, lambda _: np.nan), changed(test, lambda _: 0)
    swapped = changed(test, lambda counts: np.roll(counts, -1, axis=1))
    first, second = swapped.split(0.5)
    print(f"{'':10}" + "".join(f"{task:>10}" for task in TASKS))
    for method in methods:
        start, rates, adapted = time.perf_counter(), None, None
        if method == "gru":
            decode = gru_decoder(train, None, seed, "cpu")
            seconds = time.perf_counter() - start
            few = gru_decoder(train[last_minute(train).tracked], None, seed, "cpu")
            rates = gru_rates(train, test, QUARTER, seed)
        else:
            decode = fit(method).predict
            seconds = time.perf_counter() - start
            few = fit(method, last_minute).predict
            adapted = fit(method).adapt(without_behaviour(first)).predict
            if method != "auto":
                rates = few(missing, rates=True).rates[:, QUARTER]
        plain = decoding.score(test.state, decode(test))
        runs = (few, test), (decode, missing), (decode, dead), (decode, swapped), (adapted, second)
        row = [
            plain.r2,
            np.nan
            if rates is None
            else decoding.bits_per_spike(test.counts[:, QUARTER], rates, test.dt),
            *(np.nan if run is None else decoding.score(r.state, run(r)).r2 for run, r in runs),
            np.nan if method == "gru" else plain.coverage,
        ]
        cells = "".join(f"{x:10.4f}".replace("nan", "  -") for x in row)
        print(f"{method:10}{cells}{seconds:10.0f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--validation", action="store_true", help="stay inside the training part")
    options = parser.parse_args()
    memory.keep_temporaries()
    warnings.filterwarnings("ignore", "units .* (went|were not found)")
    train, test = recordings.read_recording(options.recording).split(0.7)
    with torch.no_grad():
        parts = train.split(0.75) if options.validation else (train, test)
        measure(*parts, options.methods, options.seed)


if __name__ == "__main__":
    main()
