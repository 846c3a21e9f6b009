"""A cloud of particles, as the weighted and the unweighted filters hold it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.ops import logspace, moments


class ParticleBelief(NamedTuple):
    """Particles `[B, N, D]` with normalised log-weights `[B, N]`."""

    particles: Tensor
    log_weights: Tensor

    @property
    def weights(self) -> Tensor:
        """`[B, N]`, which sum to 1."""
        return logspace.exp(self.log_weights)

    @property
    def ess(self) -> Tensor:
        """The effective sample size, between 1 and N."""
        return logspace.effective_sample_size(self.log_weights)

    def summarise(self, period: Tensor | None) -> tuple[Tensor, Tensor]:
        return moments.weighted_moments(self.particles, self.weights, period)

    def spread(self, period: Tensor | None) -> Tensor:
        return moments.weighted_covariance(self.particles, self.weights, period)

    def is_sound(self) -> Tensor:
        return torch.linalg.vector_norm(self.particles.detach(), dim=(1, 2)) < torch.inf
