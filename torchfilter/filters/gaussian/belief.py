"""What the Gaussian filters know about the state."""

from typing import NamedTuple

from torch import Tensor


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
