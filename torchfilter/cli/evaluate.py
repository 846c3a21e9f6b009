"""`torchfilter evaluate`: train, decode and score, beside two baselines."""

import numpy as np
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from torchfilter.cli import common, learning, plots
from torchfilter.cli.arguments import Evaluate
from torchfilter.decoding import Scores, memoryless_bayes, ridge_baseline, score
from torchfilter.decoding.writing import whole_file
from torchfilter.engine import paths
from torchfilter.recordings import Recording, simulate_head_direction, simulate_place_cells

_TRAINING_SHARE = 0.7


def evaluate(options: Evaluate) -> None:
    device, period = common.choose_device(options), options.period or None
    decoder, training = learning.prepare(options)
    name, recording = _read(options)
    train, test = recording.split(_TRAINING_SHARE)
    if not test.tracked.any():
        raise ValueError("state has no tracked bin; expected behaviour to score")
    test = test[: np.flatnonzero(test.tracked)[-1] + 1]
    if (trained := learning.train(decoder, train, training, options, device, name)) is None:
        return
    learning.speed_up(decoder, 2 * len(test), options)
    folder, bar = (
        trained.folder,
        tqdm(total=2 * len(test), desc="decoding", unit="bin", mininterval=1),
    )
    with bar, paths.recorded() as taken:
        causal = decoder.predict(test, density=True, progress=bar.update).numpy()
        smoothed = decoder.predict(test, smooth=True, density=True, progress=bar.update).numpy()
    scores, later = score(test.state, causal, period), score(test.state, smoothed, period)
    baselines = {
        "bayes": score(test.state, memoryless_bayes(train, test, period), period),
        "ridge": score(test.state, ridge_baseline(train, test, period), period),
    }
    errors = f"median error {scores.median_error:.3g}, mean error {scores.mean_error:.3g}"
    figures = {
        "posterior": plots.posterior_over_time(causal, test, period, f"{name}, causal: {errors}"),
        "tuning": plots.tuning_curves(train, test, period),
        "calibration": plots.calibration({"causal": causal, "smoothed": smoothed}, test, period),
    }
    with SummaryWriter(str(folder / learning.LOGS)) as log:
        for tag, value in scores._asdict().items():
            log.add_scalar(f"test/{tag}", value)
        for tag, figure in figures.items():
            with whole_file(folder / f"{tag}.png") as partial:
                figure.savefig(partial)
            log.add_figure(f"test/{tag}", figure, close=False)

    facts, lines = learning.describe(decoder, trained)
    path = common.name_paths(taken)
    report = {
        "recording": name,
        **scores._asdict(),
        "smoothed": later._asdict(),
        "baselines": {key: value._asdict() for key, value in baselines.items()},
        **facts,
        "path": path,
        "device": str(device),
        "seed": options.seed,
        "out": str(folder),
    }
    common.save_report(report, folder)
    learning.forget_checkpoints(folder)
    bins = f"{train.tracked.sum()} bins to train on, {test.tracked.sum()} to score"
    common.announce(
        options,
        report,
        {
            "recording": f"{name}: {recording.counts.shape[1]} units, {bins}",
            **lines,
            "decoding path": f"{path}; on {device}",
            "": f"{'median error':>12}{'mean error':>12}{'R2':>8}{'90% coverage':>14}",
            "causal": _row(scores),
            "smoothed": _row(later),
            "memoryless Bayes": _row(baselines["bayes"]),
            "ridge": _row(baselines["ridge"]),
            "results": f"{folder} (scores.json, {', '.join(f'{k}.png' for k in figures)})",
        },
    )


def _read(options: Evaluate) -> tuple[str, Recording]:
    if options.recording is not None:
        return options.recording.resolve().stem, learning.read(options.recording, options)
    if options.behaviour or options.state or options.epochs or options.spikes:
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
