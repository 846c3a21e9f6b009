"""`torchfilter evaluate`: train, decode and score, beside two baselines.

With no behaviour to score, a quarter of the units is hidden, and their rates are scored.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from torchfilter.cli import common, learning, plots
from torchfilter.cli.arguments import Evaluate
from torchfilter.decoding import (
    Decoder,
    Scores,
    bits_per_spike,
    memoryless_bayes,
    ridge_baseline,
    score,
)
from torchfilter.decoding.space import Period
from torchfilter.decoding.writing import whole_file
from torchfilter.engine import paths
from torchfilter.recordings import (
    Recording,
    arrays,
    simulate_head_direction,
    simulate_place_cells,
)

_TRAINING_SHARE = 0.7


class _Task(NamedTuple):
    decoder: Decoder
    train: Recording
    test: Recording
    name: str
    period: Period
    progress: Callable[[int], object]


class _Results(NamedTuple):
    scores: dict[str, float]  # The causal ones.
    others: Mapping[str, object]
    lines: dict[str, str]
    figures: dict[str, Figure]


def evaluate(options: Evaluate) -> None:
    device = common.choose_device(options)
    decoder, training = learning.prepare(options)
    name, recording = _read(options)
    decoder = learning.suited(decoder, recording)
    train, test = recording.split(_TRAINING_SHARE)
    labelled = recording.state is not None
    if labelled:
        if not test.tracked.any():
            raise ValueError("state has no tracked bin; expected behaviour to score")
        test = test[: np.flatnonzero(test.tracked)[-1] + 1]
    elif recording.counts.shape[1] < 2:
        raise ValueError("the recording has one unit and no behaviour; expected more to score")
    elif not decoder.unlabelled:
        arrays.notify("the recording has no behaviour, so the latent method scores its rates")
        decoder, _ = learning.prepare(dataclasses.replace(options, method="latent"))
    trained = learning.train(decoder, [train], training, options, device, name, recording)
    if trained is None:
        return
    bins = (2 + decoder.unlabelled * labelled) * len(test)
    learning.speed_up(decoder, bins, options)
    bar = tqdm(total=bins, desc="decoding", unit="bin", mininterval=1)
    folder = trained.folder
    with bar, paths.recorded() as taken:
        task = _Task(decoder, train, test, name, options.period or None, bar.update)
        if labelled:
            results = _score_behaviour(task)
        else:
            results = _score_rates(task, (False, True))
        if labelled and decoder.unlabelled and recording.counts.shape[1] > 1:
            rates = _score_rates(task, (False,))
            results.scores.update(rates.scores)
            results.lines.update(rates.lines)
            results.figures.update(rates.figures)
    with SummaryWriter(str(folder / learning.LOGS)) as log:
        for tag, value in results.scores.items():
            log.add_scalar(f"test/{tag}", value)
        for tag, figure in results.figures.items():
            with whole_file(folder / f"{tag}.png") as partial:
                figure.savefig(partial)
            log.add_figure(f"test/{tag}", figure, close=False)

    facts, lines = learning.describe(decoder, trained)
    path = common.name_paths(taken)
    report = {"recording": name, **results.scores, **results.others, **facts, "path": path}
    report |= {"device": str(device), "seed": options.seed, "out": str(folder)}
    common.save_report(report, folder)
    learning.forget_checkpoints(folder)
    first, second = (r.tracked.sum() if labelled else len(r) for r in (train, test))
    columns = f"{recording.counts.shape[1]} {recording.kind}s"
    common.announce(
        options,
        report,
        {
            "recording": f"{name}: {columns}, {first} bins to train on, {second} to score",
            **lines,
            "decoding path": f"{path}; on {device}",
            **results.lines,
            "results": f"{folder} (scores.json, {', '.join(f'{k}.png' for k in results.figures)})",
        },
    )


def _score_behaviour(task: _Task) -> _Results:
    decoder, train, test, name, period, progress = task
    causal, smoothed = (
        decoder.predict(test, smooth=smooth, density=True, progress=progress).numpy()
        for smooth in (False, True)
    )
    scores = score(test.state, causal, period)
    later = score(test.state, smoothed, period)
    bayes, ridge = (
        score(test.state, baseline(train, test, period), period)
        for baseline in (memoryless_bayes, ridge_baseline)
    )
    errors = f"median error {scores.median_error:.3g}, mean error {scores.mean_error:.3g}"
    figures = {
        "posterior": plots.posterior_over_time(causal, test, period, f"{name}, causal: {errors}"),
        "tuning": plots.tuning_curves(train, test, period),
        "calibration": plots.calibration({"causal": causal, "smoothed": smoothed}, test, period),
    }
    lines = {
        "": f"{'median error':>12}{'mean error':>12}{'R2':>8}{'90% coverage':>14}",
        "causal": _row(scores),
        "smoothed": _row(later),
        "memoryless Bayes": _row(bayes),
        "ridge": _row(ridge),
    }
    baselines = {"bayes": bayes._asdict(), "ridge": ridge._asdict()}
    others = {"smoothed": later._asdict(), "baselines": baselines, "faults": causal.faults}
    return _Results(scores._asdict(), others, lines, figures)


def _score_rates(task: _Task, manners: tuple[bool, ...]) -> _Results:
    """Every fourth unit is hidden from the decoder, whose rates must then explain it."""
    test = task.test
    hidden = slice(min(3, task.test.counts.shape[1] - 1), None, 4)
    counts = test.counts.copy()
    counts[:, hidden] = np.nan
    kept = {name: getattr(test, name) for name in ("times", "units", "trials", "continuous")}
    seen = Recording(counts, None, test.dt, **kept)
    decodes = [
        task.decoder.predict(seen, smooth=smooth, rates=True, progress=task.progress).numpy()
        for smooth in manners
    ]
    found = [_explained(test, np.asarray(decoded.rates), hidden) for decoded in decodes]
    if test.continuous:
        key = "hidden_r2"
        unit = "R2"
    else:
        key = "bits_per_spike"
        unit = "bits a spike"
    parts = [
        f"{x:.4f} {unit}, {how}" for x, how in zip(found, ("causal", "smoothed"), strict=False)
    ]
    figure = plots.latent_paths(decodes[0], test, hidden, f"{task.name}: {parts[0]}")
    others = {"smoothed": {key: found[1]}} if found[1:] else {}
    return _Results(
        {key: found[0]}, others, {"hidden quarter": "; ".join(parts)}, {"rates": figure}
    )


def _explained(test: Recording, rates: np.ndarray, hidden: slice) -> float:
    truth = test.counts[:, hidden]
    rates = rates[:, hidden]
    if not test.continuous:
        if np.nansum(truth):
            return bits_per_spike(truth, rates, test.dt)
        return np.nan
    errors, spread = (np.nansum(np.square(truth - x), 0) for x in (rates, np.nanmean(truth, 0)))
    varied = (spread > 0) & ~np.isnan(rates[0])
    return float(np.mean(1 - errors[varied] / spread[varied]))


def _read(options: Evaluate) -> tuple[str, Recording]:
    if options.recording is not None:
        needs_behaviour = options.method not in ("auto", "latent")
        recording = learning.read(options.recording, options, needs_behaviour)
        return options.recording.resolve().stem, recording
    parts = options.behaviour, options.state, options.epochs, options.spikes, options.features
    if any(parts) or options.marks or options.electrodes:
        raise ValueError(
            "a flag names a part of a recording, but there is none; put RECORDING first"
        )
    settings = {"seed": options.seed, "dt": options.bin_width or 0.05}
    if not options.period:
        return "simulated", simulate_place_cells(**settings)  # type: ignore[arg-type]
    turns = simulate_head_direction(**settings)  # type: ignore[arg-type]
    return "simulated", Recording(turns.counts, turns.state * options.period[0] / 360, turns.dt)


def _row(scores: Scores) -> str:
    return "{:12.4g}{:12.4g}{:8.3f}{:14.1%}".format(*scores)
