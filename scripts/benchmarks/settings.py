"""How much each tuned number of the decoders matters: the scores with it halved, and doubled.

Only a recording's training part is used. Its first three quarters are fitted, and the rest scored.
"""

import argparse
import importlib
import warnings
from pathlib import Path

import numpy as np
import torch
from forms import calcium

from torchfilter import decoding, recordings

# A decoder, its recording and iterations, and the numbers that it is tried for, by module.
STUDIES = {
    "finite": (
        decoding.FiniteStateDecoder,
        "linear_track",
        0,
        {
            "methods.finite.trainable": "_MEMORY",
            "methods.shared.prototypes": "_SMOOTHING _WIDTHS",
            "methods.shared.spike_evidence": "_MEMORIES",
            "fitting.calibration": "_ANCHORS _PRIOR _MOST_POWER _MOST_WIDTH",
        },
    ),
    "kalman": (
        decoding.KalmanDecoder,
        "m1_reach",
        0,
        {
            "methods.shared.regression": "_PAST_SECONDS _BASES _PENALTIES",
            "methods.kalman.encoder": "_DRIFT_SECONDS",
            "methods.kalman.trainable": "_DELAY",
        },
    ),
    "particle": (
        decoding.ParticleDecoder,
        "linear_track",
        0,
        {"methods.particle.trainable": "_VELOCITY_WEIGHT _WIDTH _PRIOR"},
    ),
    "calcium": (
        decoding.FiniteStateDecoder,
        "linear_track",
        0,
        {"units.features": "_THRESHOLD _FOLLOWING"},
    ),
    "marked": (
        decoding.MarkedDecoder,
        "linear_track",
        0,
        {
            "methods.marked.mixture": "_PRICE _COMMON _OVERALL _WIDE",
            "methods.marked.trainable": "_SITUATIONS",
        },
    ),
    "training": (
        decoding.FiniteStateDecoder,
        "linear_track",
        None,
        {"fitting.trainable": "_DENSITY_WEIGHT"},
    ),
}


def scaled(value: float | tuple[float, ...], factor: float) -> float | tuple[float, ...]:
    if isinstance(value, tuple):
        return tuple(x * factor for x in value)
    return type(value)(value * factor)


def study(name: str, folder: Path) -> None:
    kind, source, iterations, numbers = STUDIES[name]
    recording = recordings.read_recording(folder / f"{source}.npz").split(0.7)[0]
    if name == "marked":
        recording = recordings.simulate_marks(recording)
    train, test = recording.split(0.75)
    if name == "calcium":
        train, test = calcium(train, test, np.random.default_rng(0))

    def scores() -> decoding.Scores:
        decoder = kind().fit(train, decoding.Training(iterations))
        return decoding.score(test.state, decoder.predict(test))

    usual = scores()
    print(f"{name}, on {source}: mean error {usual.mean_error:.3f}, coverage {usual.coverage:.1%}")
    for module_name, constants in numbers.items():
        module = importlib.import_module(f"torchfilter.decoding.{module_name}")
        for constant in constants.split():
            value = getattr(module, constant)
            print(f"  {module_name}.{constant}", end="")
            for factor in (0.5, 2.0):
                setattr(module, constant, scaled(value, factor))
                found = scores()
                change = found.mean_error / usual.mean_error - 1
                print(f"   × {factor}: error {change:+.1%}, coverage {found.coverage:.1%}", end="")
            setattr(module, constant, value)
            print(flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with m1_reach.npz and linear_track.npz")
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=[*STUDIES])
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "units .* went")
    torch.manual_seed(0)
    for name in options.studies:
        study(name, options.folder)


if __name__ == "__main__":
    main()
