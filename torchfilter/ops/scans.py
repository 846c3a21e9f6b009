"""Filtering as a prefix scan: log T rounds of work on all steps at once.

An element stands for a stretch of steps, and two neighbours combine into one. The Gaussian
elements are those of Särkkä and García-Fernández. Tensors have time first, then the batch.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfilter.ops import gaussian, kalman, logspace

Element = tuple[Tensor, ...]


def prefix(combine: Callable[[Element, Element], Element], elements: Element) -> Element:
    """Each element combined with all before it, in about 2T combinations."""
    count = len(elements[0])
    if count < 2:
        return elements
    odd = prefix(
        combine, combine(tuple(x[:-1:2] for x in elements), tuple(x[1::2] for x in elements))
    )
    even = combine(tuple(x[: (count - 1) // 2] for x in odd), tuple(x[2::2] for x in elements))
    merged = []
    for x, evens, odds in zip(elements, even, odd, strict=True):
        evens = torch.cat([x[:1], evens])
        merged.append(
            torch.cat(
                [torch.stack([evens[: len(odds)], odds], dim=1).flatten(0, 1), evens[len(odds) :]]
            )
        )
    return tuple(merged)


def _scan(
    combine: Callable[[Element, Element], Element],
    first: Element,
    elements: Element,
    neutral: Element,
    active: Tensor | None,
) -> Element:
    """The scan that starts with `first`, where steps that are not `active` change nothing."""
    joined = []
    for start, x, idle in zip(first, elements, neutral, strict=True):
        x = x if active is None else torch.where(active[..., None, None], x, idle)
        joined.append(torch.cat([start[None], x.expand(-1, *start.shape)]))
    return prefix(combine, tuple(joined))


def gaussian_element(
    move: kalman.Linear, sensor: kalman.Linear, innovation: Tensor, observed: Tensor
) -> Element:
    """A step given the state x before it: N(A x + b, C), and evidence exp(η·x - ½ x'Jx).

    Arguments have the layouts of `ops.gaussian`. The innovation is that of x = 0.
    """
    (matrix, noise, offset), (h, r, _) = move, sensor
    batch, seen = len(innovation), (h @ matrix)[:, 0]
    errors = torch.cat([innovation, -seen.mT.expand(batch, -1, -1)], dim=1)
    shifts, cov, _ = kalman.update(noise, h, r, errors, observed)
    white, _ = gaussian.whitener(r, observed)
    left = (
        gaussian.transform(white, seen.mT)
        @ gaussian.transform(white, errors - gaussian.transform(h, shifts)).mT
    )
    return (
        matrix[:, 0] + shifts[:, 1:].mT,
        (offset + shifts[:, :1]).mT,
        cov[:, 0],
        left[..., :1],
        -left[..., 1:],
    )


def _combine_gaussian(earlier: Element, later: Element) -> Element:
    (a1, b1, c1, eta1, j1), (a2, b2, c2, eta2, j2) = earlier, later
    size = a1.shape[-1]
    right = torch.cat([a1, b1 + c1 @ eta2, c1], dim=-1)
    a, b, c = torch.linalg.solve_ex(gaussian.identity(size, a1) + c1 @ j2, right)[0].split(
        [size, 1, size], dim=-1
    )
    cov, information = a2 @ c @ a2.mT + c2, a.mT @ j2 @ a1 + j1
    return (
        a2 @ a,
        a2 @ b + b2,
        gaussian.symmetric(cov),
        a.mT @ (eta2 - j2 @ b1) + eta1,
        gaussian.symmetric(information),
    )


def gaussian_beliefs(belief: Element, elements: Element, active: Tensor | None) -> Element:
    """Means `[T + 1, B, D]` and covariances, the given ones first."""
    mean, cov = belief[0][..., None], belief[1]
    zero, none = torch.zeros_like(cov), torch.zeros_like(mean)
    neutral = gaussian.identity(cov.shape[-1], cov), none, zero, none, zero
    _, means, covs, _, _ = _scan(
        _combine_gaussian, (zero, mean, cov, none, zero), elements, neutral, active
    )
    return means[..., 0], covs


def _combine_chain(earlier: Element, later: Element) -> Element:
    (a,), (b,) = earlier, later
    if a.shape[-1] <= logspace.FEW_STATES:
        product = logspace.logsumexp(a[..., None] + b[..., None, :, :], dim=-2)
    else:
        # Each row of b is scaled by itself, so that only a's rows need a common range.
        b, scale = logspace.normalise(b)
        a, level = logspace.normalise(a + scale[..., None, :])
        product = logspace.log(logspace.exp(a) @ logspace.exp(b)) + level[..., None]
    return (product - product.detach().amax((-2, -1), keepdim=True).clamp_min(logspace.LOG_ZERO),)


def chain_beliefs(belief: Element, elements: Element, active: Tensor | None) -> Element:
    """Log-probabilities `[T + 1, B, K]`, the given ones first, from log p(x', y | x)."""
    (log_probs,) = belief
    first = log_probs.double()[:, None].expand(-1, log_probs.shape[-1], -1)
    neutral = gaussian.identity(first.shape[-1], first).log()
    (joint,) = _scan(_combine_chain, (first,), elements, (neutral,), active)
    return (logspace.normalise(joint[..., 0, :])[0].to(log_probs.dtype),)
