"""A Gaussian approximation of prior × likelihood that cannot lose positive definiteness.

This is Laplace's approximation for any log-likelihood that autograd can differentiate twice; for
log-linear rates, `log_linear` has it in closed form. Everything is in whitened coordinates z, in
which the prior is N(0, I).
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.ops import derivatives, gaussian
from torchfilter.ops.gaussian import matmul
from torchfilter.ops.rows import surely_none

_SIGN_ITERATIONS = 24
_HALVINGS = 12


class Laplace(NamedTuple):
    mean: Tensor  # [B, 1, D]
    root: Tensor  # [B, 1, D, D]: a triangular root of the covariance
    log_evidence: Tensor  # [B]


def positive_part(matrix: Tensor) -> Tensor:
    """A symmetric matrix with its negative eigenvalues set to 0.

    It uses the Newton-Schulz iteration for the matrix sign, since an eigendecomposition waits for
    the device and has no gradient at equal eigenvalues. Eigenvalues below 1e-4 of the largest are
    partly kept, but the result is always semidefinite.
    """
    size = matrix.shape[-1]
    if size == 1:
        return matrix.relu()
    eye = gaussian.identity(size, matrix)
    sign = matrix * (matrix.square().sum((-2, -1), keepdim=True) + 1e-60).rsqrt()
    for _ in range(_SIGN_ITERATIONS):
        change = matmul(sign, eye - matmul(sign, sign)) / 2
        sign = sign + change
        if not sign.requires_grad and surely_none(change.abs() > 1e-14):
            break
    projector = (eye + sign) / 2
    return gaussian.symmetric(matmul(matmul(projector, matmul(sign, matrix)), projector))


def halvings(like: Tensor) -> Tensor:
    """The shares of a step that are tried, `[M, 1]`: 1, ½, ... and 0."""
    exponents = torch.arange(_HALVINGS + 1, device=like.device)
    return torch.where(exponents < _HALVINGS, 0.5 ** exponents.to(like.dtype), 0.0)[:, None]


def step_length(costs: Tensor, lengths: Tensor) -> Tensor:
    """The longest of `halvings`, `[B, 1, 1]`, that gains nearly as much as the best of them."""
    gains = (costs[:, -1:] - costs).nan_to_num(-torch.inf)
    bar = torch.add(0.9 * gains.amax(1, keepdim=True), 1 + costs[:, -1:].abs(), alpha=-1e-6)
    return (lengths * (gains >= bar)[..., None]).amax(1, keepdim=True)


def update(terms: Callable[[Tensor], Tensor], z: Tensor, iterations: int, widen: bool) -> Laplace:
    """Newton steps from `z` `[B, 1, D]` on the log-posterior Σ terms(z) - |z|² / 2.

    `terms` gives the two parts of the log-likelihood, `[B, N, 2]`. Each adds the positive part of
    its curvature to the precision. With `widen`, what is left of their sum adds to the covariance.
    A step is halved until it gains nearly as much as the best of its halvings.
    """
    size = z.shape[-1]
    eye = gaussian.identity(size, z)
    which = gaussian.identity(2, z).repeat_interleave(size, dim=0)
    lengths = halvings(z)
    for _ in range(iterations):
        slopes, hessians = derivatives.gradient_and_hessian(
            lambda points: (terms(points) * which).sum(-1), z.expand(-1, 2, -1)
        )
        curvature = positive_part(-hessians).sum(1, keepdim=True)
        inverse, half_log_det = gaussian.inverse_cholesky(eye + curvature)
        cov = matmul(inverse.mT, inverse)
        step = gaussian.transform(cov, slopes.sum(1, keepdim=True) - z)
        # Without a graph, a candidate that overflows cannot put NaN into the gradient.
        with torch.no_grad():
            trials = z + lengths * step
            length = step_length(trials.square().sum(-1) / 2 - terms(trials).sum(-1), lengths)
        z = z + length * step
    root = inverse.mT
    if widen:
        root = gaussian.cholesky(
            cov + matmul(matmul(cov, curvature + hessians.sum(1, keepdim=True)), cov)
        )
    return Laplace(z, root, (terms(z).sum(-1) - z.square().sum(-1) / 2 - half_log_det)[:, 0])
