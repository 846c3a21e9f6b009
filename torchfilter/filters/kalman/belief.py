"""What the Gaussian filters know about the state."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.filters.kalman.diffuse import split
from torchfilter.filters.kalman.diffuse.split import Split


class GaussianBelief(NamedTuple):
    """N(mean, covariance), `[B, D]` and `[B, D, D]`."""

    mean: Tensor
    covariance: Tensor

    def summarise(self, period: Tensor | None) -> tuple[Tensor, Tensor]:
        # Rounding can leave a variance that is exactly 0 on either side of it.
        return self.mean, self.covariance.diagonal(dim1=-2, dim2=-1).clamp_min(0)

    def spread(self, period: Tensor | None) -> Tensor:
        below = self.covariance.detach().diagonal(dim1=-2, dim2=-1).clamp_max(0)
        return self.covariance - torch.diag_embed(below)

    def is_sound(self) -> Tensor:
        mean = self.mean.detach()
        cov = self.covariance.detach()
        norm = torch.linalg.vector_norm
        return norm(mean, 1, dim=-1) + norm(cov, 1, dim=(-2, -1)) < torch.inf

    @property
    def _leading(self) -> Tensor:
        """The mean above the covariance, `[B, 1 + D, D]`, in as many digits as float32 has."""
        table = torch.cat([self.mean[:, None], self.covariance], dim=1)
        return table - self._remainder

    @property
    def _remainder(self) -> Tensor:
        table = torch.cat([self.mean[:, None], self.covariance], dim=1).detach()
        return (table - table.float().double()).nan_to_num(0.0, 0.0, 0.0)


class SplitBelief(NamedTuple):
    """N(mean, narrow + wide wide' + ∞ diffuse diffuse'), `[B, D]` and `[B, D, D]` each.

    It keeps what is left of a wide or infinite prior apart from the rest; see `diffuse.split`.
    """

    mean: Tensor
    narrow: Tensor
    wide: Tensor
    diffuse: Tensor

    @classmethod
    def of(cls, mean: Tensor, parts: Split) -> "SplitBelief":
        return cls(mean, *[x.expand(*mean.shape, -1) for x in parts])

    @property
    def parts(self) -> Split:
        return Split(self.narrow, self.wide, self.diffuse)

    @property
    def covariance(self) -> Tensor:
        """The sum, which is infinite where the data have said nothing yet."""
        return split.total(self.parts)

    def is_sound(self) -> Tensor:
        finite = GaussianBelief(self.mean, self.narrow + self.wide + self.diffuse)
        return finite.is_sound()


AnyGaussian = GaussianBelief | SplitBelief


def joined(belief: AnyGaussian) -> GaussianBelief:
    return GaussianBelief(belief.mean, belief.covariance)


def with_roots(belief: AnyGaussian) -> SplitBelief:
    """The belief, taken as a prior that may be wide or infinite."""
    if isinstance(belief, SplitBelief):
        return belief
    cov = belief.covariance
    return SplitBelief.of(belief.mean, split.of(cov if cov.stride(0) else cov[:1]))


def without_roots(belief: AnyGaussian) -> SplitBelief:
    """The belief in the form of a split one, if it is known not to be wide."""
    if isinstance(belief, SplitBelief):
        return belief
    none = torch.zeros_like(belief.covariance)
    return SplitBelief(belief.mean, belief.covariance, none, none)


# A prior is wide beyond this multiple of the sensor's resolution: a plain covariance loses as many
# digits when the data narrow it.
WIDE = 1e5


def is_wide(belief: AnyGaussian, limit: float) -> bool:
    """Whether a variance of the prior is left that is over `limit`, and far over the noise's."""
    if isinstance(belief, GaussianBelief):
        return bool(belief.covariance.detach().max() > limit)
    allowed = limit + 1e3 * belief.narrow.diagonal(dim1=-2, dim2=-1)
    return bool(belief.diffuse.any() | (belief.wide.square().sum(-1) > allowed).any())
