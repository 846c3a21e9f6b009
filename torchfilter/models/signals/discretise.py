"""Exact transitions of linear SDEs and continuous-time chains over a time step.

Both take a Taylor series over a short fraction of the step and double it. Unlike
`torch.linalg.matrix_exp`, that reads no value on an accelerator and cannot overflow on a stiff,
stable system.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchfilter.ops import gaussian
from torchfilter.ops.gaussian import matmul
from torchfilter.ops.rows import surely_none

_TERMS = 12
_MOST_DOUBLINGS = 28


def _halvings(matrix: Tensor) -> Tensor:
    """How often to halve `matrix` to bring its norm under 1/4; NaN above a norm of 6e7."""
    size = matrix.detach().abs()
    norm = torch.maximum(size.sum(-1, keepdim=True), size.sum(-2, keepdim=True))
    count = torch.log2(4 * norm.amax((-2, -1), keepdim=True)).ceil().clamp_min(0)
    return torch.where(count > _MOST_DOUBLINGS, math.nan, count)


def _doublings(halvings: Tensor) -> Iterator[Tensor]:
    """For each round of doubling, the mask of the matrices that still need it."""
    for done in range(_MOST_DOUBLINGS):
        needed = halvings > done
        if surely_none(needed):
            return
        yield needed


def _taylor(matrix: Tensor) -> Tensor:
    eye = gaussian.identity(matrix.shape[-1], matrix)
    result = eye + matrix / _TERMS
    for k in range(_TERMS - 1, 0, -1):
        result = eye + matmul(matrix, result) / k
    return result


def chain_transition(rates: Tensor, dt: Tensor) -> Tensor:
    """exp(Q dt), where Q has the off-diagonal entries of `rates` and rows that sum to 0."""
    eye = gaussian.identity(rates.shape[-1], rates)
    flow = rates.double() * dt.double() * (1 - eye)
    leaving = flow.sum(-1, keepdim=True)
    # Adding a multiple of I only scales the result, and leaves no negative term to cancel.
    shifted = flow + eye * (leaving.detach().amax(-2, keepdim=True) - leaving)
    halvings = _halvings(shifted)
    result = _taylor(shifted * torch.exp2(-halvings))
    result = result / result.sum(-1, keepdim=True)
    for needed in _doublings(halvings):
        result = torch.where(needed, matmul(result, result), result)
    return result.to(rates.dtype)


def linear_sde(
    matrix: Tensor, cov: Tensor, offset: Tensor, dt: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """F, Q and c with x(dt) = F x(0) + c + N(0, Q), for dx = (matrix x + offset) dt + noise.

    `matrix` and `cov` are `[..., D, D]`, `offset` is `[..., D, 1]`, and `dt` is `[..., 1, 1]`.
    """
    dtype = matrix.dtype
    halvings = _halvings(matrix * dt).double()
    h = dt.double() * torch.exp2(-halvings)
    a = matrix.double() * h
    source = gaussian.symmetric(cov.double()) * h
    push = offset.double() * h
    move = _taylor(a)
    noise = source
    shift = push
    for k in range(_TERMS + 2, 1, -1):
        spread = matmul(a, noise) / k
        noise = source + spread + spread.mT
        shift = push + matmul(a, shift) / k
    for needed in _doublings(halvings):
        noise = torch.where(needed, noise + matmul(matmul(move, noise), move.mT), noise)
        shift = torch.where(needed, shift + matmul(move, shift), shift)
        move = torch.where(needed, matmul(move, move), move)
    return move.to(dtype), noise.to(dtype), shift.to(dtype)
