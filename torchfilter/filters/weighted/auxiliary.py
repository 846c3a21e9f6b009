"""The auxiliary particle filter of Pitt and Shephard."""

import math
from collections.abc import Callable
from typing import Unpack

import torch
from torch import Tensor

from torchfilter.engine.filter import Options
from torchfilter.filters.particles import ParticleBelief
from torchfilter.filters.weighted.beliefs import Descendants
from torchfilter.filters.weighted.lookahead import Lookahead
from torchfilter.filters.weighted.particle import ParticleFilter
from torchfilter.filters.weighted.proposals import Proposal
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.ops import checks, logspace

# The share of the draws that ignore the look-ahead, so that a wrong one cannot lose the state.
_BLIND_SHARE = 0.25


class AuxiliaryParticleFilter(ParticleFilter, listed=True):
    """Resample by w η, where η foresees p(y | x) one step ahead; then move, and divide by η.

    The particles that will fit the next observation are copied before they move. That pays where
    a step's noise is small beside the cloud, and most of all with a proposal. The likelihood
    estimate is unbiased for any η. The filter is Pitt and Shephard's (1999).

    Args:
        resampling: As for `ParticleFilter`.
        ess_threshold: A row is resampled when the effective sample size of w η is below this
            share of `num_particles`.
        proposal: As for `ParticleFilter`.
        gradient: "stop-gradient", "soft" or "detached".
        lookahead: A function of the states before the step and of y, `[B, N, D]` and `[B, N, L]`,
            that returns log η `[B, N]`. By default it is worked out from the model.
        **options: Those of every `Filter`.
    """

    belief_type = Descendants  # type: ignore[assignment]
    view_type = ParticleBelief

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int,
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        proposal: str | Proposal | Callable[..., object] | None = None,
        gradient: str = "stop-gradient",
        *,
        lookahead: Callable[..., Tensor] | None = None,
        **options: Unpack[Options],
    ) -> None:
        checks.require_choice("gradient", gradient, ("stop-gradient", "soft", "detached"))
        super().__init__(
            model, num_particles, resampling, ess_threshold, proposal, gradient, **options
        )
        self.lookahead = Lookahead(lookahead)

    def initial_belief(self, batch: int, step: Step) -> Descendants:  # type: ignore[override]
        x, log_weights = super().initial_belief(batch, step)
        return Descendants(x, log_weights, _places(log_weights))

    def resample(self, belief: ParticleBelief, step: Step) -> Descendants:  # type: ignore[override]
        x = belief.particles
        log_weights = belief.log_weights
        labelled = torch.cat([x, _places(log_weights)[..., None]], -1)
        drawn, log_weights = super().resample(ParticleBelief(labelled, log_weights), step)
        return Descendants(drawn[..., :-1].contiguous(), log_weights, drawn[..., -1].detach())

    def advance(
        self,
        belief: ParticleBelief,
        y: Tensor,
        moves: list[Step],
        step: Step,
        period: Tensor | None,
    ) -> tuple[ParticleBelief, ParticleBelief, Tensor]:
        # The prediction must not have seen y, so it is made apart, as by a bootstrap filter.
        predicted = self.predict_interval(belief, moves)
        if not moves:
            return predicted, *self.correct_belief(predicted, y, step, period)
        with torch.no_grad():
            foreseen = self.lookahead(self.model, self.proposal, belief.particles, y, moves, step)
            tilt = _tilt(belief.log_weights, foreseen)
        tilted = ParticleBelief(belief.particles, belief.log_weights + tilt)
        x, log_weights, parents = self.resample(tilted, moves[0])
        chosen = Descendants(x, log_weights - tilt.gather(1, parents.long()), parents)
        return predicted, *self.propose(chosen, y, moves, step, period)[1:]  # type: ignore[arg-type]


def _places(like: Tensor) -> Tensor:
    count = like.shape[1]
    return torch.arange(count, dtype=like.dtype, device=like.device).repeat(len(like), 1)


def _tilt(log_weights: Tensor, foreseen: Tensor) -> Tensor:
    """log η, mixed with a constant and scaled so that the weights w η sum to 1."""
    foreseen = foreseen.nan_to_num(logspace.LOG_ZERO, logspace.LOG_ZERO, logspace.LOG_ZERO)
    foreseen = foreseen - foreseen.amax(1, keepdim=True)
    relative = foreseen - logspace.logsumexp(log_weights + foreseen)[:, None]
    blind = relative.new_full((), math.log(_BLIND_SHARE / (1 - _BLIND_SHARE)))
    tilt = torch.logaddexp(relative, blind)
    return tilt - logspace.logsumexp(log_weights + tilt)[:, None]
