"""Peak memory and time of the unweighted filters with 50 particles as D = L grows."""

import subprocess
import sys
import time

from worker import peak_megabytes

import torchfilter as tfl
from torchfilter.models import examples

STEPS = 20
FILTERS = {
    "feedback": lambda model: tfl.FeedbackParticleFilter(model, 50),
    "ensemble Kalman": lambda model: tfl.EnsembleKalmanFilter(model, 50),
    "localised": lambda model: tfl.EnsembleKalmanFilter(
        model, 50, localisation=tfl.Localisation.ring(model.state_size, 2)
    ),
    "flow": lambda model: tfl.ParticleFlowFilter(model, 50, flow_steps=2),
}


def seconds_a_step(name: str, size: int) -> float:
    model = examples.independent_axes(size)
    _, y = model.simulate(STEPS, dt=0.01)
    f, start = FILTERS[name](model), time.perf_counter()
    if f(y, dt=0.01).failed.any():
        sys.exit(f"{name} diverged at D = {size}")
    return (time.perf_counter() - start) / STEPS


if len(sys.argv) == 3:
    seconds_a_step(sys.argv[1], 60)  # Loads whatever torch loads on first use.
    before = peak_megabytes()
    seconds = seconds_a_step(sys.argv[1], int(sys.argv[2]))
    print(f"{sys.argv[1]:17}{sys.argv[2]:>7}{peak_megabytes() - before:10.0f}{1e3 * seconds:11.1f}")
else:
    print(f"{'filter':17}{'D':>7}{'added MB':>10}{'ms a step':>11}", flush=True)
    for name in FILTERS:
        for size in (10_000, 40_000):
            subprocess.run([sys.executable, __file__, name, str(size)], check=True)
