"""The log-probability of event counts."""

import math

import torch
from torch import Tensor

from torchfilter.ops import logspace

# The eighth root of exp(16 (s - 1)) on [0, 1], fitted for the least error of its eighth power.
_ROOT = (0.180560572, -0.268933115, 0.598079247, 0.013395432, 0.351893248, 0.125004592)


def not_counts(y: Tensor) -> Tensor:
    """Which entries are neither a whole number of at least 0, nor NaN."""
    return (y < 0) | y.isinf() | (y.frac() > 0)


def log_prob(
    counts: Tensor, rate: Tensor, log_rate: Tensor, exposure: Tensor, table: bool = False
) -> Tensor:
    """Σ log Poisson(counts; rate · exposure) over the last axis, as `[B, N]`.

    `counts` and `exposure` are `[B, 1, L]`; a channel with neither adds nothing. The rates are
    `[B, N, L]`, or `[1, N, L]` if all rows share their states, which makes this a matrix product.
    `table` says that they were computed beforehand, so that there is nothing to fuse with.
    """
    log_rate = logspace.at_least(log_rate, logspace.LOG_ZERO)
    if rate.shape[0] == 1 and (table or not torch.compiler.is_compiling()):
        total = counts[:, 0] @ log_rate[0].mT - exposure[:, 0] @ rate[0].mT
    elif not torch.compiler.is_compiling():
        total = (counts @ log_rate.mT - exposure @ rate.mT)[:, 0]
    else:
        # Written as a sum, the compiler fuses it with the tuning curves.
        total = (counts * log_rate - exposure * rate).sum(-1)
    log_exposure = logspace.log(exposure).clamp_min(logspace.LOG_ZERO)
    total = total + (counts * log_exposure - torch.lgamma(counts + 1)).sum(-1)
    return torch.where(total < logspace.LOG_ZERO / 2, -math.inf, total)


def finite(log_likelihoods: Tensor) -> Tensor:
    """Of particles `[B, N, 1]`, one that cannot have fired so counts as the worst of the others."""
    possible = ~(log_likelihoods < logspace.LOG_ZERO * 1e-10)
    lowest = torch.where(possible, log_likelihoods, math.inf).amin(1, keepdim=True)
    return torch.where(possible, log_likelihoods, lowest.nan_to_num(posinf=0.0))


def decay(x: Tensor) -> Tensor:
    """exp(-x) for x ≥ 0, to within 1e-6, in a fifth of the time that compiled code takes for exp.

    That suits the rates in `log_prob`, which are summed: the small ones need no accuracy.
    """
    s = (1 - x * 0.0625).relu()
    root = s * _ROOT[0] + _ROOT[1]
    for coefficient in _ROOT[2:]:
        root = root * s + coefficient
    return root.square().square().square()


def log_kernel(counts: Tensor, mean: Tensor) -> Tensor:
    """The part of each log Poisson(counts; mean) that depends on the mean."""
    return counts * logspace.log(mean).clamp_min(logspace.LOG_ZERO) - mean
