"""Kalman's update for an ensemble, done in whichever space is smaller.

`deviation` `[B, N, D]` and `values` `[B, N, L]` are the members and their whitened predictions of
the data, less their means. Covariances divide by N. With A = values / √N,

    S = I + A'A,   K = cov(x, h) S⁻¹,   and   A S⁻¹ = (I + A A')⁻¹ A.

So with N < L no L × L matrix is formed, and with N well below D and L no D × L one. With precise
observations A'A swamps I in float32, so these solves are in float64. That is the faster cure on a
CPU; an accelerator takes `square_root`, which needs two factorisations and no float64.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.filters.ensemble import square_root
from torchfilter.ops import gaussian
from torchfilter.ops.gaussian import matmul
from torchfilter.ops.rows import mend_rows, surely_none

# Enough for a condition number of 1e10.
_ROOT_ITERATIONS = 34
# From this size, cov(values) is multiplied out in float32 if its trace is at most `_MILD`.
_LARGE, _MILD = 32, 32.0


class _Gram(NamedTuple):
    """I + A'A if there are no more channels than members, and else I + AA'. All is float64."""

    a: Tensor
    matrix: Tensor
    by_channel: bool

    @classmethod
    def of(cls, values: Tensor) -> "_Gram":
        members, channels = values.shape[-2:]
        by_channel = channels <= members

        def product(x: Tensor) -> Tensor:
            square = x.mT @ x if by_channel else x @ x.mT
            return square.double() / members

        if values.dtype == torch.float64 or min(members, channels) < _LARGE:
            gram = product(values.double())
        else:
            gram = product(values)
            swamps = gram.diagonal(dim1=-2, dim2=-1).sum(-1) > _MILD
            gram = mend_rows(swamps, lambda x: product(x.double()), gram, values)
        a = values.double() * members**-0.5
        return cls(a, gram + gaussian.identity(gram.shape[-1], a), by_channel)


def solve(values: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
    """S⁻¹e for each row e of `errors` `[B, M, L]`, and half of log det S, `[B]`."""
    a, gram, by_channel = _Gram.of(values)
    whitener, half_log_det = gaussian.inverse_cholesky(gram)
    inverse = matmul(whitener.mT, whitener)
    e = errors.double()
    if by_channel:
        solved = matmul(e, inverse)
    else:
        solved = e - (e @ a.mT) @ inverse @ a  # Woodbury's identity.
    return solved.to(errors.dtype), half_log_det.to(errors.dtype)


def apply_covariance(deviation: Tensor, values: Tensor, errors: Tensor) -> Tensor:
    """cov(x, h) e for each row e of `errors` `[B, M, L]`, as `[B, M, D]`."""
    members, size = deviation.shape[-2:]
    channels = values.shape[-1]
    if 2 * size * channels <= members * (size + channels):
        return matmul(errors, values.mT @ deviation / members)
    return (errors @ values.mT / members) @ deviation


def kalman_shift(deviation: Tensor, values: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
    """K e for each row e of `errors`; and the first one's misfit, e'S⁻¹e + log det S."""
    if square_root.serves(values):
        return square_root.kalman_shift(deviation, values, errors)
    members = values.shape[1]
    a, gram, by_channel = _Gram.of(values)
    whitener, half_log_det = gaussian.inverse_cholesky(gram)
    e = errors.double()
    x = deviation.double() / members**0.5
    if by_channel:
        white = matmul(e, whitener.mT)
        shift = apply_covariance(x, matmul(a, whitener.mT), white) * members
        distance = white[:, 0].square().sum(-1)
    else:
        white, distance = _whiten_by_member(a, whitener, e)
        shift = white @ whitener @ x
    return shift.to(errors.dtype), (distance + 2 * half_log_det).to(errors.dtype)


def half_shift(deviation: Tensor, values: Tensor, innovation: Tensor) -> tuple[Tensor, Tensor]:
    """K (dY - ½ (h_i + h̄) dt), the constant gain's move; and the misfit of the `innovation`."""
    if square_root.serves(values):
        return square_root.kalman_shift(deviation, values, innovation, own=True)
    members, channels = values.shape[-2:]
    if channels <= members:
        moves, misfit = kalman_shift(deviation, values, torch.cat([innovation, -values / 2], dim=1))
        return moves[:, :1] + moves[:, 1:], misfit
    # With G = I + AA', the members' own part is (G⁻¹ - I) / 2. No entry of that exceeds 1, so it
    # can be applied in the members' dtype.
    a, gram, _ = _Gram.of(values)
    whitener, half_log_det = gaussian.inverse_cholesky(gram)
    white, distance = _whiten_by_member(a, whitener, innovation.double())
    common_part = (matmul(white, whitener) / members**0.5).to(values)
    whitener = whitener.to(values)
    own_part = (whitener.mT @ whitener - gaussian.identity(members, values)) / 2
    return (common_part + own_part) @ deviation, (distance + 2 * half_log_det).to(values)


def _whiten_by_member(a: Tensor, whitener: Tensor, e: Tensor) -> tuple[Tensor, Tensor]:
    """The errors in the members' space, and e'S⁻¹e for the first."""
    white = matmul(matmul(e, a.mT), whitener.mT)
    length = e[:, 0].square().sum(-1)
    explained = white[:, 0].square().sum(-1)
    return white, torch.where(length.isinf(), torch.inf, length - explained)


def inverse_root(matrix: Tensor) -> Tensor:
    """The symmetric M^-½ of a matrix with eigenvalues of at least 1, by Newton-Schulz.

    An eigendecomposition would wait for the device, and has no gradient at equal eigenvalues.
    """
    if matrix.shape[-1] == 1:
        return matrix.rsqrt()
    eye = gaussian.identity(matrix.shape[-1], matrix)
    scale = matrix.detach().abs().sum(-1, keepdim=True).amax(-2, keepdim=True)
    root = matrix / scale
    inverse = eye
    converged = False
    for _ in range(_ROOT_ITERATIONS):
        change = (eye - matmul(inverse, root)) / 2
        root = root + matmul(root, change)
        inverse = inverse + matmul(change, inverse)
        if converged:  # One step after the value has settled, so has its derivative.
            break
        converged = surely_none(change.abs() > 1e-8)
    return inverse * scale.rsqrt()


def contraction(deviation: Tensor, values: Tensor) -> Tensor:
    """The least change to `deviation` that gives it the covariance of the Kalman update."""
    a, gram, by_channel = _Gram.of(values)
    x = deviation.double()
    root = inverse_root(gram)
    if not by_channel:
        return (root @ x - x).to(deviation.dtype)
    inverse, _ = gaussian.inverse_cholesky(root + gaussian.identity(root.shape[-1], root))
    half = matmul(a, matmul(inverse, root).mT)
    return -(apply_covariance(x, half, half) * a.shape[1]).to(deviation.dtype)


def limit(shift: Tensor, deviation: Tensor, most: float = 1.0) -> Tensor:
    """Shorten each member's `shift` to at most `most` standard deviations of the ensemble."""
    size = (shift.square() * precision(deviation)).mean(-1, keepdim=True)
    return shift * (size / most**2).clamp_min(1).rsqrt()


def precision(deviation: Tensor) -> Tensor:
    """1 / variance for each axis `[B, 1, D]`, or 1 where all members agree."""
    variance = deviation.square().mean(1, keepdim=True)
    return 1 / torch.where(variance > 1e-30, variance, 1.0)
