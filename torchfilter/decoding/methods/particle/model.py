"""The state-space model inside the particle decoder. A state is a position and a velocity."""

import math

import torch
from torch import Tensor, nn

from torchfilter.models.initial import Initial
from torchfilter.models.observations.base import Observation
from torchfilter.models.signals.base import Signal
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.ops import kernels, sums

_COPIES = 8


def coast(x: Tensor, speed: Tensor) -> Tensor:
    """The state one bin later at constant velocity."""
    position, velocity = x.chunk(2, dim=-1)
    return torch.cat([position + velocity * speed, velocity], dim=-1)


class Visited(Initial):
    """A mixture of kernels on prototypes: anywhere the animal has been."""

    centres: Tensor
    log_widths: Tensor
    pool: Tensor

    def __init__(self, count: int, size: int) -> None:
        super().__init__()
        self.register_buffer("centres", torch.zeros(count, size))
        self.register_buffer("log_widths", torch.zeros(count, size))
        self.register_buffer("pool", torch.zeros(_COPIES * count, dtype=torch.long))

    def weigh(self, weights: Tensor) -> None:
        """Fill the pool in proportion to `weights`, so that a draw is one look-up."""
        marks = (torch.arange(len(self.pool)).to(weights) + 0.5) / len(self.pool)
        self.pool.copy_(torch.searchsorted(sums.cumulative(weights) / weights.sum(), marks))

    @property
    def size(self) -> int:
        return self.centres.shape[1]

    def heights(self, x: Tensor) -> Tensor:
        return kernels.heights(x, self.centres, self.log_widths, None)

    def sample(self, like: Tensor, step: Step) -> Tensor:
        slot = (step.noise.uniform(like[..., 0]) * len(self.pool)).long()
        chosen = self.pool[slot.clamp_max(len(self.pool) - 1)]
        return self.centres[chosen] + self.log_widths.exp()[chosen] * step.noise.normal(like)


class PathFlow(Signal):
    """Coast, follow the local drift of the animal's own paths, and now and then start afresh.

    A pull towards the nearby prototypes keeps particles on the visited states. Fresh starts are
    drawn at a fixed share and weighed by their learned probability, so that even a small one
    always has particles to recover with. The last row of each table is for places far from all.
    """

    speed: Tensor
    unit: Tensor
    _DRAWN = 0.03
    # Far from every prototype, this share of the particles is given up at each step.
    _LOST = 0.25

    def __init__(self, visited: Visited) -> None:
        super().__init__()
        count, size = visited.centres.shape
        self.visited = visited
        self.register_buffer("speed", torch.ones(()))
        self.register_buffer("unit", torch.ones(size))
        self.drift = nn.Parameter(torch.zeros(count + 1, size))
        self.log_noise = nn.Parameter(torch.zeros(count + 1, size))
        # Smoothing has taken much of the roughness out of the paths that the noise came from.
        self.log_noise_gain = nn.Parameter(torch.full((size,), math.log(2.5)))
        self.pull_logit = nn.Parameter(torch.full((size,), -2.0))
        self.restart_logit = nn.Parameter(torch.tensor(-7.0))

    def prepare(self, step: Step) -> Tensor:
        anchors = nn.functional.pad(self.visited.centres, (0, 1), value=1.0)
        noise = (self.log_noise + self.log_noise_gain).exp()
        return torch.cat(
            [self.drift * self.unit, noise, nn.functional.pad(anchors, (0, 0, 0, 1))], dim=1
        )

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
        # The flow is held constant in x for the gradient: through many steps of a rough field,
        # the exact derivative is too noisy to learn from.
        local = kernels.average(self.visited.heights(x.detach()), step.terms)
        drift, spread, anchor, near = local.split(x.shape[-1], dim=-1)
        pull = self.pull_logit.sigmoid() * (anchor - near.detach() * x)
        moved = coast(x, self.speed) + drift + pull + spread * step.noise.normal(x)
        share = least + (1 - least) * self._LOST * (1 - near.detach()[..., 0])
        restart = step.noise.uniform(share) < share
        return torch.where(restart[..., None], self.visited.sample(x, step), moved), restart, share


class Interpolated(Observation):
    """`y` holds a log-likelihood for each prototype, and a state gets those of the nearby ones.

    The cost therefore does not depend on the number of units. Far from all it gets their mean.
    """

    def __init__(self, visited: Visited) -> None:
        super().__init__()
        self.visited = visited

    def log_prob(self, x: Tensor, y: Tensor, step: Step) -> Tensor:
        values = nn.functional.pad(y - y.mean(-1, keepdim=True), (0, 1))
        return kernels.average(self.visited.heights(x), values.mT)[..., 0]


def flow_model(prototypes: int, size: int) -> StateSpaceModel:
    visited = Visited(prototypes, 2 * size)
    return StateSpaceModel(visited, PathFlow(visited), Interpolated(visited))
