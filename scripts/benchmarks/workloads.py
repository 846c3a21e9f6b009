"""The benchmark's problems and their data, in NumPy alone, so that all contenders share them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Arrays = dict[str, np.ndarray]
DT, SIGNAL_COV, OBSERVATION_COV, PARTICLES = 0.01, 2.0, 0.1, 1024


class Workload(NamedTuple):
    """`tolerance` bounds the RMS gap between posterior means, then that of log-likelihoods."""

    problem: str
    data: Callable[[], Arrays]
    unit: str
    units_per_second: float
    tolerance: tuple[float, float]
    peers: tuple[str, ...]


def double_well(batch: int, steps: int) -> Arrays:
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=batch), np.empty((batch, steps, 1), np.float32)
    for k in range(steps):
        x = x - 4 * x * (x * x - 1) * DT + np.sqrt(SIGNAL_COV * DT) * rng.normal(size=batch)
        y[:, k, 0] = x * DT + np.sqrt(OBSERVATION_COV * DT) * rng.normal(size=batch)
    return {"y": y}


WORKLOADS = {
    "batch": Workload(
        "double_well",
        lambda: double_well(64, 500),
        "ns a particle-step",
        1e9 / (64 * 500 * PARTICLES),
        (0.05, 1.0),
        ("jax:vmap", "jax:map", "jax:cores", "jax:cores-rbg", "pydpf:default"),
    ),
}
