"""Memory and time of forward and backward over 10,000 steps, with and without checkpoints."""

import subprocess
import sys
import time

import torch
import workloads
from worker import peak_megabytes

import torchfilter as tfl

BATCH, PARTICLES, STEPS = 16, 1024, 10_000

if len(sys.argv) == 2:
    depth = torch.tensor(4.0, requires_grad=True)
    signal = tfl.JumpDiffusion(lambda x: -depth * x * (x * x - 1), tfl.Covariance(2.0))
    model = tfl.StateSpaceModel(
        tfl.Gaussian([0.0], 1.0), signal, tfl.DiffusionObservation(1.0, 0.1)
    )
    f = tfl.ParticleFilter(model, PARTICLES, checkpoint=sys.argv[1] == "checkpointed")
    y = workloads.double_well(BATCH, STEPS)["y"]
    for steps in (4, STEPS):  # The short run loads whatever torch loads on first use.
        torch.manual_seed(0)
        before, start, depth.grad = peak_megabytes(), time.perf_counter(), None
        f(y[:, :steps], dt=0.01).log_likelihood.mean().backward()
    added, seconds = peak_megabytes() - before, time.perf_counter() - start
    print(f"{sys.argv[1]:14}{added:10.0f}{seconds:9.1f}{depth.grad:12.6f}")
else:
    print(f"{'':14}{'added MB':>10}{'seconds':>9}{'gradient':>12}", flush=True)
    for variant in ("plain", "checkpointed"):
        subprocess.run([sys.executable, __file__, variant], check=True)
