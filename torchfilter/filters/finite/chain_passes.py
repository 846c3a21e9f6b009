"""The forward and backward recursions of a Markov chain, in probabilities and not their logs.

They are exact when no entry of the transition matrix is below `floor(dtype)`: every state then has
a predicted probability of at least that, and whatever underflows is negligible beside it.
Tensors have time first.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchfilter.ops import logspace, memory, rows

# A decoder takes some hundreds of steps to forget where it began.
BLOCK, _MOST_BLOCKS = 512, 16
# Two runs have met when every probability agrees to this many roundings. Their own errors
# come to a third of that.
_MEETING = 1024


def floor(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).tiny ** 0.25


def log_least(like: Tensor) -> float:
    """The log of a probability that is negligible, and yet makes no product denormal (slow)."""
    return 3 * math.log(floor(like.dtype))


def likelihoods(log_likelihoods: Tensor) -> tuple[Tensor, Tensor]:
    """Likelihoods `[..., K]` with a peak of 1, and the log of their true peak."""
    peak = log_likelihoods.detach().amax(-1, keepdim=True)
    least = log_least(peak)
    if log_likelihoods.requires_grad or torch.compiler.is_compiling():
        return logspace.at_least(log_likelihoods.contiguous() - peak, least).exp(), peak[..., 0]
    shifted = memory.empty(log_likelihoods.shape, peak.dtype, peak)
    torch.sub(log_likelihoods, peak, out=shifted)
    return logspace.exp_(shifted.clamp_min_(least)), peak[..., 0]


def _steps(last: Tensor, matrix: Tensor, evidence: Tensor, probs: Tensor, sums: Tensor) -> Tensor:
    for now, total, likelihood in zip(probs, sums, evidence, strict=True):
        torch.mm(last, matrix, out=now).mul_(likelihood)
        last = now.div_(torch.sum(now, -1, True, out=total))
    return last


def _in_blocks(start: Tensor, matrix: Tensor, count: int, *columns: Tensor) -> None:
    """Take a single row's steps as a batch of `count` blocks, for a fraction of the cost a step.

    Each starts from a guess, and then again from the end of the one before, until it meets its
    last run. Two runs never part again: a positive matrix shrinks the ratios between them.
    """
    evidence, probs, sums = (x[:, 0].unflatten(0, (count, -1)).transpose(0, 1) for x in columns)
    tolerance = _MEETING * torch.finfo(start.dtype).eps
    _steps(start.expand(count, -1), matrix, evidence, probs, sums)
    stale = torch.arange(1, count, device=start.device)
    while len(stale):
        last = probs[-1, stale - 1]
        for given, found, totals in zip(
            *[x.split(16) for x in (evidence, probs, sums)], strict=True
        ):
            before = found[-1, stale]
            given = given.index_select(1, stale)
            now = torch.empty_like(given)
            total = torch.empty_like(given[..., :1])
            last = _steps(last, matrix, given, now, total)
            found[:, stale] = now
            totals[:, stale] = total
            apart = ((last - before).abs() > tolerance * last).any(-1)
            stale = stale[apart]
            if not len(stale):
                return
            last = last[apart]
        stale = stale[stale < count - 1] + 1  # These ended elsewhere, so the next began wrongly.


def _recur(start: Tensor, matrix: Tensor, evidence: Tensor) -> tuple[Tensor, Tensor]:
    """p ← normalise(p matrix · evidence) at each step, and the sums. No gradient."""
    probs = memory.empty(evidence.shape, evidence.dtype, evidence)
    sums = torch.empty_like(evidence[..., :1])
    columns = (evidence, probs, sums)
    count = min(_MOST_BLOCKS, len(evidence) // BLOCK)
    done = 0
    with torch.inference_mode():
        if len(start) == 1 and count >= 4 and rows.on_host(start):
            done = len(evidence) // count * count
            _in_blocks(start, matrix, count, *[x[:done] for x in columns])
        _steps(probs[done - 1] if done else start, matrix, *[x[done:] for x in columns])
    return probs, sums


class _Forward(torch.autograd.Function):
    """Autograd would form a K × K gradient at each step; here it is one product for all steps."""

    @staticmethod
    def forward(ctx: Any, start: Tensor, transition: Tensor, evidence: Tensor) -> Any:
        probs, sums = _recur(start, transition, evidence)
        ctx.save_for_backward(start, transition, evidence, probs, sums)
        return probs, sums

    @staticmethod
    def backward(ctx: Any, by_probs: Tensor, by_sums: Tensor) -> Any:
        start, transition, evidence, probs, sums = ctx.saved_tensors
        before = torch.cat([start[None], probs[:-1]])
        reverse = transition.T.contiguous()
        columns = by_probs, by_sums * sums, probs, evidence / sums
        carried = torch.zeros_like(start)
        centred = []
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


def smooth(start: Tensor, transition: Tensor, filtered: Tensor) -> tuple[Tensor, Tensor]:
    """p(x | all) from p(x | so far), `[T, B, K]`; and p(this and later data | x), up to a factor.

    The latter obeys the filter's recursion, run from the end with the transposed matrix.
    """
    predicted = torch.cat([start[None], filtered[:-1]]) @ transition
    evidence = logspace.at_least(filtered / predicted, math.exp(log_least(filtered))).flip(0)
    later = evidence[:1] / evidence[:1].sum(-1, keepdim=True)
    if len(evidence) > 1:
        later = torch.cat([later, forward(later[0], transition.T.contiguous(), evidence[1:])[0]])
    later = later.flip(0)
    joint = predicted * later
    return joint / joint.sum(-1, keepdim=True), later
