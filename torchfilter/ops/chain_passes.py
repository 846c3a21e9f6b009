"""The forward and backward recursions of a Markov chain, in probabilities and not their logs.

They are exact when no entry of the transition matrix is below `floor(dtype)`: every state then has
a predicted probability of at least that, and whatever underflows is negligible beside it.
Tensors have time first.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchfilter.ops import logspace


def floor(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).tiny ** 0.25


def log_least(like: Tensor) -> float:
    """The log of a probability that is negligible, and yet makes no product denormal (slow)."""
    return 3 * math.log(floor(like.dtype))


def likelihoods(log_likelihoods: Tensor) -> tuple[Tensor, Tensor]:
    """Likelihoods `[..., K]` with a peak of 1, and the log of their true peak."""
    peak = log_likelihoods.detach().amax(-1, keepdim=True)
    least = log_least(peak)
    shifted = log_likelihoods.contiguous() - peak
    if shifted.requires_grad:
        return logspace.at_least(shifted, least).exp(), peak[..., 0]
    return shifted.clamp_min_(least).exp_(), peak[..., 0]


class _Forward(torch.autograd.Function):
    """Autograd would form a K × K gradient at each step; here it is one product for all steps."""

    @staticmethod
    def forward(ctx: Any, start: Tensor, transition: Tensor, evidence: Tensor) -> Any:
        probs, sums = torch.empty_like(evidence), torch.empty_like(evidence[..., :1])
        last = start
        with torch.inference_mode():
            for now, total, likelihood in zip(probs, sums, evidence, strict=True):
                torch.mm(last, transition, out=now).mul_(likelihood)
                last = now.div_(torch.sum(now, -1, True, out=total))
        ctx.save_for_backward(start, transition, evidence, probs, sums)
        return probs, sums

    @staticmethod
    def backward(ctx: Any, by_probs: Tensor, by_sums: Tensor) -> Any:
        start, transition, evidence, probs, sums = ctx.saved_tensors
        before, reverse = torch.cat([start[None], probs[:-1]]), transition.T.contiguous()
        columns = by_probs, by_sums * sums, probs, evidence / sums
        carried, centred = torch.zeros_like(start), []
        for given, level, now, scaled in reversed(list(zip(*columns, strict=True))):
            total = carried + given
            centred.append(total + (level - (total * now).sum(-1, keepdim=True)))
            carried = (centred[-1] * scaled) @ reverse
        by_joint = torch.stack(centred[::-1]) / sums
        by_transition = None
        if ctx.needs_input_grad[1]:
            by_transition = before.flatten(0, 1).T @ (by_joint * evidence).flatten(0, 1)
        return carried, by_transition, by_joint * (before @ transition)


def forward(start: Tensor, transition: Tensor, evidence: Tensor) -> tuple[Tensor, Tensor]:
    """The filtered probabilities `[T, B, K]`, and the sums `[T, B, 1]` that normalised them."""
    return _Forward.apply(start, transition, evidence.contiguous())


def backward(filtered: Tensor, transition: Tensor) -> Tensor:
    """p(x | all) / p(x | so far), `[T, B, K]`."""
    ratios = filtered[1:] / (filtered[:-1] @ transition)
    reverse = transition.T.contiguous()
    later = [torch.ones_like(filtered[-1])]
    for ratio in ratios.unbind()[::-1]:
        later.append(torch.mm(ratio * later[-1], reverse))
    return torch.stack(later[::-1])
