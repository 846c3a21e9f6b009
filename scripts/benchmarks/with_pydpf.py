"""The workloads through pydpf. It resamples at every step, as 1.2.3's adaptive resampler fails."""

import math
from collections.abc import Callable

import pydpf
import torch
from torch import Tensor
from workloads import DT, OBSERVATION_COV, PARTICLES, SIGNAL_COV, Arrays


def double_well(data: Arrays, variant: str, device: str) -> Callable[[], tuple]:
    variance = OBSERVATION_COV * DT

    class Dynamics(pydpf.Module):
        def sample(self, prev_state: Tensor, **_: object) -> Tensor:
            x = prev_state
            return x - 4 * DT * x * (x * x - 1) + math.sqrt(SIGNAL_COV * DT) * torch.randn_like(x)

    class Prior(pydpf.Module):
        def sample(self, batch_size: int, n_particles: int, **_: object) -> Tensor:
            return Dynamics().sample(torch.randn(batch_size, n_particles, 1, device=device))

    class Observation(pydpf.Module):
        def score(self, state: Tensor, observation: Tensor, **_: object) -> Tensor:
            error = observation - state[..., 0] * DT
            return -0.5 * (error.square() / variance + math.log(2 * math.pi * variance))

    model = pydpf.FilteringModel(
        dynamic_model=Dynamics(), observation_model=Observation(), prior_model=Prior()
    )
    f = pydpf.ParticleFilter(
        pydpf.SystematicResampler(torch.Generator(device).manual_seed(0)), model
    )
    y = torch.from_numpy(data["y"]).transpose(0, 1).contiguous().to(device)
    wanted = {"mean": pydpf.FilteringMean(), "terms": pydpf.LogLikelihoodFactors()}

    @torch.no_grad()
    def run() -> tuple:
        out = f(PARTICLES, len(y) - 1, wanted, y)
        return out["mean"].transpose(0, 1).cpu().numpy(), out["terms"].sum(0).cpu().numpy()

    return run
