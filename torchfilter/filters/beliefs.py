"""What each family of filters knows about the state: a few tensors with the batch first."""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchfilter.ops import logspace, moments
from torchfilter.ops.rows import map_fields


class Belief(Protocol):
    """A named tuple of tensors with these methods. `period` marks angles, as in `Step`."""

    def summarise(self, period: Tensor | None) -> tuple[Tensor, Tensor]:
        """The mean and the variance, `[B, D]` each."""

    def spread(self, period: Tensor | None) -> Tensor:
        """The covariance, `[B, D, D]`."""

    def is_sound(self) -> Tensor:
        """For each row, whether its moments are finite."""


class GaussianBelief(NamedTuple):
    """N(mean, covariance), `[B, D]` and `[B, D, D]`."""

    mean: Tensor
    covariance: Tensor

    def summarise(self, period: Tensor | None) -> tuple[Tensor, Tensor]:
        return self.mean, self.covariance.diagonal(dim1=-2, dim2=-1)

    def spread(self, period: Tensor | None) -> Tensor:
        return self.covariance

    def is_sound(self) -> Tensor:
        return (self.mean.sum(-1) + self.covariance.sum((-2, -1))).isfinite()


class CategoricalBelief(NamedTuple):
    """Log-probabilities of K states, `[B, K]`."""

    log_probs: Tensor

    @property
    def probs(self) -> Tensor:
        """`[B, K]`. `weights` and `density` are the same."""
        return logspace.exp(self.log_probs)

    @property
    def weights(self) -> Tensor:
        return self.probs

    @property
    def density(self) -> Tensor:
        return self.probs

    @property
    def log_odds(self) -> Tensor:
        """log(p / (1 - p)) for the first state, `[B]`."""
        return self.log_probs[:, 0] - logspace.logsumexp(self.log_probs[:, 1:])

    def summarise(self, period: Tensor | None) -> tuple[Tensor, Tensor]:
        probs = self.probs
        return probs, probs * (1 - probs)

    def spread(self, period: Tensor | None) -> Tensor:
        probs = self.probs
        return torch.diag_embed(probs) - probs[:, :, None] * probs[:, None, :]

    def is_sound(self) -> Tensor:
        return self.log_probs.amax(-1).isfinite()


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
        return torch.linalg.vector_norm(self.particles.detach().flatten(1), dim=1) < torch.inf


class FilterState(NamedTuple):
    """Everything needed to continue a run. It always has a batch axis.

    The fields of the belief can be read from it directly, as in `state.particles`.

    Attributes:
        belief: The filter's belief after the last step.
        time: `[B]` in float64: the time of that belief, or the number of discrete steps taken.
        history: The latest data `[B, H, L]`, if the model asks for them.
    """

    belief: Any
    time: Tensor
    history: Tensor | None = None

    def __getattr__(self, name: str) -> Tensor:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.belief, name)

    def detach(self) -> "FilterState":
        """The same state, cut off from the graph that produced it."""
        history = None if self.history is None else self.history.detach()
        return FilterState(map_fields(Tensor.detach, self.belief), self.time, history)
