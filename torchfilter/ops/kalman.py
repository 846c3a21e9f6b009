"""Kalman's update of a covariance, and the smoother's, in the layouts of `ops.gaussian`.

The Kalman, extended, assumed-density, Beneš and switching filters, the optimal proposal and the
parallel scan all call `update`. Every covariance here is a sum of terms M P M', never a difference.

The update has three more forms, each for a belief that is not one dense covariance:

- `filters.kalman.diffuse.split` takes one channel at a time into a prior whose wide or infinite
  part is kept apart. Here, rounding errors are as large as the largest entry of P.
- `filters.kalman.sweeps.lanes` has the batch as its last axis and works in place, so thousands of
  small filters with missing values need no factorisation. It has no gradient.
- `filters.ensemble` has P as a cloud of particles, and never forms it.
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
    noise = gaussian.dense(noise, size)
    offset = offset.expand(-1, -1, size)
    for move in moves[1:]:
        noise = predict_covariance(noise, move.matrix, gaussian.dense(move.cov, size))
        matrix = move.matrix @ matrix
        offset = move.expected(offset)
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
        if observed is None:
            observed = cov.new_ones(1, 1, channels, dtype=torch.bool)
        return _update_by_information(cov, matrix, noise, innovation, observed)
    noise = gaussian.dense(noise, channels)
    if observed is not None:  # A missing channel becomes unit noise that sees nothing.
        both_observed = observed[..., None] & observed[..., None, :]
        matrix = matrix * observed[..., None]
        noise = torch.where(both_observed, noise, gaussian.identity(channels, cov))

    whitener, white_gain, half_log_det = innovation_factors(cov, matrix, noise)
    gain = matmul(white_gain.mT, whitener)  # K
    kept = gaussian.identity(size, cov) - matmul(gain, matrix)  # I - K H
    posterior_cov = predict_covariance(cov, kept, matmul(matmul(gain, noise), gain.mT))

    deviance = transform(whitener, innovation).square() + gaussian.LOG_2PI
    if observed is not None:
        deviance = deviance * observed
    log_likelihood = deviance.sum(-1) / -2 - half_log_det
    return Update(transform(gain, innovation), posterior_cov, log_likelihood)


def innovation_factors(cov: Tensor, matrix: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """W with W'W = S⁻¹; W H P, which takes whitened innovations to moves; and ½ log det S."""
    cross_cov = matmul(matrix, cov)  # H P
    whitener, half_log_det = gaussian.inverse_cholesky(matmul(cross_cov, matrix.mT) + noise)
    return whitener, matmul(whitener, cross_cov), half_log_det


def _update_by_information(
    cov: Tensor, matrix: Tensor, noise: Tensor, innovation: Tensor, observed: Tensor
) -> Update:
    """With more channels than states, it is cheaper to add J = H' R⁻¹ H to the precision."""
    whitener, constant = gaussian.whitener(noise, observed)
    if gaussian.is_diagonal(whitener):
        h = whitener[..., None] * matrix
    else:
        h = matmul(whitener, matrix)
    error = transform(whitener, innovation)
    found = absorb(cov, h)
    shift = transform(found.gain, error)
    # e' S⁻¹ e is the least of |e - h x|² + x' P⁻¹ x, which a small error in x hardly changes.
    misfit = (error - transform(h, shift)).square().sum(-1)
    prior_distance = (transform(found.pull, error) * shift).sum(-1)
    log_likelihood = constant - found.half_log_det - (misfit + prior_distance) / 2
    return Update(shift, found.cov, log_likelihood)


def absorb(cov: Tensor, h: Tensor) -> Absorbed:
    """Condition P on h x + N(0, I), by solving with I + J P for J = h' h."""
    eye = gaussian.identity(cov.shape[-1], cov)
    information = h.mT @ h
    factors, pivots, _ = torch.linalg.lu_factor_ex(eye + matmul(information, cov))
    half_log_det = factors.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1) / 2
    pull = torch.linalg.lu_solve(factors, pivots, h.mT.expand(*factors.shape[:-1], -1))
    gain = matmul(cov, pull)
    kept = eye - matmul(gain, h)
    posterior_cov = predict_covariance(cov, kept, gaussian.gram(gain))
    return Absorbed(gain, pull, kept, posterior_cov, half_log_det)


def look_back(cov: Tensor, matrix: Tensor, noise: Tensor, later: Tensor) -> tuple[Tensor, Tensor]:
    """G and C such that x ~ N(m, P), given x' = A x + N(0, Q), is N(m + G (x' - A m), C).

    G = P A' (A P A' + Q)⁻¹ and C = (I - G A) P (I - G A)' + G Q G', for full matrices. `later`
    `[B, 1, D]` are the variances of x' that G will carry back; see `resolvable`.
    """
    cross = matmul(cov, matrix.mT)
    floor = resolvable(later, noise)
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
