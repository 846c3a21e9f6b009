"""Probabilities as logarithms. A probability of zero is -inf, and never gives a NaN gradient."""

import math
from typing import Any

import torch
from torch import Tensor

from torchfilter.ops.rows import may_overwrite, on_accelerator

# Stands in for log 0 where it must be multiplied by zero or subtracted from itself.
LOG_ZERO = -1e30
FEW_STATES = 16
_BANDS, _BAND, _SCALE = 11, 64.0, 2.0**100  # See `_propagate_in_bands`.


def log(x: Tensor) -> Tensor:
    """The logarithm, with a gradient of 0 at 0."""
    zero = x == 0
    return torch.where(zero, -math.inf, torch.where(zero, 1.0, x).log())


def at_least(x: Tensor, floor: float) -> Tensor:
    """`x.clamp_min(floor)`, whose backward pass is several times slower on a CPU."""
    return torch.threshold(x, floor, floor)


def exp_(x: Tensor) -> Tensor:
    """`x.exp_()`, through the power of two, which torch takes up to four times as fast on a CPU."""
    if torch.compiler.is_compiling():
        return x.exp()
    return x.mul_(1 / math.log(2)).exp2_()


def _floored_exp(x: Tensor) -> Tensor:
    """The exponential, kept above the denormal numbers, which are very slow on a CPU."""
    return exp_(at_least(x, math.log(torch.finfo(x.dtype).tiny) + 7))


def exp(x: Tensor) -> Tensor:
    """The exponential, with exactly 0 for results near or below the smallest normal number."""
    cut = torch.threshold_ if may_overwrite() else torch.threshold
    return cut(_floored_exp(x), 2048 * torch.finfo(x.dtype).tiny, 0.0)


def _shift(x: Tensor, dim: int) -> tuple[Tensor, Tensor, Tensor]:
    """x less its peak, the log-sum-exp of that, and the peak, which alone may be -inf."""
    peak = x.detach().amax(dim, keepdim=True)
    shifted = x - peak.clamp_min(torch.finfo(x.dtype).min)
    return shifted, _floored_exp(shifted).sum(dim, keepdim=True).log(), peak


def logsumexp(x: Tensor, dim: int = -1) -> Tensor:
    _, log_sum, peak = _shift(x, dim)
    return (log_sum + peak).squeeze(dim)


def add(a: Tensor, b: Tensor) -> Tensor:
    """`torch.logaddexp`, whose own second derivative is NaN where `a` and `b` are far apart."""
    return b - torch.nn.functional.logsigmoid(b - a)


def normalise(log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """Log-weights that sum to 1 along the last axis, and the log of their former sum.

    A row of zero weights stays as it is, with a log-sum of -inf.
    """
    shifted, log_sum, peak = _shift(log_weights, -1)
    if may_overwrite():
        normalised = shifted.sub_(log_sum)
    else:
        normalised = shifted - log_sum
    return normalised, (log_sum + peak).squeeze(-1)


def _norm(log_weights: Tensor) -> Tensor:
    least = math.log(torch.finfo(log_weights.dtype).tiny) / 2 + 4  # No square is denormal.
    return torch.linalg.vector_norm(exp_(at_least(log_weights, least)), dim=-1)


def effective_sample_size(log_weights: Tensor) -> Tensor:
    """1 / Σw² for normalised log-weights `[..., N]`."""
    return _norm(log_weights) ** -2


def is_thin(log_weights: Tensor, size: float) -> Tensor:
    """Whether the effective sample size is below `size`."""
    return _norm(log_weights.detach()) > size**-0.5


def propagate(log_probs: Tensor, transition: Tensor) -> Tensor:
    """log(p T) for log p `[B, K]` and T `[B or 1, K, K]`.

    Up to 16 states the sum is taken in logs, and no state is too unlikely to recover. Beyond,
    it is a matrix product, where a state 700 nats below the likeliest counts as 0.
    """
    if log_probs.shape[-1] <= FEW_STATES:
        return logsumexp(log_probs[:, :, None] + log(transition), dim=1)
    if on_accelerator(log_probs) and log_probs.dtype == torch.float32:
        return _propagate_in_bands(log_probs, transition.float())
    probs = exp(log_probs.double())
    matrix = transition.double()
    if matrix.shape[0] == 1:
        moved = probs @ matrix[0]
    else:
        moved = (probs[:, None] @ matrix)[:, 0]
    return log(moved).to(log_probs.dtype)


def _propagate_in_bands(log_probs: Tensor, transition: Tensor) -> Tensor:
    """The range of float64 in float32: states of like probability make a row of the product.

    Each band is scaled to lie between 1 and 2¹⁰⁰, so that no entry of T makes a term underflow.
    """
    tops = torch.arange(_BANDS, dtype=log_probs.dtype, device=log_probs.device)[:, None] * -_BAND
    own = (log_probs.detach()[:, None] / _BAND).ceil().clamp_max(0) * _BAND == tops
    scaled = torch.where(own, log_probs[:, None] - tops, -math.inf).exp() * _SCALE
    moved = scaled @ (transition[0] if len(transition) == 1 else transition)
    # Scaling back by a power of two is exact, where taking off its logarithm would round.
    large = moved > 1
    logs = log(torch.where(large, moved / _SCALE, moved))
    return logsumexp(torch.where(large, logs, logs - math.log(_SCALE)) + tops, dim=1)


class _Zero(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        return torch.zeros_like(x)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return gradient


def score_of_chosen(log_probs: Tensor, index: Tensor) -> Tensor:
    """`score` for the entries `index` `[B, M]` of `log_probs` `[B, N]`, none of which is -inf."""
    # Told that the value is 0, the compiler leaves the look-up out of the forward pass.
    if torch.compiler.is_compiling():
        zeros = _Zero.apply(log_probs)
    else:
        zeros = score(log_probs)
    return zeros.gather(1, index)


def score(log_prob: Tensor) -> Tensor:
    """Zero, with the gradient of `log_prob`: the score-function term of a discrete draw."""
    finite = at_least(log_prob, LOG_ZERO)
    return finite - finite.detach()
