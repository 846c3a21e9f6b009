"""A cloud of equally weighted particles, in the coordinates in which it is white.

    X_i = mean + Z_i root,   with mean(Z) = 0 and cov(Z) = I.

An affine move of the cloud is then a new `mean` and `root` for the same white points Z.

Shapes in this folder: a row of the batch has N = K M particles, in K clouds of M. The clouds of
all rows lie along one axis of length C = B K. The state has D entries, and Z has d.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.ops import gaussian, moments
from torchfilter.ops.factors import Factors, factorise
from torchfilter.ops.gaussian import Ridge


class Cloud(NamedTuple):
    """With M > D, d is D and `root` is triangular. Otherwise Z spans the M - 1 deviations."""

    mean: Tensor  # [C, 1, D]
    white: Tensor  # [C, M, d]
    root: Tensor  # [C, d, D]
    inverse_root: Tensor | None = None  # [C, D, D], where the root is square.

    @classmethod
    def of(cls, particles: Tensor) -> "Cloud":
        """The cloud of `particles` `[C, M, D]`, whose angles are unrolled."""
        mean, deviation = moments.centre(particles, None)
        members, size = deviation.shape[1:]
        if members <= size:
            white = _contrasts(members, particles).expand(len(particles), -1, -1)
            return cls(mean, white, white.mT @ deviation / members)
        factors = cholesky(covariance(deviation))
        return cls(mean, deviation @ factors.inverse.mT, factors.lower.mT, factors.inverse.mT)

    @classmethod
    def with_moments(cls, white: Tensor, mean: Tensor, cov: Tensor) -> "Cloud":
        """The cloud of these `white` points that has the `mean`, and the `cov` `[C, D, D]`."""
        factors = cholesky(cov)
        return cls(mean, white, factors.lower.mT, factors.inverse.mT)

    @property
    def particles(self) -> Tensor:
        return self.states(self.white)

    @property
    def cov(self) -> Tensor:
        return self.root.mT @ self.root

    def states(self, points: Tensor) -> Tensor:
        """The states `[C, n, D]` at `points` `[C, n, d]` in white coordinates."""
        return torch.baddbmm(self.mean, points, self.root)

    def moved(self, shift: Tensor, factor: Tensor) -> Tensor:
        """The particles once Z has become `shift` `[C, 1, d]` + Z `factor` `[C, d, d]`."""
        return torch.baddbmm(self.states(shift), self.white, factor @ self.root)

    def motion(self, points: Tensor, origin: Tensor | None = None) -> Tensor:
        """Zero, with the derivative of `origin` + `points` root, in white coordinates.

        Points from which it is taken off stay in place as the model's parameters change.
        """
        if self.inverse_root is None:
            return points - points.detach()
        states = points @ self.root
        if origin is not None:
            states = origin + states
        return (states - states.detach()) @ self.inverse_root.detach()


class Fit(NamedTuple):
    """The Gaussian N(u, A'A) in a cloud's white coordinates, or the move Z ← u + Z A."""

    shift: Tensor  # u, [C, 1, d]
    factor: Tensor  # A, [C, d, d]
    inverse: Tensor  # A⁻¹
    log_det: Tensor  # log det A, [C]

    @classmethod
    def identity(cls, white: Tensor) -> "Fit":
        clouds, _, size = white.shape
        eye = gaussian.identity(size, white).expand(clouds, -1, -1)
        return cls(white.new_zeros(clouds, 1, size), eye, eye, white.new_zeros(clouds))

    @classmethod
    def with_moments(cls, mean: Tensor, cov: Tensor) -> "Fit":
        factors = cholesky(cov)
        return cls(mean, factors.lower.mT, factors.inverse.mT, log_det(factors.lower))

    def at(self, white: Tensor) -> Tensor:
        return self.shift + gaussian.matmul(white, self.factor)

    def then(self, step: "Fit") -> "Fit":
        """This fit, refined by a `step` that is given in this fit's own white coordinates."""
        return Fit(
            self.at(step.shift),
            gaussian.matmul(step.factor, self.factor),
            gaussian.matmul(self.inverse, step.inverse),
            self.log_det + step.log_det,
        )


class Moved(NamedTuple):
    """What an update makes of each cloud."""

    particles: Tensor  # [C, M, D]
    log_likelihood: Tensor  # [C]
    misfit: Tensor | None = None  # [C], from 0 to 1, where the update measures it.


def even_points(members: int, size: int) -> Tensor:
    """White points `[1, M, D]` in float64, that cover N(0, I) more evenly than random ones do.

    They are Sobol' points, in opposite pairs if those span the space, and moved to the normal
    quantiles along each axis. Weighted moments and marginal likelihoods are far less noisy on
    them, and such an error can misplace a cloud for as long as the data cannot set it right.
    """
    sobol = torch.quasirandom.SobolEngine(size, scramble=True, seed=0)
    points = sobol.draw(members, dtype=torch.float64) - 0.5
    if members > 2 * size + 1:
        half = points[: members // 2]
        centre = 0 * points[: members % 2]
        points = torch.cat([half, -half, centre])
    ranks = points.argsort(0).argsort(0).double()
    quantiles = torch.special.ndtri((ranks + 0.5) / members)
    # This whitens them even where, among a few points, two axes rank them alike.
    basis = torch.linalg.qr(torch.cat([torch.ones_like(ranks[:, :1]), quantiles], dim=1)).Q
    return math.sqrt(members) * basis[None, :, 1:].contiguous()


def covariance(deviation: Tensor) -> Tensor:
    """That of points `[C, M, D]` whose mean is 0. It divides by M."""
    return deviation.mT @ deviation / deviation.shape[1]


def trace(matrix: Tensor) -> Tensor:
    """`[C, 1, 1]`, so that it scales the matrices `[C, d, d]`."""
    return matrix.diagonal(dim1=-2, dim2=-1).sum(-1)[:, None, None]


def log_det(triangular: Tensor) -> Tensor:
    return triangular.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def cholesky(cov: Tensor) -> Factors:
    """The factors of covariances `[C, D, D]`, which may be singular."""
    ridge = Ridge.of(cov.shape[-1], cov)
    return factorise(ridge.added(cov), ridge.eye)


def by_cloud(values: Tensor, clouds: int) -> Tensor:
    """From `[B, K n, ...]` to `[B K, n, ...]`."""
    return values.reshape(len(values) * clouds, values.shape[1] // clouds, *values.shape[2:])


def by_row(values: Tensor, rows: int) -> Tensor:
    """From `[B K, n, ...]` to `[B, K n, ...]`, as a model's functions take their states."""
    return values.reshape(rows, len(values) // rows * values.shape[1], *values.shape[2:])


def for_each_cloud(values: Tensor, clouds: int) -> Tensor:
    """From `[B, ...]` to `[B K, ...]`: each cloud gets the values of its row."""
    if clouds == 1:
        return values
    return values[:, None].expand(-1, clouds, *values.shape[1:]).flatten(0, 1)


def _contrasts(members: int, like: Tensor) -> Tensor:
    """White points `[M, M - 1]`: the reflection that swaps the last axis with (1, ..., 1) / √M."""
    eye = gaussian.identity(members, like)
    normal = members**-0.5 - eye[-1]
    reflection = eye - normal[:, None] * normal / (1 - members**-0.5)
    return reflection[:, :-1] * members**0.5
