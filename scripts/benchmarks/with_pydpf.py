"""The workloads through pydpf. It resamples at every step, as 1.2.3's adaptive resampler fails."""

import math
from collections.abc import Callable

import pydpf
import torch
from torch import Tensor
from workloads import DT, FEW_PARTICLES, OBSERVATION_COV, PARTICLES, SIGNAL_COV, VOLATILITY, Arrays


def _filter(
    move: Callable, score: Callable, resampler: Callable, data: Arrays, device: str
) -> Callable:
    """A function from the number of particles to the means and the log-likelihoods."""

    class Dynamics(pydpf.Module):
        def sample(self, prev_state: Tensor, **_: object) -> Tensor:
            return move(prev_state, torch.randn_like(prev_state))

    class Prior(pydpf.Module):
        def sample(self, batch_size: int, n_particles: int, **_: object) -> Tensor:
            return Dynamics().sample(torch.randn(batch_size, n_particles, 1, device=device))

    class Observation(pydpf.Module):
        def score(self, state: Tensor, observation: Tensor, **_: object) -> Tensor:
            return score(state[..., 0], observation)

    model = pydpf.FilteringModel(
        dynamic_model=Dynamics(), observation_model=Observation(), prior_model=Prior()
    )
    f = pydpf.ParticleFilter(resampler(torch.Generator(device).manual_seed(0)), model)
    y = torch.from_numpy(data["y"]).transpose(0, 1).contiguous().to(device)
    wanted = {"mean": pydpf.FilteringMean(), "terms": pydpf.LogLikelihoodFactors()}

    def run(particles: int) -> tuple:
        out = f(particles, len(y) - 1, wanted, y)
        return out["mean"].transpose(0, 1), out["terms"].sum(0)

    return run


def double_well(data: Arrays, variant: str, device: str) -> Callable[[], tuple]:
    variance = OBSERVATION_COV * DT
    f = _filter(
        lambda x, noise: x - 4 * DT * x * (x * x - 1) + math.sqrt(SIGNAL_COV * DT) * noise,
        lambda x, y: -0.5 * ((y - x * DT).square() / variance + math.log(2 * math.pi * variance)),
        pydpf.SystematicResampler,
        data,
        device,
    )
    return torch.no_grad(lambda: tuple(x.cpu().numpy() for x in f(PARTICLES)))


def volatility(data: Arrays, variant: str, device: str) -> Callable[[], tuple]:
    a, s, b = (torch.tensor(value, device=device, requires_grad=True) for value in VOLATILITY)
    f = _filter(
        lambda x, noise: a * x + s * noise,
        lambda x, y: -0.5 * ((y / b).square() * (-x).exp() + x + (2 * math.pi * b**2).log()),
        lambda generator: pydpf.StopGradientResampler(pydpf.SystematicResampler(generator)),
        data,
        device,
    )

    def run() -> tuple:
        mean, total = f(FEW_PARTICLES)
        gradient = torch.stack(torch.autograd.grad(total.mean(), (a, s, b)))
        return tuple(x.detach().cpu().numpy() for x in (mean, total, gradient))

    return run
