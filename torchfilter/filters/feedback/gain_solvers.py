"""Solutions K of ∇·(p K) = -(h - h̄) p, where p is known through its particles `x` `[B, N, D]`.

`values` `[B, N, L]` is h at the particles. A field maps points `[B, M, D]` to K `[B, M, D, L]`.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfilter.ops import gaussian, logspace

Field = Callable[[Tensor], Tensor]
# Relative to each equation's own scale. It keeps a gap in the cloud, or a basis with a repeated
# function, from making the system singular.
_RIDGE = 1e-7


def exact(points: Tensor, density: Tensor, values: Tensor) -> Tensor:
    """K(x) = ∫ₓ^∞ (h - h̄) p / p(x) on a 1-D grid, `[G]` each, integrated from the nearer tail."""
    mass = torch.cumulative_trapezoid(density, points)
    source = (values - torch.trapezoid(values * density, points) / mass[-1]) * density
    pieces = (source[1:] + source[:-1]) / 2 * points.diff()
    zero = pieces.new_zeros(1)
    from_left = torch.cat([zero, -pieces.cumsum(0)])
    from_right = torch.cat([pieces.flip(0).cumsum(0).flip(0), zero])
    return torch.where(torch.cat([zero, mass]) < mass[-1] / 2, from_left, from_right) / density


def galerkin(functions: Tensor, slopes: Tensor, values: Tensor) -> Tensor:
    """The coefficients `[B, M, L]` of a basis with values `[B, N, M]` and slopes `[B, N, M, D]`."""
    flat = slopes.double().transpose(1, 2).flatten(2)
    stiffness = flat @ flat.mT
    load = functions.double().mT @ (values.double() - values.double().mean(1, keepdim=True))
    diagonal = stiffness.diagonal(dim1=-2, dim2=-1)
    ridge = _RIDGE * (diagonal + 1e-6 * diagonal.mean(-1, keepdim=True)) + 1e-30
    inverse, _ = gaussian.inverse_cholesky(stiffness + torch.diag_embed(ridge))
    return (inverse.mT @ (inverse @ load)).to(values.dtype)


def diffusion_map(x: Tensor, values: Tensor, bandwidth: float) -> Field:
    """The gain from a Markov matrix T that approximates the weighted Laplacian's semigroup.

    Solves (I - T) Φ = ε (h - h̄); then K(z) is the covariance of x and Φ + εh under T(z, ·), over
    2ε. It costs N² in memory and N³ in time.
    """
    particles = x
    mean = x.mean(1, keepdim=True)
    x = x - mean
    half_square = x.square().sum(-1)[:, None] / 2

    def closeness(points: Tensor) -> Tensor:
        return torch.baddbmm(
            -half_square, points, x.mT, alpha=1 / (2 * bandwidth), beta=1 / (2 * bandwidth)
        )

    kernel = logspace.at_least(closeness(x) - half_square.mT / (2 * bandwidth), -30.0).exp()
    scale = kernel.sum(-1, keepdim=True).rsqrt()
    # Multiplied by the degrees, I - T is a graph Laplacian: symmetric, so Cholesky solves it.
    weights = gaussian.symmetric((kernel * scale * scale.mT).double())
    degree = weights.sum(-1, keepdim=True)
    share = degree / degree.sum(1, keepdim=True)
    h = values.double()
    h = h - (share * h).sum(1, keepdim=True)
    system = torch.baddbmm(
        torch.diag_embed(degree[..., 0] * (1 + _RIDGE)) - weights, degree, share.mT
    )
    factor = gaussian.cholesky(system)
    half = torch.linalg.solve_triangular(factor, degree * h, upper=False)
    # r / ε, which is all that K needs.
    potential = (torch.linalg.solve_triangular(factor.mT, half, upper=True) + h).to(x.dtype)
    products = (x[..., None] * potential[..., None, :]).flatten(2)
    table = torch.cat([x, potential, products, torch.ones_like(scale)], dim=-1) * scale

    def field(points: Tensor) -> Tensor:
        rows = kernel
        if points is not particles:
            logits = closeness(points - mean)
            rows = logspace.at_least(logits - logits.detach().amax(-1, keepdim=True), -30.0).exp()
        sums = rows @ table
        size = x.shape[-1]
        channels = potential.shape[-1]
        centre, level, joint = (sums[..., :-1] / sums[..., -1:]).split(
            [size, channels, size * channels], dim=-1
        )
        return (joint.unflatten(-1, (size, channels)) - centre[..., None] * level[..., None, :]) / 2

    return field
