"""The learned state-space model inside the particle decoder. One step is one bin."""

import math

import torch
from torch import Tensor, nn

from torchfilter.decoding.atlas import Averages, Frame, coast
from torchfilter.models.initial import Initial
from torchfilter.models.point_process import PoissonObservation
from torchfilter.models.signals import Signal
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.models.tuning import RateMap
from torchfilter.ops import kernels


class Visited(Initial):
    """A mixture of the prototypes' kernels: anywhere the animal has been."""

    centres: Tensor
    widths: Tensor
    pool: Tensor

    def __init__(self, frame: Frame, occupancy: Tensor) -> None:
        super().__init__()
        self.register_buffer("centres", frame.centres.clone())
        self.register_buffer("widths", frame.widths.clone())
        # Each prototype appears in proportion to its weight, so that a draw is one look-up.
        weights = occupancy.sqrt()
        copies = (weights / weights.mean() * 8).round().clamp_min(1).long()
        self.register_buffer("pool", torch.repeat_interleave(copies))

    @property
    def size(self) -> int:
        return self.centres.shape[1]

    def sample(self, like: Tensor, step: Step) -> Tensor:
        slot = (step.noise.uniform(like[..., 0]) * len(self.pool)).long()
        chosen = self.pool[slot.clamp_max(len(self.pool) - 1)]
        return self.centres[chosen] + self.widths[chosen] * step.noise.normal(like)


class PathFlow(Signal):
    """Coast, follow the local drift of the animal's own paths, and now and then start afresh.

    A pull towards the nearby prototypes keeps particles on the visited states. Fresh starts are
    drawn at a fixed share and weighed by their learned probability, so that even a small one
    always has particles to recover with.
    """

    speed: Tensor
    unit: Tensor
    _DRAWN = 0.03
    # Far from every prototype, this share of the particles is given up at each step.
    _LOST = 0.25

    def __init__(self, frame: Frame, averages: Averages, visited: Visited) -> None:
        super().__init__()
        self.visited = visited
        self.register_buffer("speed", frame.speed.clone())
        self.register_buffer("unit", averages.noise[-1].clone())
        self.drift = nn.Parameter(averages.drift / self.unit)
        self.log_noise = nn.Parameter(averages.noise.log())
        # Smoothing has taken much of the roughness out of the paths that the noise came from.
        self.log_noise_gain = nn.Parameter(torch.full_like(self.unit, math.log(2.5)))
        self.pull_logit = nn.Parameter(torch.full_like(self.unit, -2.0))
        self.restart_logit = nn.Parameter(torch.tensor(-8.0))

    def sample(self, x: Tensor, step: Step) -> Tensor:
        return self._move(x, step, self.restart_logit.sigmoid())[0]

    def sample_weighted(self, x: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        moved, restart, share = self._move(x, step, self._DRAWN)
        return moved, torch.where(
            restart,
            nn.functional.logsigmoid(self.restart_logit) - share.log(),
            nn.functional.logsigmoid(-self.restart_logit) - math.log1p(-self._DRAWN),
        )

    def _move(self, x: Tensor, step: Step, least: Tensor | float) -> tuple[Tensor, Tensor, Tensor]:
        """The next states, which of them are fresh starts, and the chance that each had of it."""
        centres = self.visited.centres
        # The flow is held constant in x for the gradient: through many steps of a rough field,
        # the exact derivative is too noisy to learn from.
        weights = kernels.heights(x.detach(), centres, self.visited.widths.log(), None)
        anchors = nn.functional.pad(nn.functional.pad(centres, (0, 1), value=1.0), (0, 0, 0, 1))
        noise = (self.log_noise + self.log_noise_gain).exp()
        table = torch.cat([self.drift * self.unit, noise, anchors], dim=1)
        drift, spread, anchor, near = kernels.average(weights, table).split(x.shape[-1], dim=-1)
        pull = self.pull_logit.sigmoid() * (anchor - near.detach() * x)
        moved = coast(x, self.speed) + drift + pull + spread * step.noise.normal(x)
        share = least + (1 - least) * self._LOST * (1 - near.detach()[..., 0])
        restart = step.noise.uniform(share) < share
        return torch.where(restart[..., None], self.visited.sample(x, step), moved), restart, share


class BurstySpikes(PoissonObservation):
    """Poisson counts whose log-likelihood is scaled down, as real spikes come in bursts."""

    def __init__(self, rate: RateMap) -> None:
        super().__init__(rate=rate)
        self.log_power = nn.Parameter(torch.tensor(math.log(0.3)))

    def log_prob(self, x: Tensor, y: Tensor, step: Step) -> Tensor:
        return self.log_power.exp() * super().log_prob(x, y, step)


def build_model(frame: Frame, averages: Averages) -> StateSpaceModel:
    visited = Visited(frame, averages.occupancy)
    rate = RateMap(frame.centres, frame.widths, averages.rates[:-1], baseline=averages.rates[-1])
    return StateSpaceModel(visited, PathFlow(frame, averages, visited), BurstySpikes(rate)).float()
