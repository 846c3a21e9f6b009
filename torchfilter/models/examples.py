"""The models of the paper's figures and of the usual benchmarks."""

import torch
from torch import Tensor, distributions

from torchfilter.models.initial import Categorical, Gaussian
from torchfilter.models.observations.base import Observation
from torchfilter.models.observations.categorical import CategoricalObservation
from torchfilter.models.observations.gaussian import DiffusionObservation, GaussianObservation
from torchfilter.models.observations.point_process import PoissonObservation
from torchfilter.models.observations.tuning import GaussianTuning
from torchfilter.models.signals.chains import ContinuousMarkovChain, MarkovChain
from torchfilter.models.signals.gaussian import NonlinearGaussian
from torchfilter.models.signals.jump_diffusion import JumpDiffusion
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.ops import checks

__all__ = [
    "binary_channel",
    "clicks",
    "constant_jump_diffusion",
    "double_well",
    "independent_axes",
    "lorenz96",
    "two_bumps",
]


def _identity(x: Tensor) -> Tensor:
    return x


def binary_channel(stay: tuple[float, float] = (0.95, 0.9), error: float = 0.2) -> StateSpaceModel:
    """Two states that persist with the probabilities `stay`, seen through random bit flips."""
    transition = [[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]]
    channel = CategoricalObservation([[1 - error, error], [error, 1 - error]])
    return StateSpaceModel(Categorical([0.5, 0.5]), MarkovChain(transition), channel)


def clicks(hazard: float = 1.0, high: float = 38.0, low: float = 2.0) -> StateSpaceModel:
    """Two speakers click at the rates `high` and `low`, and swap at the rate `hazard`."""
    signal = ContinuousMarkovChain([[0, hazard], [hazard, 0]])
    return StateSpaceModel(
        Categorical([0.5, 0.5]), signal, PoissonObservation([[high, low], [low, high]])
    )


def constant_jump_diffusion(
    drift: float = 0.0, diffusion: float = 0.0, jump: float = 0.0, jump_rate: float = 0.0
) -> StateSpaceModel:
    """dx = drift dt + diffusion dW + jump dN from x = 0, seen in unit noise."""
    signal = JumpDiffusion(drift, diffusion=diffusion, jump=jump, jump_rate=jump_rate)
    return StateSpaceModel(Gaussian([0.0], 0.0), signal, DiffusionObservation([[1.0]], 1.0))


def _well(x: Tensor) -> Tensor:
    return -4 * x * (x * x - 1)


def double_well(
    noise: str = "gaussian",
    signal_cov: float = 2.0,
    cov: float = 0.1,
    peak: float = 50.0,
    width: float = 0.05,
) -> StateSpaceModel:
    """Drift -4x(x² - 1), seen in "gaussian" noise or by two "poisson" units tuned to ±1."""
    observation: Observation = DiffusionObservation([[1.0]], cov)
    if checks.require_choice("noise", noise, ("gaussian", "poisson")) == "poisson":
        observation = PoissonObservation(
            GaussianTuning([-1.0, 1.0], width, peak).requires_grad_(False)
        )
    # 0.83 is the stationary variance at the default signal_cov.
    return StateSpaceModel(Gaussian([0.0], 0.83), JumpDiffusion(_well, signal_cov), observation)


def _twice(x: Tensor) -> Tensor:
    return 2 * x


def independent_axes(size: int) -> StateSpaceModel:
    """dx = -x dt + √2 dW and dY = 2x dt + dV on each axis: a variance of 1, or at best 0.5."""
    start = Gaussian(torch.zeros(checks.require_count("size", size)), 1.0)
    return StateSpaceModel(start, JumpDiffusion(torch.neg, 2.0), DiffusionObservation(_twice, 1.0))


def lorenz96(
    size: int = 40, forcing: float = 8.0, interval: float = 0.05, cov: float = 1.0
) -> StateSpaceModel:
    """Lorenz's 1996 ring. A step is one Runge-Kutta step over `interval`, with all of it seen."""

    def tendency(x: Tensor) -> Tensor:
        return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + forcing

    def advance(x: Tensor) -> Tensor:
        k1 = tendency(x)
        k2 = tendency(x + interval / 2 * k1)
        k3 = tendency(x + interval / 2 * k2)
        return x + interval / 6 * (k1 + 2 * k2 + 2 * k3 + tendency(x + interval * k3))

    start = torch.zeros(checks.require_count("size", size, 4))
    start[0] = 1
    return StateSpaceModel(
        Gaussian(start, 0.001), NonlinearGaussian(advance, 0.0), GaussianObservation(_identity, cov)
    )


def two_bumps(separation: float = 1.0, variance: float = 0.2) -> distributions.Distribution:
    """An equal mixture of N(±separation, variance)."""
    bumps = distributions.Normal(torch.tensor([-separation, separation]), variance**0.5)
    return distributions.MixtureSameFamily(distributions.Categorical(torch.ones(2)), bumps)
