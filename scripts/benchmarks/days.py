"""Real later days: adapting without behaviour, fitting two days as one, and real unsorted spikes.

FOLDER has days/, binned/ and raw/, with the recordings that docs/scores.md names.
"""

import argparse
import dataclasses
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d

from torchfilter import decoding
from torchfilter.decoding import Decoder, Training
from torchfilter.recordings import Recording, bin_spikes, read_recording

MINUTE = 1200  # In bins.
RUNNING = 5.0  # In cm a second.
CLOSED_FORM = Training(iterations=0)
Score = Callable[[Decoder], str]


def without_behaviour(recording: Recording) -> Recording:
    return dataclasses.replace(recording, state=None)


def wrist(folder: Path, day: int) -> tuple[Recording, np.ndarray]:
    with np.load(folder / "days" / f"wrist_day{day}.npz") as file:
        return Recording(file["counts"], file["state"], file["dt"]), file["scored"]


def explained(recording: Recording, scored: np.ndarray, *starts: int) -> Score:
    """The percentage of the muscles' pooled variance in the `scored` bins, from each start on."""

    def score(decoder: Decoder) -> str:
        mean = decoder.predict(recording).mean.numpy()
        found = []
        for start in starts:
            bins = scored & (np.arange(len(scored)) >= start)
            truth = recording.state[bins]
            share = 1 - np.square(truth - mean[bins]).sum() / np.square(truth - truth.mean(0)).sum()
            found.append(f"{100 * share:.1f}% from bin {start}")
        return ", ".join(found)

    return score


def errors(recording: Recording, running: bool = False) -> Score:
    def score(decoder: Decoder) -> str:
        truth = recording.state.copy()
        if running:
            speed = np.abs(np.gradient(gaussian_filter1d(truth[:, 0], 5))) / recording.dt
            truth[speed < RUNNING] = np.nan
        found = decoding.score(truth, decoder.predict(recording))
        error = f"median {found.median_error:.2f}, mean {found.mean_error:.2f}"
        return f"{error}, R² {found.r2:.4f}, covers {found.coverage:.1%}"

    return score


def show_adapting(name: str, decoder: Decoder, later: Recording, score: Score) -> None:
    print(f"{name}, as it is: {score(decoder)}", flush=True)
    with mock.patch.multiple(type(decoder), _retunes=False, _retune=mock.DEFAULT):
        print(f"  following rates alone: {score(decoder.adapt(without_behaviour(later)))}")
    start = time.perf_counter()
    adapted = decoder.adapt(without_behaviour(later))
    seconds = time.perf_counter() - start
    done = adapted.adaptation
    kinds = "moved", "lost", "scaled", "retuned", "added"
    counts = ", ".join(f"{len(getattr(done, kind))} {kind}" for kind in kinds)
    print(f"  adapted in {seconds:.0f} s: {score(adapted)}; {counts}", flush=True)


def fitted(method: str, name: str, recording: Recording, saved: Path | None) -> Decoder:
    folder = saved and saved / f"{name}_{method}"
    if folder and folder.exists():
        return Decoder.load(folder)
    decoder = decoding.decoder.METHODS[method]().fit(recording)
    if folder:
        decoder.save(folder)
    return decoder


def adapt_wrist(options: argparse.Namespace) -> None:
    (first, scored), (later, later_scored) = wrist(options.folder, 0), wrist(options.folder, 16)
    cut = np.flatnonzero(scored)[int(0.8 * scored.sum())]
    for method in options.methods:
        decoder = fitted(method, "wrist", first[:cut], options.saved)
        rest = first[cut:]
        show_adapting(f"{method}, rest of day 0", decoder, rest, explained(rest, scored[cut:], 0))
        score = explained(later, later_scored, 0, 5 * MINUTE)
        show_adapting(f"{method}, day 16", decoder, later, score)


def adapt_calcium(options: argparse.Namespace) -> None:
    first, later = (read_recording(options.folder / "days" / f"calcium_{k}.npz") for k in (1, 2))
    train, test = first.split(0.7)
    decoder = fitted("auto", "calcium", train, options.saved)
    print(f"calcium, rest of session 1, all bins: {errors(test)(decoder)}; {decoder.shares}")
    show_adapting("calcium, rest of session 1", decoder, test, errors(test, running=True))
    show_adapting("calcium, session 2", decoder, later, errors(later, running=True))


def adapt_unchanged(options: argparse.Namespace) -> None:
    for name, method in (("linear_track", "finite"), ("w_maze", "finite"), ("m1_reach", "kalman")):
        train, test = read_recording(options.folder / "binned" / f"{name}.npz").split(0.7)
        decoder = decoding.decoder.METHODS[method]().fit(train, CLOSED_FORM)
        show_adapting(f"{name}, {method} in closed form", decoder, test, errors(test))


def two_days(options: argparse.Namespace) -> None:
    """The later day has one labelled minute, and is scored on all that follows it."""
    (first, _), (later, scored) = wrist(options.folder, 0), wrist(options.folder, 16)
    score = explained(later[MINUTE:], scored[MINUTE:], 0)
    for name, days in (("the minute alone", []), ("with day 0", [first])):
        decoder = decoding.KalmanDecoder().fit([*days, later[:MINUTE]])
        print(f"wrist, kalman, {name}: {score(decoder)}", flush=True)
    first, later = (read_recording(options.folder / "days" / f"calcium_{k}.npz") for k in (1, 2))
    score = errors(later[MINUTE:], running=True)
    for name, days in (("the minute alone", []), ("with session 1", [first])):
        decoder = decoding.FiniteStateDecoder().fit([*days, later[:MINUTE]], CLOSED_FORM)
        print(f"calcium, finite in closed form, {name}: {score(decoder)}", flush=True)


def unsorted(options: argparse.Namespace) -> None:
    path = options.folder / "raw" / "tetrode_marks.npz"
    marked = read_recording(path, marks="marks", electrodes="electrodes", dt=0.2)
    with np.load(path) as file:
        in_cluster = file["hand_cut"] > 0
        units = (100 * file["electrodes"] + file["hand_cut"])[in_cluster]
        spikes = file["spike_times"][in_cluster], units
        clusters = bin_spikes(*spikes, times=file["times"], state=file["state"], dt=0.2)
    rows = (
        ("marks", decoding.MarkedDecoder, marked),
        ("clusters", decoding.FiniteStateDecoder, clusters),
    )
    for name, kind, recording in rows:
        train, test = recording.split(0.7)
        print(f"tetrodes, {name}: {errors(test)(kind().fit(train))}", flush=True)


TASKS = {
    "wrist": adapt_wrist,
    "calcium": adapt_calcium,
    "unchanged": adapt_unchanged,
    "two_days": two_days,
    "unsorted": unsorted,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--methods", nargs="+", default=["auto"], help="for the wrist")
    parser.add_argument("--saved", type=Path, help="keep the fitted decoders here, and reuse them")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    for task in options.tasks:
        TASKS[task](options)


if __name__ == "__main__":
    main()
