"""The Kalman filter's means for many rows that share their covariances, a block of steps at a time.

A block's means and innovations are linear in the mean before it and in its data. The matrix of that
map costs as much as filtering a few dozen rows, and then serves all rows in one product.
Vectors are rows, so matrices act from the right. There is no gradient.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.ops import gaussian, kalman, memory

STEPS = 16


class System(NamedTuple):
    """x' = x matrix' + offset + noise, and y white + bias = x' h' + unit noise."""

    matrix: Tensor
    offset: Tensor
    h: Tensor
    white: Tensor
    bias: Tensor


def maps(system: System, priors: Tensor) -> Tensor:
    """For each block, the matrix from (mean, data, 1) to its means and whitened innovations.

    `priors` `[n, D, D]` are the predicted covariances. The last stands for all later steps, and so
    does the last matrix for all later blocks.
    """
    channels, size = system.h.shape
    h = system.h
    count = math.ceil((len(priors) - 1) / STEPS) + 1
    index = torch.arange(count * STEPS, device=h.device).clamp_max(len(priors) - 1)
    covs = priors[index].unflatten(0, (count, STEPS)).transpose(0, 1)
    whiteners, white_gains, _ = kalman.innovation_factors(covs, h, gaussian.identity(channels, h))
    inputs = gaussian.identity(size + STEPS * channels + 1, h)
    data = inputs[:, size:-1].unflatten(1, (STEPS, channels)) @ system.white
    data[-1] = system.bias
    mean = inputs[:, :size].expand(count, -1, -1)
    offset = inputs[:, -1:] * system.offset
    means = []
    innovations = []
    for z, white, gain in zip(data.unbind(1), whiteners.mT, white_gains, strict=True):
        mean = mean @ system.matrix.T + offset
        innovations.append((z - mean @ h.T) @ white)
        mean = torch.baddbmm(mean, innovations[-1], gain)
        means.append(mean)
    return torch.cat([*means, torch.stack(innovations, dim=-1).flatten(-2)], dim=-1)


def apply(
    matrices: Tensor, mean: Tensor, y: Tensor, dtype: torch.dtype
) -> tuple[Tensor, Tensor, Tensor]:
    """The means `[B, T, D]` in `dtype`, the squared innovations `[B, T]`, and the last mean."""
    batch, steps, channels = y.shape
    size = mean.shape[-1]
    means = memory.empty((batch, steps, size), dtype, y)
    distance = mean.new_empty(batch, steps)
    given = mean.new_ones(batch, matrices.shape[1])
    found = mean.new_empty(batch, matrices.shape[2])
    before = given[:, :size]
    data = given[:, size:-1].unflatten(1, (STEPS, channels))
    block = found[:, : STEPS * size].unflatten(1, (STEPS, size))
    innovations = found[:, STEPS * size :].unflatten(1, (channels, STEPS))
    each = matrices.unbind()
    last = block[:, -1]
    before.copy_(mean)
    columns = (x.split(STEPS, dim=1) for x in (y, means, distance))
    for k, (observed, out, squares) in enumerate(zip(*columns, strict=True)):
        count = observed.shape[1]
        if count < STEPS:  # What the last block leaves unfilled comes later.
            data = data[:, :count]
            block = block[:, :count]
            innovations = innovations[..., :count]
        data.copy_(observed)
        torch.mm(given, each[min(k, len(each) - 1)], out=found)
        out.copy_(block)
        torch.square(innovations[:, 0], out=squares)
        for channel in innovations.unbind(1)[1:]:
            squares.addcmul_(channel, channel)
        before.copy_(last)
    return means, distance, block[:, -1].clone()
