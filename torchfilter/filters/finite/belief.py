"""What the filters on a finite set of states know about the state."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.ops import logspace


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
