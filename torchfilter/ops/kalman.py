"""The Kalman update, in the layouts of `ops.gaussian`."""

import torch
from torch import Tensor

from torchfilter.ops import gaussian
from torchfilter.ops.gaussian import matmul, transform


def predict_covariance(cov: Tensor, matrix: Tensor, noise: Tensor) -> Tensor:
    """A P A' + Q."""
    moved = matmul(matmul(matrix, cov), matrix.mT)
    return gaussian.symmetric(moved + gaussian.dense(noise, cov.shape[-1]))


def update(
    cov: Tensor, matrix: Tensor, noise: Tensor, innovation: Tensor, observed: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Condition N(m, cov) on y = matrix x + N(0, noise), given the innovations y - matrix m.

    Returns the shift of each mean `[B, N, D]`, the new covariance in Joseph's form, and the
    log-likelihoods `[B, N]`. It solves in the smaller of the state and observation spaces.
    """
    white, constant = gaussian.whitener(noise, observed)
    h = white[..., None] * matrix if gaussian.is_diagonal(white) else matmul(white, matrix)
    error = transform(white, innovation)
    channels, size = h.shape[-2:]
    eye = gaussian.identity(size, cov)
    if channels <= size:
        projected = matmul(h, cov)
        spread = matmul(projected, h.mT) + gaussian.identity(channels, cov)
        inverse, half_log_det = gaussian.inverse_cholesky(spread)
        gain = matmul(matmul(inverse, projected).mT, inverse)
        shift = transform(gain, error)
        distance = transform(inverse, error).square().sum(-1)
        kept, added = eye - matmul(gain, h), matmul(gain, gain.mT)
    else:
        information = h.mT @ h
        factors, pivots, _ = torch.linalg.lu_factor_ex(eye + matmul(cov, information))
        half_log_det = factors.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1) / 2
        kept = torch.linalg.lu_solve(factors, pivots, eye.expand_as(factors))
        posterior = matmul(kept, cov)
        shift = transform(posterior, transform(h.mT, error))
        distance = (error * (error - transform(h, shift))).sum(-1)
        added = matmul(matmul(posterior, information), posterior.mT)
    return shift, predict_covariance(cov, kept, added), constant - half_log_det - distance / 2
