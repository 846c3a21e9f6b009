"""Weighted particles that carry more than a state."""

from typing import NamedTuple

from torch import Tensor

from torchfilter.filters.particles import ParticleBelief


class Descendants(NamedTuple):
    """Weighted particles, each with the index of its parent among those of the step before."""

    particles: Tensor
    log_weights: Tensor
    parents: Tensor  # [B, N], whole numbers in the dtype of the weights

    @property
    def weights(self) -> Tensor:
        return ParticleBelief(self.particles, self.log_weights).weights

    @property
    def ess(self) -> Tensor:
        return ParticleBelief(self.particles, self.log_weights).ess

    def is_sound(self) -> Tensor:
        return ParticleBelief(self.particles, self.log_weights).is_sound()


class RegimeCloud(NamedTuple):
    """How results see particles `[B, N, D]` that are each in one of K regimes, `[B, N, K]`."""

    particles: Tensor
    regimes: Tensor
    log_weights: Tensor

    @property
    def cloud(self) -> ParticleBelief:
        return ParticleBelief(self.particles, self.log_weights)

    @property
    def weights(self) -> Tensor:
        return self.cloud.weights

    @property
    def ess(self) -> Tensor:
        return self.cloud.ess

    @property
    def regime(self) -> Tensor:
        """The probability of each regime, `[B, K]`."""
        return (self.weights[..., None] * self.regimes).sum(1)

    def summarise(self, period: Tensor | None) -> tuple[Tensor, Tensor]:
        return self.cloud.summarise(period)

    def spread(self, period: Tensor | None) -> Tensor:
        return self.cloud.spread(period)
