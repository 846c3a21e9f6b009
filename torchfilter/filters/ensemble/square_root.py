"""An ensemble's Kalman update in float32, for devices on which float64 is slow.

With A = values / √N, a precise sensor makes A'A swamp the I in S = I + A'A. So S is never used
as it is formed. Its rough factor only serves to make the columns of [A; I] nearly orthonormal, and
the factor of what is then left is accurate: a QR factorisation by two Cholesky factors.
"""

import torch
from torch import Tensor

from torchfilter.ops.factors import factorise
from torchfilter.ops.gaussian import Ridge
from torchfilter.ops.rows import on_accelerator


def serves(values: Tensor) -> bool:
    return on_accelerator(values) and values.dtype == torch.float32


def kalman_shift(
    deviation: Tensor, values: Tensor, errors: Tensor, own: bool = False
) -> tuple[Tensor, Tensor]:
    """What `ensemble.kalman_shift` gives. With `own`, half of each member's values is taken off."""
    members, channels = values.shape[-2:]
    a, x = values * members**-0.5, deviation * members**-0.5
    if channels <= members:
        q, w, log_det = orthonormalise(a)
        white = errors @ w.mT
        shift = (white - q * (members**0.5 / 2) if own else white) @ (q.mT @ x)
        return shift, white[:, 0].square().sum(-1) + log_det
    q, w, log_det = orthonormalise(a.mT)
    # The weights u minimise |e - u A|² + |u|². Rounding in Q counts in proportion to what Q is
    # applied to, so they are refined with what they leave of e.
    weights = errors @ q @ w
    weights = weights + ((errors - weights @ a) @ q - weights @ w.mT) @ w
    rest = errors[:, :1] - weights[:, :1] @ a
    misfit = rest.square().sum((1, 2)) + weights[:, 0].square().sum(-1) + log_det
    if own:
        return weights @ x + (w.mT @ w @ deviation - deviation) / 2, misfit
    return weights @ x, misfit


def orthonormalise(a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Q = A W' and W, where W'W = (I + A'A)⁻¹; and log det(I + A'A)."""
    if a.shape[-1] == 1:
        total = 1 + a.square().sum(1, keepdim=True)
        return a * total.rsqrt(), total.rsqrt(), total[:, 0, 0].log()
    ridge, fixed = Ridge.of(a.shape[-1], a), a.detach()
    # Any first factor gives the same result, so it needs no gradient.
    rough = factorise(ridge.added(ridge.eye + fixed.mT @ fixed), ridge.eye).inverse
    q = a @ rough.mT
    fine = factorise(torch.baddbmm(rough @ rough.mT, q.mT, q), ridge.eye).inverse
    w = fine @ rough
    return q @ fine.mT, w, -2 * w.diagonal(dim1=-2, dim2=-1).log().sum(-1)
