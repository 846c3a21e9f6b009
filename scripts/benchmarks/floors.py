"""What bounds the speed from below: random draws on a CPU, and operator calls on a GPU."""

import math
import statistics
import timeit
from typing import Any

import torch
import with_torchfilter
import workloads
from torch.utils._python_dispatch import TorchDispatchMode

import torchfilter as tfl
from torchfilter.models import examples
from torchfilter.ops import rows

BATCH = 64


def draws() -> None:
    """The Batch workload's normal draws alone."""
    shape = BATCH, workloads.PARTICLES
    seconds = statistics.median(timeit.repeat(lambda: torch.randn(shape), number=1, repeat=1001))
    print(f"{'torch.randn':26}{1e9 * seconds / math.prod(shape):6.2f} ns a draw")


class Calls(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not func.is_view
        return func(*args, **(kwargs or {}))


def count(f: tfl.Filter, dt: float | None) -> None:
    counts = []
    for steps in (64, 128):
        y = f.model.simulate(steps, 1, dt=dt)[1]
        with torch.no_grad(), Calls() as calls:
            f(y, dt=dt)
        counts.append(calls.count)
    print(f"{type(f).__name__:26}{(counts[1] - counts[0]) / 64:6.0f} operators a step")


def operators() -> None:
    """The eager operators of a step that are not views, on an accelerator's branches."""
    rows.HOST_DEVICES, well = (), examples.double_well()
    linear = tfl.StateSpaceModel(well.initial, tfl.LinearSDE(-1.0, 1.0), well.observation)
    for f in (
        tfl.HMMFilter(examples.clicks(), validate=False),
        tfl.KalmanFilter(linear, validate=False),
        tfl.ExtendedKalmanFilter(well),
        tfl.GridFilter(well, [(-4, 4)], 128),
        tfl.ParticleFilter(well, 2**16),
        tfl.FeedbackParticleFilter(well, 2**16),
    ):
        count(f, 0.01)
    print("On the latent model:")
    model = with_torchfilter.latent_model(workloads.latent())
    count(tfl.FeedbackParticleFilter(model, 32 * workloads.LATENT_PARTICLES), None)
    count(tfl.ExtendedKalmanFilter(model), None)
    count(tfl.AssumedDensityFilter(model), None)


if __name__ == "__main__":
    draws()
    operators()
