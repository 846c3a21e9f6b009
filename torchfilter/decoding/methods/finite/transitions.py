"""How the animal moves between the finite states, and how far from each it may be."""

import math

import torch
from torch import Tensor, nn

from torchfilter.decoding.fitting.folds import Folds
from torchfilter.decoding.methods.shared.prototypes import Sums
from torchfilter.decoding.methods.shared.rate_maps import USUAL_BIN, Kernels, learned


class Transitions(nn.Module):
    """The animal's own moves, with a little of a random walk, and a small chance of any jump."""

    def __init__(self, folds: Folds, centres: Tensor) -> None:
        super().__init__()
        self.kernels = Kernels(centres, folds.space.embedded, [(-3.3, -1.7)])
        self.blend = learned(1.5, -1.5)
        self.log_walk = learned(-1.3)
        self.log_walk_slope = learned(0.0)
        self.log_stay = learned(0.4)
        self.log_stay_slope = learned(0.0)
        self.jump_logit = learned(-10.0 + math.log(folds.dt / USUAL_BIN))

    def forward(self, sums: Sums, speed: Tensor) -> Tensor:
        walk = self.kernels()[0]
        visits = sums.visits + 1
        share = (self.log_walk + 0.3 * self.log_walk_slope * visits.log()).exp() / walk.sum(1)
        moves = torch.tensordot(self.blend.softmax(0), sums.moves, 1) + share[:, None] * walk
        stay = (self.log_stay + self.log_stay_slope * speed).expm1()
        moves = moves + torch.diag(moves.diagonal() * stay)
        jump = self.jump_logit.sigmoid()
        anywhere = visits.sqrt() / visits.sqrt().sum()
        # The floor keeps the chain within reach of the filter's quick path in float32.
        jumps = (jump * anywhere).clamp_min(1e-9)
        return moves * ((1 - jumps.sum()) / moves.sum(1, keepdim=True)) + jumps


class Blurs(nn.Module):
    """How far from a state's place the animal may be when the filter believes in that state.

    It is learned from unseen folds, as a smooth field over the prototypes. Intervals are then wide
    where decoding is hard, and still hold if the animal comes to spend more of its time there.
    """

    def __init__(self, folds: Folds, centres: Tensor) -> None:
        super().__init__()
        self.kernels = Kernels(centres, folds.space.embedded, [(-1.5, -1.5)])
        self.log_width = learned(-3.3)
        self.slopes = learned(0.0, 0.0)
        self.field = nn.Parameter(torch.zeros(len(centres)))

    def forward(self, visits: Tensor, speed: Tensor) -> Tensor:
        """Variances, `[K, 1]`."""
        near = self.kernels()[0]
        rarity = visits.log().mean() - visits.log()
        trend = 0.3 * self.slopes @ torch.stack([rarity, speed - 1])
        local = near @ self.field / near.sum(1) + trend
        return (2 * (self.log_width + local)).exp()[:, None]
