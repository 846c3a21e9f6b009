"""Rate maps from the sums at each prototype. How much to smooth them is learned."""

import math

import torch
from torch import Tensor, nn

from torchfilter.decoding.fitting.folds import FOLDS, Folds
from torchfilter.decoding.methods.shared.prototypes import Sums
from torchfilter.ops import logspace

# The starting values here are for bins of this many seconds, and are rescaled for others.
USUAL_BIN = 0.05


def learned(*values: float) -> nn.Parameter:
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

    def __init__(self, folds: Folds, centres: Tensor) -> None:
        super().__init__()
        units = len(folds.rates)
        widths = [(-3.0, -2.5), (-2.8, -1.4), (-2.5, 1.0)]
        self.kernels = Kernels(centres, folds.space.embedded, widths)
        self.log_weights = learned(0.0, -1.0, -3.0, 1.2 + math.log(USUAL_BIN / folds.dt))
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
