"""Probabilities as logarithms. A probability of zero is -inf, and never gives a NaN gradient."""

import math

import torch
from torch import Tensor

# Stands in for log 0 where it must be multiplied by zero or subtracted from itself.
LOG_ZERO = -1e30
_FEW_STATES = 16


def log(x: Tensor) -> Tensor:
    """The logarithm, with a gradient of 0 at 0."""
    zero = x == 0
    return torch.where(zero, -math.inf, torch.where(zero, 1.0, x).log())


def exp(x: Tensor) -> Tensor:
    """The exponential, with 0 in place of denormal results, which are very slow on a CPU."""
    floor = math.log(torch.finfo(x.dtype).tiny) + 7
    return torch.where(x < floor, 0.0, x.clamp_min(floor).exp())


def _peak(x: Tensor, dim: int) -> Tensor:
    """The maximum as a constant, finite even where every entry is -inf."""
    return x.detach().amax(dim, keepdim=True).clamp_min(torch.finfo(x.dtype).min)


def logsumexp(x: Tensor, dim: int = -1) -> Tensor:
    peak = _peak(x, dim)
    return log(exp(x - peak).sum(dim)) + peak.squeeze(dim)


def normalise(log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """Log-weights that sum to 1 along the last axis, and the log of their former sum.

    A row of zero weights stays as it is, with a log-sum of -inf.
    """
    peak = _peak(log_weights, -1)
    shifted = log_weights - peak
    log_sum = log(exp(shifted).sum(-1, keepdim=True))
    return shifted - log_sum.clamp_min(0), (log_sum + peak).squeeze(-1)


def reweight(log_weights: Tensor, evidence: Tensor) -> tuple[Tensor, Tensor]:
    """Bayes' rule: the new log-weights, and the log of the weighted mean of the evidence."""
    # Taking the peak off first keeps a large common term from rounding the weights away.
    peak = _peak(evidence, -1)
    log_weights, log_sum = normalise(log_weights + (evidence - peak))
    return log_weights, log_sum + peak.squeeze(-1)


def effective_sample_size(log_weights: Tensor) -> Tensor:
    """1 / Σw² for normalised log-weights `[..., N]`."""
    return 1 / exp(2 * log_weights).sum(-1)


def propagate(log_probs: Tensor, transition: Tensor) -> Tensor:
    """log(p T) for log p `[B, K]` and T `[B or 1, K, K]`.

    Up to 16 states the sum is taken in logs, and no state is too unlikely to recover. Beyond,
    it is a float64 matrix product, where a state 700 nats below the likeliest counts as 0.
    """
    if log_probs.shape[-1] <= _FEW_STATES:
        return logsumexp(log_probs[:, :, None] + log(transition), dim=1)
    probs, matrix = exp(log_probs.double()), transition.double()
    moved = probs @ matrix[0] if matrix.shape[0] == 1 else (probs[:, None] @ matrix)[:, 0]
    return log(moved).to(log_probs.dtype)


def score(log_prob: Tensor) -> Tensor:
    """Zero, with the gradient of `log_prob`: the score-function term of a discrete draw."""
    finite = log_prob.clamp_min(LOG_ZERO)
    return finite - finite.detach()
