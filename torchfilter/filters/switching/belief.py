"""A mixture of Gaussians, each of which belongs to one history of regimes."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.filters.weighted import resamplers
from torchfilter.models.noise import Noise
from torchfilter.ops import logspace, moments


class SwitchingBelief(NamedTuple):
    """N Gaussians for each of the K regimes that the signal may now be in.

    Attributes:
        means: `[B, K, N, D]`.
        covariances: `[B, K, N, D, D]`.
        log_weights: `[B, K, N]`, normalised over both axes.
    """

    means: Tensor
    covariances: Tensor
    log_weights: Tensor

    @property
    def weights(self) -> Tensor:
        return logspace.exp(self.log_weights)

    @property
    def regime(self) -> Tensor:
        """The probability of each regime, `[B, K]`."""
        return self.weights.sum(-1)

    def summarise(self, period: Tensor | None) -> tuple[Tensor, Tensor]:
        weights = self.weights.flatten(1)
        mean, between = moments.weighted_moments(self.means.flatten(1, 2), weights, None)
        own = self.covariances.diagonal(dim1=-2, dim2=-1).flatten(1, 2)
        return mean, between + moments.weighted_mean(own, weights, None).clamp_min(0)

    def spread(self, period: Tensor | None) -> Tensor:
        weights = self.weights
        between = moments.weighted_covariance(self.means.flatten(1, 2), weights.flatten(1), None)
        return between + (weights[..., None, None] * self.covariances).sum((1, 2))

    def is_sound(self) -> Tensor:
        fields = self.means, self.covariances, self.weights
        norms = [torch.linalg.vector_norm(x.detach().flatten(1), dim=1) for x in fields]
        return norms[0] + norms[1] + norms[2] < torch.inf

    def at(self, index: Tensor) -> tuple[Tensor, Tensor]:
        """The means and covariances at `index` `[B, M]`, which counts through both axes."""
        return take(self.means.flatten(1, 2), index), take(self.covariances.flatten(1, 2), index)

    def thinned(self, noise: Noise) -> tuple[Tensor, Tensor]:
        """The indices and the new log-weights `[B, N]` of the N Gaussians that go on."""
        log_weights = self.log_weights.flatten(1)
        uniform = noise.uniform(log_weights[:, :1])
        return resamplers.thin(log_weights, self.log_weights.shape[2], uniform)


def take(values: Tensor, index: Tensor) -> Tensor:
    """`values` `[B or 1, J, ...]` at `index` `[B, M]`."""
    flat = values.flatten(2).expand(len(index), -1, -1)
    found = flat.gather(1, index[..., None].expand(-1, -1, flat.shape[-1]))
    return found.unflatten(2, values.shape[2:])
