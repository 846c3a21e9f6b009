"""Bases for the Galerkin gain. They act on particles scaled to mean 0 and variance 1."""

import torch
from torch import Tensor, nn

from torchfilter.ops import checks, gaussian


class Basis(nn.Module):
    """Gives M functions `[B, N, M]` and their slopes `[B, N, M, D]` at `z` `[B, N, D]`."""

    def forward(self, z: Tensor, particles: Tensor) -> tuple[Tensor, Tensor]:
        """`particles` is the cloud that the gain is solved for, scaled as `z` is."""
        raise NotImplementedError


def with_coordinates(z: Tensor, functions: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
    """Add the functions z_i, with which a Galerkin gain can do all that the constant one does."""
    eye = gaussian.identity(z.shape[-1], z).expand(*z.shape, -1)
    return torch.cat([z, functions], dim=2), torch.cat([eye, slopes], dim=2)


class PolynomialBasis(Basis):
    """All monomials of degree 1 to `degree`. Degree 1 gives the constant gain."""

    def __init__(self, degree: int) -> None:
        super().__init__()
        self.degree = checks.require_count("degree", degree)

    def forward(self, z: Tensor, particles: Tensor) -> tuple[Tensor, Tensor]:
        axes = z.unbind(-1)
        zero = torch.zeros_like(z[..., 0])
        monomials: dict[tuple[int, ...], Tensor] = {(): zero + 1}
        slopes = []
        for degree in range(1, self.degree + 1):
            shorter = [key for key in monomials if len(key) == degree - 1]
            for factors in [(*key, i) for key in shorter for i in range(max((0, *key)), len(axes))]:
                monomials[factors] = monomials[factors[:-1]] * axes[factors[-1]]
                slope = [zero] * len(axes)
                for place, axis in enumerate(factors):
                    slope[axis] = slope[axis] + monomials[factors[:place] + factors[place + 1 :]]
                slopes.append(torch.stack(slope, dim=-1))
        return torch.stack(list(monomials.values())[1:], dim=-1), torch.stack(slopes, dim=-2)


class RadialBasis(Basis):
    """The coordinates, and `num_centres` Gaussian bumps of `width` standard deviations an axis.

    In one dimension the bumps are spread over ±1.5; in more they sit on the first particles.
    """

    def __init__(self, num_centres: int = 5, width: float = 0.7) -> None:
        super().__init__()
        checks.require_positive("width", torch.tensor(width))
        self.count = checks.require_count("num_centres", num_centres)
        self.width = float(width)

    def forward(self, z: Tensor, particles: Tensor) -> tuple[Tensor, Tensor]:
        centres = particles[:, None, : self.count]
        size = z.shape[-1]
        if size == 1:
            index = torch.arange(self.count, dtype=z.dtype, device=z.device)[:, None]
            centres = (index - (self.count - 1) / 2) * (3 / max(self.count - 1, 1))
        gap = z[:, :, None] - centres
        variance = self.width**2 * size
        bumps = torch.exp(-(gap.square().sum(-1) / (2 * variance)).clamp_max(30))
        return with_coordinates(z, bumps, -gap * bumps[..., None] / variance)
