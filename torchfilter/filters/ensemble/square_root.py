"""Kalman's update in square-root form, which is accurate in float32.

The feedback filter takes it everywhere, and an ensemble where float64 is slow. With A the whitened
response of the data, a precise sensor makes A'A swamp the I in I + A'A. So that is never used as it
is formed. Its rough factor only serves to make the columns of [A; I] nearly orthonormal, and the
factor of what is then left is accurate: a QR factorisation by two Cholesky factors.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.ops.factors import factorise
from torchfilter.ops.gaussian import Ridge
from torchfilter.ops.rows import on_accelerator


def serves(values: Tensor) -> bool:
    return on_accelerator(values) and values.dtype == torch.float32


class Update(NamedTuple):
    shift: Tensor  # u, [B, M, d]
    factor: Tensor  # W, [B, d, d]
    misfit: Tensor  # -2 log p(e) - L log 2π of the first innovation, [B]


def update(slopes: Tensor, innovations: Tensor) -> Update:
    """Condition Z ~ N(0, I) on each of the `innovations` e `[B, M, L]` = Z A + unit noise.

    For the `slopes` A `[B, d, L]`, the posterior is N(u, W'W), with W'W = (I + A A')⁻¹ and
    u = e A'W'W. That u minimises |e - u A|² + |u|².
    """
    basis, factor, log_det = orthonormalise(slopes.mT)
    shift = innovations @ basis @ factor
    # Rounding counts in proportion to the innovation, so u is refined with what it leaves of it.
    left_over = innovations - shift @ slopes
    shift = shift + (left_over @ basis - shift @ factor.mT) @ factor
    first = shift[:, :1]
    distance = (innovations[:, :1] - first @ slopes).square().sum((1, 2)) + first.square().sum(
        (1, 2)
    )
    return Update(shift, factor, distance + log_det)


def kalman_shift(
    deviation: Tensor, values: Tensor, errors: Tensor, own: bool = False
) -> tuple[Tensor, Tensor]:
    """What `algebra.kalman_shift` gives. With `own`, half of each member's values is taken off."""
    members, channels = values.shape[-2:]
    a = values * members**-0.5
    x = deviation * members**-0.5
    if channels <= members:
        basis, whitener, log_det = orthonormalise(a)
        white = errors @ whitener.mT
        misfit = white[:, 0].square().sum(-1) + log_det
        if own:
            white = white - basis * (members**0.5 / 2)
        return white @ (basis.mT @ x), misfit
    weights, factor, misfit = update(a, errors)
    shift = weights @ x
    if own:
        shift = shift + (factor.mT @ factor @ deviation - deviation) / 2
    return shift, misfit


def orthonormalise(a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Q = A W' and W, where W'W = (I + A'A)⁻¹; and log det(I + A'A)."""
    if a.shape[-1] == 1:
        total = 1 + a.square().sum(1, keepdim=True)
        return a * total.rsqrt(), total.rsqrt(), total[:, 0, 0].log()
    ridge = Ridge.of(a.shape[-1], a)
    fixed = a.detach()
    # Any first factor gives the same result, so it needs no gradient.
    rough = factorise(ridge.added(ridge.eye + fixed.mT @ fixed), ridge.eye).inverse
    q = a @ rough.mT
    fine = factorise(torch.baddbmm(rough @ rough.mT, q.mT, q), ridge.eye).inverse
    w = fine @ rough
    return q @ fine.mT, w, -2 * w.diagonal(dim1=-2, dim2=-1).log().sum(-1)
