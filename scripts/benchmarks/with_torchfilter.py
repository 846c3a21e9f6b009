"""The workloads through torchfilter's public API."""

from collections.abc import Callable

import torch
from workloads import DT, OBSERVATION_COV, PARTICLES, SIGNAL_COV, Arrays

import torchfilter as tfl


def _runner(
    f: tfl.Filter, data: Arrays, variant: str, device: str, **call: float
) -> Callable[[], tuple]:
    f, y = f.to(device), torch.from_numpy(data["y"]).to(device)
    if variant == "compiled":
        f.compile()

    @torch.no_grad()
    def run() -> tuple:
        out = f(y, **call)
        if f.compiled != (variant == "compiled"):
            raise RuntimeError("the filter fell back to the eager path")
        return out.mean.cpu().numpy(), out.log_likelihood.cpu().numpy()

    return run


def double_well(data: Arrays, variant: str, device: str) -> Callable[[], tuple]:
    model = tfl.StateSpaceModel(
        tfl.Gaussian([0.0], 1.0),
        tfl.JumpDiffusion(lambda x: -4 * x * (x * x - 1), SIGNAL_COV),
        tfl.DiffusionObservation(lambda x: x, OBSERVATION_COV),
    )
    return _runner(tfl.ParticleFilter(model, PARTICLES), data, variant, device, dt=DT)
