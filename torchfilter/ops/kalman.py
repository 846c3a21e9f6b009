"""The Kalman filter's and smoother's algebra on covariances, in the layouts of `ops.gaussian`.

Every covariance is a sum of terms M P M', and never a difference. Its rounding error is still that
of the largest entries of P, so a wide prior goes through `diffuse.split` instead.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.ops import gaussian
from torchfilter.ops.gaussian import matmul, transform

# Sweeps and scans serve while no step narrows a variance by more than this factor.
SHARPEST = 1e8


class Linear(NamedTuple):
    """The map from x to matrix x + offset + N(0, cov)."""

    matrix: Tensor
    cov: Tensor
    offset: Tensor

    def expected(self, x: Tensor) -> Tensor:
        return transform(self.matrix, x) + self.offset


class Update(NamedTuple):
    shift: Tensor  # [B, N, D]: the change of each mean
    cov: Tensor
    log_likelihood: Tensor  # [B, N]


class Absorbed(NamedTuple):
    gain: Tensor  # K, [..., D, L]
    pull: Tensor  # P⁻¹ K
    kept: Tensor  # I - K h
    cov: Tensor  # in Joseph's form
    half_log_det: Tensor  # ½ log |I + J P|


def predict_covariance(cov: Tensor, matrix: Tensor, noise: Tensor) -> Tensor:
    """A P A' + Q, for full matrices."""
    moved = matmul(matmul(matrix, cov), matrix.mT)
    return gaussian.symmetric(moved + noise)


def compose(moves: list[Linear]) -> Linear:
    """Several steps in a row as one, with a full covariance."""
    matrix, noise, offset = moves[0]
    size = matrix.shape[-1]
    noise, offset = gaussian.dense(noise, size), offset.expand(-1, -1, size)
    for move in moves[1:]:
        noise = predict_covariance(noise, move.matrix, gaussian.dense(move.cov, size))
        matrix, offset = move.matrix @ matrix, move.expected(offset)
    return Linear(matrix, noise, offset)


def update(
    cov: Tensor, matrix: Tensor, noise: Tensor, innovation: Tensor, observed: Tensor | None
) -> Update:
    """Condition N(m, P) on y = H x + N(0, R), given the innovations y - H m, `[B, N, L]`.

    S = H P H' + R and K = P H' S⁻¹. The mean moves by K (y - H m), and the covariance becomes
    (I - K H) P (I - K H)' + K R K', which is Joseph's form of P - K S K'. `observed` is
    `[B, 1, L]`, or None if no channel is missing.
    """
    channels, size = matrix.shape[-2:]
    if channels > size:
        observed = cov.new_ones(1, 1, channels, dtype=torch.bool) if observed is None else observed
        return _update_by_information(cov, matrix, noise, innovation, observed)
    h, r = matrix, gaussian.dense(noise, channels)
    if observed is not None:  # A missing channel becomes unit noise that sees nothing.
        both = observed[..., None] & observed[..., None, :]
        h, r = h * observed[..., None], torch.where(both, r, gaussian.identity(channels, cov))
    projected = matmul(h, cov)
    inverse, half_log_det = gaussian.inverse_cholesky(matmul(projected, h.mT) + r)
    gain = matmul(matmul(inverse, projected).mT, inverse)
    kept = gaussian.identity(size, cov) - matmul(gain, h)
    cov = predict_covariance(cov, kept, matmul(matmul(gain, r), gain.mT))
    distance = transform(inverse, innovation).square() + gaussian.LOG_2PI
    distance = distance if observed is None else distance * observed
    return Update(transform(gain, innovation), cov, distance.sum(-1) / -2 - half_log_det)


def _update_by_information(
    cov: Tensor, matrix: Tensor, noise: Tensor, innovation: Tensor, observed: Tensor
) -> Update:
    """With more channels than states, it is cheaper to add J = H' R⁻¹ H to the precision."""
    white, constant = gaussian.whitener(noise, observed)
    h = white[..., None] * matrix if gaussian.is_diagonal(white) else matmul(white, matrix)
    error = transform(white, innovation)
    found = absorb(cov, h)
    shift = transform(found.gain, error)
    # The least of |error - h x|² + x' P⁻¹ x, which a small error in x hardly changes.
    misfit = error - transform(h, shift)
    distance = misfit.square().sum(-1) + (transform(found.pull, error) * shift).sum(-1)
    return Update(shift, found.cov, torch.sub(constant - found.half_log_det, distance, alpha=0.5))


def absorb(cov: Tensor, h: Tensor) -> Absorbed:
    """Condition P on h x + N(0, I), by solving with I + J P for J = h' h."""
    eye = gaussian.identity(cov.shape[-1], cov)
    factors, pivots, _ = torch.linalg.lu_factor_ex(eye + matmul(h.mT @ h, cov))
    half_log_det = factors.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1) / 2
    pull = torch.linalg.lu_solve(factors, pivots, h.mT.expand(*factors.shape[:-1], -1))
    gain = matmul(cov, pull)
    kept = eye - matmul(gain, h)
    return Absorbed(
        gain, pull, kept, predict_covariance(cov, kept, gaussian.gram(gain)), half_log_det
    )


def look_back(cov: Tensor, matrix: Tensor, noise: Tensor, later: Tensor) -> tuple[Tensor, Tensor]:
    """G and C such that x ~ N(m, P), given x' = A x + N(0, Q), is N(m + G (x' - A m), C).

    G = P A' (A P A' + Q)⁻¹ and C = (I - G A) P (I - G A)' + G Q G', for full matrices. `later`
    `[B, 1, D]` are the variances of x' that G will carry back; see `resolvable`.
    """
    cross, floor = matmul(cov, matrix.mT), resolvable(later, noise)
    both = torch.stack(torch.broadcast_tensors(cov, matmul(matrix, cross) + noise))
    root, ahead = gaussian.root(both, torch.stack([torch.zeros_like(floor), floor]))
    gain = gaussian.regression(cross, ahead)
    kept = root - matmul(gain, matmul(matrix, root))
    return gain, predict_covariance(noise, gain, gaussian.gram(kept))


def resolvable(variances: Tensor, noise: Tensor) -> Tensor:
    """The least predicted variance that a smoother may divide by, beside these smoothed ones.

    Going back through a direction that shrinks with no noise magnifies its rounding errors. Here
    they would be as large as what is lost by taking that direction as known.
    """
    return 1e-8 * (variances + noise.diagonal(dim1=-2, dim2=-1)).detach() + 1e-100
