"""Resampling a particle belief, and the ways for a gradient to pass it.

stop-gradient: A copy gets the weight w / (N stop(w)). Values are unchanged, and the gradient of
    the likelihood estimate is unbiased.
marginal: Particles carry no gradient. Each weight gets that of log Σ_j w_j p(x' | x_j), which
    averages over all possible ancestors. Quadratic in N.
soft: Draws from a mixture of the weights and the uniform law, and weighs by the ratio. Biased.
optimal-transport: Moves the particles, smoothly, to averages of the old ones. It narrows the
    cloud, so that values are biased too. Quadratic in N.
detached: Weights lose their gradient. Biased, with the least variance.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfilter.filters.particles import ParticleBelief
from torchfilter.models.step import Step
from torchfilter.ops import gaussian, logspace, moments, resampling, rows

GRADIENTS = ("stop-gradient", "marginal", "soft", "optimal-transport", "detached")


class Scheme(NamedTuple):
    resampler: str
    gradient: str
    softness: float
    regularisation: float
    jitter: float = 0.0


def resample(
    belief: ParticleBelief, scheme: Scheme, threshold: float, step: Step
) -> ParticleBelief:
    """Resample the rows whose effective sample size is below `threshold` × N."""
    if threshold == 0:
        return belief
    resampler, count = resampling.RESAMPLERS[scheme.resampler], belief.log_weights.shape[1]
    thin = None if threshold == 1 else logspace.is_thin(belief.log_weights, threshold * count)
    if thin is not None and rows.surely_none(thin):
        step.noise.skip()
        if scheme.jitter:
            step.noise.skip()
        return belief
    uniform = step.noise.uniform(belief.log_weights[:, : 1 if resampler.single_draw else count])

    draws = (uniform, step.noise.normal(belief.particles)) if scheme.jitter else (uniform,)

    def draw(
        x: Tensor, log_weights: Tensor, uniform: Tensor, normal: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        equal, law = torch.full_like(log_weights, -math.log(count)), log_weights
        if scheme.gradient == "optimal-transport":
            x = x if step.period is None else torch.add(*moments.centre(x, step.period))
            return resampling.transport(x, logspace.exp(log_weights), scheme.regularisation), equal
        if scheme.gradient == "soft":
            law = (
                logspace.exp(log_weights) * (1 - scheme.softness) + scheme.softness / count
            ).log()
        ancestors = resampler.ancestors(logspace.exp(law.detach()), uniform)
        if scheme.gradient == "soft":
            equal, _ = logspace.normalise((log_weights - law).gather(1, ancestors))
        elif scheme.gradient == "stop-gradient" and log_weights.requires_grad:
            equal = equal + logspace.score_of_chosen(log_weights, ancestors)
        copies = x.gather(1, ancestors[..., None].expand_as(x))
        if normal is not None:
            shake = scheme.jitter * _kernel_noise(x, log_weights, normal, step.period)
            copies = torch.where(_is_repeat(ancestors)[..., None], copies + shake, copies)
        return copies, equal

    if thin is None:
        return ParticleBelief(*draw(*belief, *draws))
    traceable = scheme.gradient != "optimal-transport" and not scheme.jitter
    return ParticleBelief(*rows.update_rows(thin, draw, belief, *draws, traceable=traceable))


def _kernel_noise(x: Tensor, log_weights: Tensor, normal: Tensor, period: Tensor | None) -> Tensor:
    """Draws from a Gaussian kernel with the cloud's shape and Scott's width N^(-1 / (D + 4)).

    Each particle has a little weight, so that a cloud whose weight is all on one keeps a width.
    """
    count, size = x.shape[1:]
    weights = torch.lerp(
        logspace.exp(log_weights), torch.full_like(log_weights, 1 / count), 1 / count
    )
    cov = moments.weighted_covariance(x, weights, period)
    unbiased = cov / (1 - weights.square().sum(1)).clamp_min(1 / count)[:, None, None]
    return count ** (-1 / (size + 4)) * gaussian.transform(gaussian.root(unbiased[:, None]), normal)


def _is_repeat(ancestors: Tensor) -> Tensor:
    """For all copies of a particle but its first."""
    places = torch.arange(ancestors.shape[1], device=ancestors.device).expand_as(ancestors)
    first = places.scatter_reduce(1, ancestors, places, "amin", include_self=False)
    return first.gather(1, ancestors) != places


def marginal_score(
    signal: Any, before: ParticleBelief, moved: ParticleBelief, step: Step
) -> ParticleBelief:
    """`moved`, with the gradient of the predictive mixture in place of its own."""
    step, still = signal.with_length(step)
    x = moved.particles.detach()
    mixture = logspace.logsumexp(
        before.log_weights[..., None] + signal.pairwise_log_prob(x, before.particles, step), dim=1
    )
    scored = ParticleBelief(x, moved.log_weights.detach() + logspace.score(mixture))
    return rows.pick_fields(still, before, scored)
