"""The bootstrap filter through the package particles, a row at a time."""

import math
from collections.abc import Callable

import numpy as np
import particles
from particles.collectors import Moments
from workloads import DT, OBSERVATION_COV, PARTICLES, SIGNAL_COV, Arrays


class DoubleWell(particles.FeynmanKac):
    def __init__(self, y: np.ndarray) -> None:
        super().__init__(len(y))
        self.y, self.rng = y[:, 0], np.random.default_rng(0)

    def M0(self, N: int) -> np.ndarray:
        return self.M(0, self.rng.normal(size=N))

    def M(self, t: int, x: np.ndarray) -> np.ndarray:
        return x - 4 * DT * x * (x * x - 1) + self.rng.normal(0, math.sqrt(SIGNAL_COV * DT), len(x))

    def logG(self, t: int, before: np.ndarray, x: np.ndarray) -> np.ndarray:
        variance = OBSERVATION_COV * DT
        return -0.5 * ((self.y[t] - x * DT) ** 2 / variance + math.log(2 * math.pi * variance))


def double_well(data: Arrays, variant: str, device: str) -> Callable[[], tuple]:
    def one(y: np.ndarray) -> tuple:
        (f := particles.SMC(DoubleWell(y), N=PARTICLES, collect=[Moments()])).run()
        return [moments["mean"] for moments in f.summaries.moments], f.logLt

    return lambda: tuple(map(np.array, zip(*map(one, data["y"]), strict=True)))
