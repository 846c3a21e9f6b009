"""The error of each weighted particle filter, against its number of particles and its CPU time.

The error is the RMS distance of the mean from a reference's, in posterior standard deviations.
The reference is a grid in two dimensions, and the assumed-density filter for log-linear rates.
"""

import time
from functools import partial

import torch

import torchfilter as tfl

RUNS, STEPS = 8, 50
FILTERS = {
    "Bootstrap": tfl.ParticleFilter,
    "Auxiliary": tfl.AuxiliaryParticleFilter,
    "Laplace": partial(tfl.ParticleFilter, proposal="laplace"),
    "Auxiliary, Laplace": partial(tfl.AuxiliaryParticleFilter, proposal="laplace"),
}


def population(size: int, noise: float, observation: tfl.Observation) -> tfl.StateSpaceModel:
    """A state of unit variance, of which each step renews the share `noise`."""
    signal = tfl.LinearGaussian((1 - noise) ** 0.5 * torch.eye(size), noise)
    return tfl.StateSpaceModel(tfl.Gaussian(torch.zeros(size), 1.0), signal, observation)


def models() -> dict[str, tfl.StateSpaceModel]:
    rates = tfl.ExponentialTuning(0.5 * torch.randn(100, 4), -1 + 0.3 * torch.randn(100))
    fields = tfl.GaussianTuning(1.5 * torch.randn(60, 2), 0.5, 3.0)
    return {
        "D = 4, 100 log-linear units": population(4, 0.19, tfl.PoissonObservation(rates)),
        "The same with a slow state": population(4, 0.01, tfl.PoissonObservation(rates)),
        "D = 2, 60 place cells": population(2, 0.19, tfl.PoissonObservation(fields)),
    }


def measure(f: tfl.Filter, y: torch.Tensor, exact: tfl.FilterResult) -> str:
    f(y[:, :2])
    start = time.process_time()
    out = f(y)
    cost = 1e3 * (time.process_time() - start) / RUNS
    error = ((out.mean - exact.mean).square() / exact.variance).mean().sqrt()
    return f"{error:.3f} in {cost:.0f} ms"


@torch.no_grad()
def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    for name, model in models().items():
        torch.manual_seed(1)
        y = model.simulate(STEPS, RUNS)[1]
        reference = partial(tfl.GridFilter, bounds=[(-5, 5)] * 2, points=100)
        exact = (reference if model.state_size == 2 else tfl.AssumedDensityFilter)(model)(y)
        print(name)
        for label, build in FILTERS.items():
            counts = (256, 2560, 25_600) if label == "Bootstrap" else (256,)
            cells = [
                f"N = {n}: {measure(build(model, n, validate=False), y, exact)}" for n in counts
            ]
            print(f"  {label}. {'; '.join(cells)}", flush=True)


if __name__ == "__main__":
    main()
