"""`torchfilter evaluate`: train, decode and score."""

import numpy as np
import torch
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from torchfilter.cli import common, plots
from torchfilter.cli.arguments import Evaluate
from torchfilter.decoding import ParticleDecoder, Training, score
from torchfilter.ops import checks
from torchfilter.recordings import read_recording, simulate_place_cells

_TRAINING_SHARE = 0.7
# Filter steps, in training and decoding together, from which compiling saves time on two cores.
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
    settings = Training.for_recording(len(train), options.iterations)
    particles = checks.require_count("--particles", options.particles)
    decoder = ParticleDecoder(train, particles, seed=options.seed).to(device)
    steps = settings.iterations * settings.window + len(test)
    if wanted := common.should_compile(options, steps, _BREAK_EVEN):
        decoder.compile()
    folder = common.results_folder(options, name)

    with SummaryWriter(str(folder / "tensorboard")) as log:
        label = "compiling and " if wanted else ""
        with tqdm(total=settings.iterations, desc=f"{label}training", mininterval=1) as bar:

            def monitor(iteration: int, figures: dict[str, float]) -> None:
                for tag, value in figures.items():
                    log.add_scalar(tag, value, iteration)
                if "loss/validation" in figures:
                    bar.set_postfix(validation=f"{figures['loss/validation']:.3f}", refresh=False)
                bar.update(iteration - bar.n)

            training = decoder.fit(train, settings, monitor)
        with tqdm(total=len(test), desc=f"{label}decoding", unit="bin", mininterval=1) as bar:
            generator = torch.Generator().manual_seed(options.seed)
            decoded = decoder.predict(test.counts, generator, bar.update).numpy()
        scores = score(test.state, decoded.median, decoded.lower, decoded.upper)
        figure = plots.posterior_over_time(decoded, test, len(train) * recording.dt, name, scores)
        with common.whole_file(folder / "posterior.png") as path:
            figure.savefig(path)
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
