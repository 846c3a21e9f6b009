"""The weighted particle filter."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfilter.filters.beliefs import ParticleBelief
from torchfilter.filters.cloud import ParticleCloud
from torchfilter.filters.proposals import Proposal, as_proposal
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.ops import checks, logspace, moments, rows
from torchfilter.ops.resampling import RESAMPLERS

GRADIENTS = ("stop-gradient", "detached")


class ParticleFilter(ParticleCloud):
    """Move each particle by the signal, weigh it by p(y | x), and resample when weights thin out.

    It serves any model, and its likelihood estimate is unbiased. The number of particles that it
    needs grows exponentially with the number of well-observed dimensions.

    Args:
        resampling: "systematic", "stratified", "multinomial" or "residual".
        ess_threshold: A row is resampled, at the start of the next step, when its effective
            sample size is below this share of `num_particles`: 0 for never, 1 for always.
        proposal: None to draw from the signal; "optimal" for p(x' | x, y); or a function of
            `(x, y)` that returns a Gaussian's `(mean, cov)` or a torch distribution.
        gradient: "stop-gradient" gives a resampled particle the weight w / (N stop(w)), which
            leaves values alone and makes gradients consistent. "detached" drops that term, for
            less variance at the price of a bias.
        **options: `substeps` and `validate`, as in `Filter`.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int,
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        proposal: str | Proposal | Callable[..., Any] | None = None,
        gradient: str = "stop-gradient",
        **options: Any,
    ) -> None:
        super().__init__(model, num_particles, **options)
        self.resampling = checks.require_choice("resampling", resampling, tuple(RESAMPLERS))
        self.gradient = checks.require_choice("gradient", gradient, GRADIENTS)
        if not 0 <= ess_threshold <= 1:
            raise ValueError(f"ess_threshold is {ess_threshold}; expected a share from 0 to 1")
        self.ess_threshold = float(ess_threshold)
        self.proposal = as_proposal(proposal, model)

    def predict_interval(self, belief: ParticleBelief, moves: list[Step]) -> ParticleBelief:
        return super().predict_interval(self.resample(belief, moves[0]), moves) if moves else belief

    def correct_belief(
        self, belief: ParticleBelief, y: Tensor, step: Step, period: Tensor | None
    ) -> tuple[ParticleBelief, Tensor]:
        return _weigh(belief, self.model.observation.log_prob(belief.particles, y, step))

    def advance(
        self,
        belief: ParticleBelief,
        y: Tensor,
        moves: list[Step],
        step: Step,
        period: Tensor | None,
    ) -> tuple[ParticleBelief, ParticleBelief, Tensor]:
        if self.proposal is None or not moves:
            return super().advance(belief, y, moves, step, period)
        before = super().predict_interval(self.resample(belief, moves[0]), moves[:-1])
        predicted = self.predict_belief(before, moves[-1])
        x, evidence = self.proposal(
            self.model, before.particles, predicted.particles, y, moves[-1], step
        )
        return predicted, *_weigh(before._replace(particles=moments.wrap(x, period)), evidence)

    def resample(self, belief: ParticleBelief, step: Step) -> ParticleBelief:
        """Replace the particles of the rows that need it by equally weighted draws from them."""
        if self.ess_threshold == 0:
            return belief
        resampler = RESAMPLERS[self.resampling]
        like = belief.log_weights[:, :1] if resampler.single_draw else belief.log_weights
        uniform = step.noise.uniform(like)

        def draw(x: Tensor, log_weights: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
            ancestors = resampler.ancestors(logspace.exp(log_weights.detach()), uniform)
            equal = torch.full_like(log_weights, -math.log(self.num_particles))
            if self.gradient == "stop-gradient" and log_weights.requires_grad:
                equal = equal + logspace.score(log_weights.gather(1, ancestors))
            return x.gather(1, ancestors[..., None].expand_as(x)), equal

        if self.ess_threshold == 1:
            return ParticleBelief(*draw(*belief, uniform))
        ess = logspace.effective_sample_size(belief.log_weights.detach())
        thin = ess < self.ess_threshold * self.num_particles
        return ParticleBelief(*rows.update_rows(thin, draw, belief, uniform))


def _weigh(belief: ParticleBelief, evidence: Tensor) -> tuple[ParticleBelief, Tensor]:
    if evidence.shape != belief.log_weights.shape:
        raise checks.shape_error(
            "the log-likelihood", evidence, str(list(belief.log_weights.shape))
        )
    log_weights, log_likelihood = logspace.normalise(belief.log_weights + evidence)
    return belief._replace(log_weights=log_weights), log_likelihood
