"""Linear algebra on an ensemble, done in whichever space is smaller.

`deviation` `[B, N, D]` and `values` `[B, N, L]` are the members and their whitened predictions of
the data, less their means. Covariances divide by N, and S = I + cov(values). With N < L no L × L
matrix is formed, and with N well below D and L no D × L one. Solves are in float64, since with
precise observations cov(values) swamps I in float32; an accelerator has `square_root`.
"""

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


def _gram(values: Tensor) -> tuple[Tensor, Tensor, bool]:
    """A = values / √N, then I + A'A or I + AA', and whether it is the former."""
    members, channels = values.shape[-2:]
    narrow = channels <= members

    def product(x: Tensor) -> Tensor:
        return (x.mT @ x if narrow else x @ x.mT).double() / members

    if values.dtype == torch.float64 or min(members, channels) < _LARGE:
        gram = product(values.double())
    else:
        gram = product(values)
        swamps = gram.diagonal(dim1=-2, dim2=-1).sum(-1) > _MILD
        gram = mend_rows(swamps, lambda x: product(x.double()), gram, values)
    a = values.double() * members**-0.5
    return a, gram + gaussian.identity(gram.shape[-1], a), narrow


def solve(values: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
    """S⁻¹e for each row e of `errors` `[B, M, L]`, and half of log det S, `[B]`."""
    a, gram, narrow = _gram(values)
    inverse, half_log_det = gaussian.inverse_cholesky(gram)
    precision, e = matmul(inverse.mT, inverse), errors.double()
    solved = matmul(e, precision) if narrow else e - (e @ a.mT) @ precision @ a
    return solved.to(errors.dtype), half_log_det.to(errors.dtype)


def apply_covariance(deviation: Tensor, values: Tensor, errors: Tensor) -> Tensor:
    """cov(x, h) e for each row e of `errors` `[B, M, L]`, as `[B, M, D]`."""
    members, size = deviation.shape[-2:]
    channels = values.shape[-1]
    if 2 * size * channels <= members * (size + channels):
        return matmul(errors, values.mT @ deviation / members)
    return (errors @ values.mT / members) @ deviation


def kalman_shift(deviation: Tensor, values: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
    """cov(x, h) S⁻¹ e for each row e of `errors`; and -2 log N(e; 0, S) - L log 2π of the first."""
    if square_root.serves(values):
        return square_root.kalman_shift(deviation, values, errors)
    a, gram, narrow = _gram(values)
    inverse, half_log_det = gaussian.inverse_cholesky(gram)
    e, x = errors.double(), deviation.double() / a.shape[1] ** 0.5
    if narrow:
        white = matmul(e, inverse.mT)
        shift, distance = (
            apply_covariance(x, matmul(a, inverse.mT), white) * a.shape[1],
            white[:, 0].square().sum(-1),
        )
    else:
        white, distance = _whiten_wide(a, inverse, e)
        shift = white @ inverse @ x
    return shift.to(errors.dtype), (distance + 2 * half_log_det).to(errors.dtype)


def half_shift(deviation: Tensor, values: Tensor, surprise: Tensor) -> tuple[Tensor, Tensor]:
    """`kalman_shift` for the errors `surprise - values / 2`; and the misfit of `surprise`."""
    if square_root.serves(values):
        return square_root.kalman_shift(deviation, values, surprise, own=True)
    members, channels = values.shape[-2:]
    if channels <= members:
        moves, misfit = kalman_shift(deviation, values, torch.cat([surprise, -values / 2], dim=1))
        return moves[:, :1] + moves[:, 1:], misfit
    # With G = I + AA', the members' own part is (G⁻¹ - I) / 2. No entry of that exceeds 1, so it
    # can be applied in the members' dtype.
    a, gram, _ = _gram(values)
    inverse, half_log_det = gaussian.inverse_cholesky(gram)
    white, distance = _whiten_wide(a, inverse, surprise.double())
    common, inverse = (matmul(white, inverse) / members**0.5).to(values), inverse.to(values)
    mixing = common + (inverse.mT @ inverse - gaussian.identity(members, values)) / 2
    return mixing @ deviation, (distance + 2 * half_log_det).to(values)


def _whiten_wide(a: Tensor, inverse: Tensor, e: Tensor) -> tuple[Tensor, Tensor]:
    """The errors in the members' space, and e'S⁻¹e for the first."""
    white, length = matmul(matmul(e, a.mT), inverse.mT), e[:, 0].square().sum(-1)
    return white, torch.where(length.isinf(), torch.inf, length - white[:, 0].square().sum(-1))


def inverse_root(matrix: Tensor) -> Tensor:
    """The symmetric M^-½ of a matrix with eigenvalues of at least 1, by Newton-Schulz.

    An eigendecomposition would wait for the device, and has no gradient at equal eigenvalues.
    """
    if matrix.shape[-1] == 1:
        return matrix.rsqrt()
    eye = gaussian.identity(matrix.shape[-1], matrix)
    scale = matrix.detach().abs().sum(-1, keepdim=True).amax(-2, keepdim=True)
    root, inverse, converged = matrix / scale, eye, False
    for _ in range(_ROOT_ITERATIONS):
        change = (eye - matmul(inverse, root)) / 2
        root, inverse = root + matmul(root, change), inverse + matmul(change, inverse)
        if converged:  # One step after the value has settled, so has its derivative.
            break
        converged = surely_none(change.abs() > 1e-8)
    return inverse * scale.rsqrt()


def contraction(deviation: Tensor, values: Tensor) -> Tensor:
    """The least change to `deviation` that gives it the covariance of the Kalman update."""
    a, gram, narrow = _gram(values)
    x, root = deviation.double(), inverse_root(gram)
    if not narrow:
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
