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
from torchfilter.ops import logspace, moments, resampling, rows

GRADIENTS = ("stop-gradient", "marginal", "soft", "optimal-transport", "detached")


class Scheme(NamedTuple):
    resampler: str
    gradient: str
    softness: float
    regularisation: float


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
        return belief
    uniform = step.noise.uniform(belief.log_weights[:, : 1 if resampler.single_draw else count])

    def draw(x: Tensor, log_weights: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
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
        return x.gather(1, ancestors[..., None].expand_as(x)), equal

    if thin is None:
        return ParticleBelief(*draw(*belief, uniform))
    traceable = scheme.gradient != "optimal-transport"
    return ParticleBelief(*rows.update_rows(thin, draw, belief, uniform, traceable=traceable))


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
