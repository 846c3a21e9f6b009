"""`torchfilter evaluate`: train, decode and score."""

from pathlib import Path

import numpy as np
import torch
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from torchfilter.cli import common, plots
from torchfilter.cli.arguments import Evaluate
from torchfilter.decoding import ParticleDecoder, Training, TrainingReport, ranks, score
from torchfilter.ops import checks
from torchfilter.recordings import Recording, read_recording, simulate_place_cells

_TRAINING_SHARE = 0.7
_CHECKPOINT = "checkpoint.pt"
_PICTURE_BINS = 200
# Filter steps, in training and decoding together, from which it compiles. Near this length only
# later runs gain, which find the generated code in torch's cache.
_BREAK_EVEN = 8000


def evaluate(options: Evaluate) -> None:
    device = common.choose_device(options)
    if options.recording is None:
        name, recording = "simulated", simulate_place_cells(seed=options.seed)
    else:
        name, recording = options.recording.stem, read_recording(options.recording)
    train, test = recording.split(_TRAINING_SHARE)
    if not np.isfinite(test.state).all(1).any():
        raise ValueError("state has no tracked bin in the last 30%; expected behaviour to score")
    if options.resume and not (options.out and (options.out / _CHECKPOINT).is_file()):
        raise ValueError(f"--resume found no {_CHECKPOINT}; name the interrupted run with --out")
    settings = Training.for_recording(len(train), options.iterations)
    particles = checks.require_count("--particles", options.particles)
    decoder = ParticleDecoder(train, particles, seed=options.seed)
    steps = settings.iterations * settings.window + len(test)
    if wanted := common.should_compile(options, steps, _BREAK_EVEN):
        decoder.compile()
    label = "compiling and " if wanted else ""
    with common.process_group(device) as device:
        decoder.to(device)
        if not ranks.is_first():  # The first process alone writes, decodes and prints.
            decoder.fit(train, settings, None, ranks.from_first(None) / _CHECKPOINT)
            return
        folder = common.results_folder(options, name)
        if not options.resume:
            (folder / _CHECKPOINT).unlink(missing_ok=True)
        training = _train(decoder, train, settings, ranks.from_first(folder), label)

    with tqdm(total=len(test), desc=f"{label}decoding", unit="bin", mininterval=1) as bar:
        generator = torch.Generator().manual_seed(options.seed)
        decoded = decoder.predict(test.counts, generator, bar.update).numpy()
    scores = score(test.state, decoded.median, decoded.lower, decoded.upper)
    errors = f"median error {scores.median_error:.3g}, mean error {scores.mean_error:.3g}"
    title = f"{name}, decoded causally: {errors}"
    figure = plots.posterior_over_time(decoded, test, len(train) * recording.dt, title)
    with common.whole_file(folder / "posterior.png") as path:
        figure.savefig(path)
    with SummaryWriter(str(folder / "tensorboard")) as log:
        for tag, value in scores._asdict().items():
            log.add_scalar(f"test/{tag}", value, settings.iterations)
        log.add_figure("test/posterior", figure, settings.iterations, close=False)

    route = common.describe_path(wanted, decoder.compiled, options)
    report = {
        "recording": name,
        **scores._asdict(),
        "training": training._asdict(),
        "path": route.split()[0],
        "device": str(device),
        "seed": options.seed,
        "out": str(folder),
    }
    text = common.save_report(report, folder)
    lines = {
        "recording": f"{name}: {recording.counts.shape[1]} units, {len(train)} bins to train on, "
        f"{len(test)} to decode",
        "path": f"{route}, on {device}",
        "validation loss": f"{training.initial_loss:.3f} at the start, {training.best_loss:.3f} "
        f"after {training.best_iteration} iterations",
        "median error": f"{scores.median_error:.4g}",
        "mean error": f"{scores.mean_error:.4g}",
        "R2": f"{scores.r2:.3f}",
        "90% coverage": f"{scores.coverage:.1%}",
        "results": f"{folder} (posterior.png, scores.json, tensorboard/)",
    }
    print(text if options.json else "\n".join(f"{key:<17}{line}" for key, line in lines.items()))


def _train(
    decoder: ParticleDecoder, train: Recording, settings: Training, folder: Path, label: str
) -> TrainingReport:
    """Fit, with a progress bar, TensorBoard logs and a checkpoint."""
    sample, best = train[-_PICTURE_BINS:], [np.inf]
    with (
        SummaryWriter(str(folder / "tensorboard")) as log,
        tqdm(total=settings.iterations, desc=f"{label}training", mininterval=1) as bar,
    ):

        def monitor(iteration: int, figures: dict[str, float]) -> None:
            for tag, value in figures.items():
                log.add_scalar(tag, value, iteration)
            if (loss := figures.get("loss/validation", np.inf)) < best[0]:
                best[0] = loss
                bar.set_postfix(validation=f"{loss:.3f}", refresh=False)
                decoded = decoder.predict(sample.counts, torch.Generator().manual_seed(0)).numpy()
                start = (len(train) - len(sample)) * train.dt
                figure = plots.posterior_over_time(decoded, sample, start, f"iteration {iteration}")
                log.add_figure("training/posterior", figure, iteration, close=False)
            bar.update(iteration - bar.n)

        report = decoder.fit(train, settings, monitor, folder / _CHECKPOINT)
        bar.total = bar.n  # It may have stopped early.
    return report
