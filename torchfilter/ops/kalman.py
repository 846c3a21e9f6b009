"""The Kalman update, in the layouts of `ops.gaussian`."""

import torch
from torch import Tensor

from torchfilter.ops import gaussian
from torchfilter.ops.gaussian import matmul, transform


def predict_covariance(cov: Tensor, matrix: Tensor, noise: Tensor) -> Tensor:
    """A P A' + Q, for full matrices."""
    moved = matmul(matmul(matrix, cov), matrix.mT)
    return gaussian.symmetric(moved + noise)


def compose(moves: list[tuple[Tensor, Tensor, Tensor]]) -> tuple[Tensor, Tensor, Tensor]:
    """The matrix, full covariance and offset of several linear steps in a row."""
    matrix, noise, offset = moves[0]
    size = matrix.shape[-1]
    noise, offset = gaussian.dense(noise, size), offset.expand(-1, -1, size)
    for a, q, c in moves[1:]:
        noise = predict_covariance(noise, a, gaussian.dense(q, size))
        matrix, offset = a @ matrix, transform(a, offset) + c
    return matrix, noise, offset


def absorb(cov: Tensor, information: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """(I + P J)⁻¹, the posterior covariance in Joseph's form, and ½ log |I + P J|."""
    eye = gaussian.identity(cov.shape[-1], cov)
    factors, pivots, _ = torch.linalg.lu_factor_ex(eye + matmul(cov, information))
    half_log_det = factors.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1) / 2
    kept = torch.linalg.lu_solve(factors, pivots, eye.expand_as(factors))
    posterior = matmul(kept, cov)
    added = matmul(matmul(posterior, information), posterior.mT)
    return kept, predict_covariance(cov, kept, added), half_log_det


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
    if channels <= size:
        projected = matmul(h, cov)
        spread = matmul(projected, h.mT) + gaussian.identity(channels, cov)
        inverse, half_log_det = gaussian.inverse_cholesky(spread)
        gain = matmul(matmul(inverse, projected).mT, inverse)
        shift = transform(gain, error)
        distance = transform(inverse, error).square().sum(-1)
        kept = gaussian.identity(size, cov) - matmul(gain, h)
        cov = predict_covariance(cov, kept, matmul(gain, gain.mT))
    else:
        _, cov, half_log_det = absorb(cov, h.mT @ h)
        shift = transform(cov, transform(h.mT, error))
        distance = (error * (error - transform(h, shift))).sum(-1)
    return shift, cov, constant - half_log_det - distance / 2
