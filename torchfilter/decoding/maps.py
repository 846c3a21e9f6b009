"""Rate maps and transitions from an atlas's sums. How much to smooth them is learned."""

import math

import torch
from torch import Tensor, nn

from torchfilter.decoding.atlas import Sums
from torchfilter.decoding.lessons import FOLDS, Lesson
from torchfilter.ops import logspace

# The starting values here are for bins of this many seconds, and are rescaled for others.
USUAL_BIN = 0.05


def _learned(*values: float) -> nn.Parameter:
    return nn.Parameter(torch.tensor(values).squeeze())


class Kernels(nn.Module):
    """Gaussian kernels between prototypes, with a width for position and one for motion."""

    distances: Tensor

    def __init__(self, centres: Tensor, size: int, log_widths: list[tuple[float, float]]) -> None:
        super().__init__()
        parts = [torch.cdist(x, x).square() for x in (centres[:, :size], centres[:, size:])]
        self.register_buffer("distances", torch.stack(parts), persistent=False)
        self.log_widths = nn.Parameter(torch.tensor(log_widths).flatten())

    def forward(self) -> Tensor:
        precisions = -0.5 * (-2 * self.log_widths.view(-1, 2)).exp()
        return logspace.at_least(torch.tensordot(precisions, self.distances, 1), -25).exp()


class RateMaps(nn.Module):
    """Each unit's spikes a bin at each prototype: its own blend of three smoothings and its mean.

    A free correction is learned on top. Each fold has its own part of that, which takes the
    fold's gradient but is left out when the fold is decoded: it only ever serves the others.
    """

    def __init__(self, lesson: Lesson, centres: Tensor) -> None:
        super().__init__()
        units, widths = len(lesson.rates), [(-3.0, -2.5), (-2.8, -1.4), (-2.5, 1.0)]
        self.kernels = Kernels(centres, lesson.space.embedded, widths)
        self.log_weights = _learned(0.0, -1.0, -3.0, 1.2 + math.log(USUAL_BIN / lesson.dt))
        self.unit_log_weights = nn.Parameter(torch.zeros(4, 1, units))
        self.corrections = nn.Parameter(torch.zeros(FOLDS, len(centres), units))

    def forward(self, sums: Sums, fold: int | None) -> Tensor:
        """The logs `[K, U]`, from sums without `fold`."""
        mean = (sums.spikes.sum(0) + 0.5) / sums.exposure.sum(0).clamp_min(1)
        weights = (self.log_weights[:, None, None] + self.unit_log_weights).exp()
        smoothed = self.kernels() @ torch.cat([sums.spikes, sums.exposure], dim=1)
        spikes, exposure = ((x * weights[:3]).sum(0) for x in smoothed.chunk(2, dim=-1))
        correction = self.corrections.detach().sum(0)
        if fold is not None:
            own = self.corrections[fold]
            correction = correction - own.detach() + (own - own.detach())
        return ((spikes + weights[3] * mean) / (exposure + weights[3])).log() + 0.25 * correction


class Transitions(nn.Module):
    """The animal's own moves, with a little of a random walk, and a small chance of any jump."""

    def __init__(self, lesson: Lesson, centres: Tensor) -> None:
        super().__init__()
        self.kernels = Kernels(centres, lesson.space.embedded, [(-3.3, -1.7)])
        self.blend = _learned(1.5, -1.5)
        self.log_walk, self.log_walk_slope = _learned(-1.3), _learned(0.0)
        self.log_stay, self.log_stay_slope = _learned(0.4), _learned(0.0)
        self.jump_logit = _learned(-10.0 + math.log(lesson.dt / USUAL_BIN))

    def forward(self, sums: Sums, speed: Tensor) -> Tensor:
        walk, visits = self.kernels()[0], sums.visits + 1
        share = (self.log_walk + 0.3 * self.log_walk_slope * visits.log()).exp() / walk.sum(1)
        moves = torch.tensordot(self.blend.softmax(0), sums.moves, 1) + share[:, None] * walk
        stay = (self.log_stay + self.log_stay_slope * speed).expm1()
        moves = moves + torch.diag(moves.diagonal() * stay)
        jump, anywhere = self.jump_logit.sigmoid(), visits.sqrt() / visits.sqrt().sum()
        # The floor keeps the chain within reach of the filter's quick path in float32.
        jumps = (jump * anywhere).clamp_min(1e-9)
        return moves * ((1 - jumps.sum()) / moves.sum(1, keepdim=True)) + jumps


class Blurs(nn.Module):
    """How far from a state's place the animal may be when the filter believes in that state.

    It is learned from unseen folds, as a smooth field over the prototypes. Intervals are then wide
    where decoding is hard, and still hold if the animal comes to spend more of its time there.
    """

    def __init__(self, lesson: Lesson, centres: Tensor) -> None:
        super().__init__()
        self.kernels = Kernels(centres, lesson.space.embedded, [(-1.5, -1.5)])
        self.log_width, self.slopes = _learned(-3.3), _learned(0.0, 0.0)
        self.field = nn.Parameter(torch.zeros(len(centres)))

    def forward(self, visits: Tensor, speed: Tensor) -> Tensor:
        """Variances, `[K, 1]`."""
        near, rarity = self.kernels()[0], visits.log().mean() - visits.log()
        local = near @ self.field / near.sum(1) + 0.3 * self.slopes @ torch.stack(
            [rarity, speed - 1]
        )
        return (2 * (self.log_width + local)).exp()[:, None]
