"""Linear algebra on an ensemble, done in whichever space is smaller."""

from torch import Tensor

from torchfilter.ops import gaussian
from torchfilter.ops.gaussian import matmul


def solve(deviation: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
    """S⁻¹e for each row e of `errors` `[B, M, L]`, and half of log det S, `[B]`.

    S = I + A'A, where A is `deviation` `[B, N, L]`. With N < L no L × L matrix is formed. The
    solve is in float64, since with precise observations A'A swamps I in float32.
    """
    members, channels = deviation.shape[-2:]
    a, e = deviation.double(), errors.double()
    gram = a.mT @ a if channels <= members else a @ a.mT
    inverse, half_log_det = gaussian.inverse_cholesky(gram + gaussian.identity(gram.shape[-1], a))
    precision = matmul(inverse.mT, inverse)
    solved = matmul(e, precision) if channels <= members else e - (e @ a.mT) @ precision @ a
    return solved.to(errors.dtype), half_log_det.to(errors.dtype)


def apply_covariance(deviation: Tensor, values: Tensor, errors: Tensor) -> Tensor:
    """cov(x, h) e for each row e of `errors` `[B, M, L]`, as `[B, M, D]`.

    `deviation` `[B, N, D]` and `values` `[B, N, L]` are x and h less their means.
    """
    members, size = deviation.shape[-2:]
    channels = values.shape[-1]
    if 2 * size * channels <= members * (size + channels):
        return matmul(errors, values.mT @ deviation / members)
    return (errors @ values.mT / members) @ deviation
