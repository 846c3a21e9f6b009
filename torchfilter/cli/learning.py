"""What `fit` and `evaluate` share: reading the recording, and training with progress and logs."""

from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from torchfilter.cli import common
from torchfilter.cli.arguments import Evaluate, Fit, Learning, Spikes
from torchfilter.decoding import AutoDecoder, Decoder, Training
from torchfilter.decoding.decoder import METHODS
from torchfilter.decoding.fitting import checkpoints, distributed
from torchfilter.decoding.fitting.folds import training_set
from torchfilter.engine import paths
from torchfilter.ops import checks
from torchfilter.recordings import Recording, read_recording

CHECKPOINTS, LOGS = "checkpoints", "tensorboard"
# The bins from which compiling a particle decoder saves time on two cores.
_BREAK_EVEN = 30_000


class Trained(NamedTuple):
    folder: Path  # That of the results.
    path: str  # How the filters ran.


def read_spikes(
    path: Path, options: Spikes, *, behaviour: Path | bool | None, dt: float | None = None
) -> Recording:
    """`behaviour` is as for `read_recording`, and `dt` takes the place of --bin-width."""
    tracking = options if isinstance(options, Learning) else Learning()
    return read_recording(
        path,
        behaviour=behaviour,
        spikes=options.spikes,
        features=options.features,
        dt=options.bin_width if dt is None else dt,
        epochs=_bounds_or_names("--epochs", options.epochs) or None,
        trials=_trials(options.trials),
        axes=options.axes,
        frame_rate=options.frame_rate,
        spike_clock=options.spike_clock,
        state=tracking.state,
        times=tracking.times,
        behaviour_clock=tracking.behaviour_clock,
        max_still=tracking.max_still,
        min_likelihood=tracking.min_likelihood,
    )


def read(path: Path, options: Learning) -> Recording:
    return read_spikes(path, options, behaviour=options.behaviour or True)


def _bounds_or_names(flag: str, words: tuple[str, ...]) -> list[float] | list[str]:
    if len(words) < 2 or not words[0].lstrip("+-.")[:1].isdigit():
        return list(words)
    try:
        return [float(bound) for bound in words]
    except ValueError:
        raise ValueError(f"{flag} is {' '.join(words)}; expected numbers or names") from None


def _trials(words: tuple[str, ...] | None) -> list[float] | str | bool | None:
    if not words:
        return None if words is None else True
    if len(words) == 1:
        return False if words[0].casefold() == "off" else words[0]
    try:
        return [float(bound) for bound in words]
    except ValueError:
        raise ValueError(
            f"--trials is {' '.join(words)}; expected one name, or pairs of start and stop"
        ) from None


def prepare(options: Evaluate | Fit) -> tuple[Decoder, Training]:
    """The decoder and its settings, once the flags are known to be sound."""
    more = {}
    if options.particles is not None:
        more["num_particles"] = checks.require_count("--particles", options.particles)
        if options.method != "particle":
            raise ValueError(
                f"--particles is given with --method {options.method}; expected particle"
            )
    if options.iterations is not None:
        checks.require_count("--iterations", options.iterations, minimum=0)
    if options.resume and not (options.out and (options.out / CHECKPOINTS).is_dir()):
        raise ValueError(f"--resume found no {CHECKPOINTS}; name the interrupted run with --out")
    common.require_free(options.out, options.overwrite or options.resume)
    kind: Any = METHODS[options.method]
    return kind(period=options.period or None, seed=options.seed, **more), Training(
        options.iterations
    )


def train(
    decoder: Decoder,
    recording: Recording,
    training: Training,
    options: Evaluate | Fit,
    device: torch.device,
    name: str,
) -> Trained | None:
    """Fit. Under torchrun, only the first process gets a result."""
    training_set(recording, options.period or None)  # Bad data are refused before any file is made.
    with common.process_group(device) as device:
        decoder.to(device)
        distributed.add_up([torch.zeros(1, device=device)])  # All have seen the folder free.
        if not distributed.is_first():
            decoder.fit(recording, training, checkpoints=distributed.from_first(None) / CHECKPOINTS)
            return None
        folder = common.results_folder(options.out, name)
        if not options.resume:
            forget_checkpoints(folder)
        with SummaryWriter(str(folder / LOGS)) as log, paths.recorded() as taken:
            progress = _Progress(log)
            try:
                where = distributed.from_first(folder) / CHECKPOINTS
                decoder.fit(recording, training, monitor=progress, checkpoints=where)
            finally:
                progress.close()
    return Trained(folder, common.name_paths(taken))


def speed_up(decoder: Decoder, bins: int, options: Spikes) -> None:
    if common.should_compile(options, bins, _BREAK_EVEN):
        decoder.compile()


def forget_checkpoints(folder: Path) -> None:
    checkpoints.remove(folder / CHECKPOINTS, METHODS)


def describe(decoder: Decoder, trained: Trained) -> tuple[dict[str, Any], dict[str, str]]:
    """What was trained and what was kept, for programs and for people."""
    shares = {decoder.method: 1.0}
    if isinstance(decoder, AutoDecoder):
        shares = decoder.shares
    reports = decoder.reports
    lines = {"decoder": " + ".join(f"{share:.0%} {method}" for method, share in shares.items())}
    for method, (initial, best, iteration) in reports.items():
        losses = f"{initial:.3f} in closed form, {best:.3f} after {iteration} iterations"
        lines[method] = f"validation loss {losses}"
    training = {method: report._asdict() for method, report in reports.items()}
    facts = {"members": shares, "training": training, "training_path": trained.path}
    return facts, {**lines, "training path": trained.path}


class _Progress:
    """A bar and TensorBoard curves for each method that is trained."""

    def __init__(self, log: SummaryWriter) -> None:
        self.log, self.method = log, ""
        self.bar = tqdm(desc="fitting in closed form", bar_format="{desc}", leave=False)

    def __call__(self, method: str, iteration: int, most: int, figures: dict[str, float]) -> None:
        if method != self.method:
            self.close()
            self.method, self.bar = (
                method,
                tqdm(total=most, desc=f"training {method}", mininterval=1),
            )
        for tag, value in figures.items():
            self.log.add_scalar(f"{method}/{tag}", value, iteration)
        if "loss/validation" in figures:
            self.bar.set_postfix(validation=f"{figures['loss/validation']:.3f}", refresh=False)
        self.bar.update(iteration - self.bar.n)

    def close(self) -> None:
        self.bar.close()
