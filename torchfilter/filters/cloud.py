"""What the filters that hold particles have in common."""

import math
from typing import Unpack

import torch
from torch import Tensor

from torchfilter.engine.filter import Filter, Options
from torchfilter.engine.smoothing import Backward
from torchfilter.engine.state import PointLaw
from torchfilter.filters.ensemble.smoother import EnsembleSmoother
from torchfilter.filters.particles import ParticleBelief
from torchfilter.models.signals.chains import Chain, possible_states
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.ops import checks, kernels, logspace, moments


class ParticleCloud(Filter[ParticleBelief]):
    """Draws particles from the initial law and moves them by the signal.

    They are smoothed as an ensemble, unless a subclass that weighs them knows better.

    A discrete draw, such as a jump, has no derivative. Its score is added to the log-weight as
    a term of value 0, so that gradients of weighted averages take it into account.
    """

    belief_type = ParticleBelief
    law_fields = "particles", "weights"
    stochastic = True
    fewest_particles = 2

    def __init__(
        self, model: StateSpaceModel, num_particles: int, **options: Unpack[Options]
    ) -> None:
        super().__init__(model, **options)
        self.num_particles = checks.require_count(
            "num_particles", num_particles, self.fewest_particles
        )

    @property
    def belief_shape(self) -> tuple[int, ...]:
        return (self.num_particles, self.model.state_size + self.model.signal.regimes)

    def initial_belief(self, batch: int, step: Step) -> ParticleBelief:
        like = step.dt.new_empty(batch, self.num_particles, self.model.state_size)
        x = self.model.initial.sample(like, step)
        log_weights = x.new_full(x.shape[:2], -math.log(self.num_particles))
        initial_score = self.model.initial.score(x, step)
        x, regime_score = self.model.signal.start(x, step)
        for score in (initial_score, regime_score):
            if score is not None:
                log_weights = log_weights + score
        return ParticleBelief(moments.wrap(x, step.period), log_weights)

    def predict_belief(self, belief: ParticleBelief, step: Step) -> ParticleBelief:
        """X_i ~ p(x' | X_i)."""
        x, score = self.model.signal.draw_for_filter(belief.particles, step)
        if x.shape != belief.particles.shape:
            raise checks.shape_error("the signal's sample", x, str(list(belief.particles.shape)))
        if score is None:
            log_weights = belief.log_weights
        else:
            log_weights = belief.log_weights + score
        return belief._replace(particles=moments.wrap(x, step.period), log_weights=log_weights)

    def law(self, first: Tensor, second: Tensor) -> PointLaw:
        return PointLaw(first, second)

    def smoother(self) -> Backward:
        return EnsembleSmoother(self.predict_interval)

    def path_sampler(self, count: int) -> Backward:
        most = self.num_particles
        if count > most:
            raise ValueError(f"num_paths is {count}; expected at most {most}, the members")
        return EnsembleSmoother(self.predict_interval, count)

    def log_density(self, belief: ParticleBelief, x: Tensor, bandwidth: Tensor | None) -> Tensor:
        return self.marginal_log_density(belief, x, torch.ones_like(x, dtype=torch.bool), bandwidth)

    def marginal_log_density(
        self, belief: ParticleBelief, x: Tensor, known: Tensor, bandwidth: Tensor | None
    ) -> Tensor:
        """A mixture of kernels. Their default width is Scott's rule, with the ESS for N."""
        period = self.model.period()
        period = None if period is None else period.to(x)
        states = belief.particles[..., : self.model.state_size]
        belief = ParticleBelief(states, logspace.normalise(belief.log_weights)[0])
        if isinstance(self.model.signal, Chain):
            wanted = torch.where(known.all(-1, keepdim=True), x, possible_states(x, known))
            agreement = (belief.particles * wanted[:, None]).sum(-1)
            return logspace.logsumexp(belief.log_weights + logspace.log(agreement))
        if bandwidth is None:
            shrink = belief.ess[:, None] ** (-1 / (known.sum(-1, keepdim=True).to(x.dtype) + 4))
            variance = belief.summarise(period)[1] / 3  # The kernels' own variance is 3.
            variance = torch.where(variance > 0, variance, 1e-20)  # All particles are in one place.
            bandwidth = (variance.sqrt() * shrink).detach()[:, None]
        return kernels.mixture_log_density(x, *belief, bandwidth, period, known)

    def extra_repr(self) -> str:
        return f"num_particles={self.num_particles}"
