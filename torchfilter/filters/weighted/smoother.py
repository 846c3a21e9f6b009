"""Backward passes through stored particles.

The noise of each step is a function of its key, so these take the step again to find what the
filter did not store: the ancestors, and the particles between substeps. A filter whose resampling
depends on the data stores the ancestors.
"""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchfilter.engine.smoothing import Backward
from torchfilter.engine.state import View
from torchfilter.filters.particles import ParticleBelief
from torchfilter.filters.weighted import resamplers
from torchfilter.filters.weighted.beliefs import Descendants
from torchfilter.models.noise import Noise
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.ops import logspace, random, rows


class Resampling(Protocol):
    """What these passes need of a `ParticleFilter`."""

    model: StateSpaceModel
    num_particles: int
    gradient: str

    def view(self, belief: ParticleBelief) -> View: ...

    def resample(self, belief: ParticleBelief, step: Step) -> ParticleBelief: ...

    def predict_belief(self, belief: ParticleBelief, step: Step) -> ParticleBelief: ...


def _take(x: Tensor, index: Tensor) -> Tensor:
    return x.gather(1, index[..., None].expand(-1, -1, x.shape[-1]))


def _choose(belief: ParticleBelief, count: int, noise: Noise) -> Tensor:
    return resamplers.multinomial(
        belief.weights, noise.uniform(belief.log_weights.new_empty(len(belief.particles), count))
    )


def _stored_parents(belief: ParticleBelief | Descendants) -> Tensor:
    """`[B, N]`, or `[B, 0]` if the belief has none."""
    return (belief.parents if isinstance(belief, Descendants) else belief.log_weights[:, :0]).long()


def _ancestors(f: Resampling, belief: ParticleBelief, step: Step, stored: Tensor) -> Tensor:
    """The parents in `belief` of the next step's particles."""
    if stored.shape[1]:
        return stored
    weights = belief.log_weights.detach()
    labels = torch.arange(f.num_particles, dtype=torch.float64, device=weights.device)
    drawn = f.resample(ParticleBelief(labels.expand_as(weights)[..., None], weights), step)
    return drawn.particles[..., 0].long()


class BackwardSampler(Backward):
    """Each path steps back to particle j with probability ∝ w_j p(x' | x_j)."""

    stochastic = True
    advice = "the signal's noise is singular; use smooth(method='fixed-lag')"

    def __init__(self, f: Resampling, count: int) -> None:
        self.f = f
        self.count = count

    def start(self, last: ParticleBelief, step: Step) -> ParticleBelief:
        index = _choose(last, self.count, step.noise)
        return ParticleBelief(
            _take(last.particles, index),
            logspace.score(last.log_weights.gather(1, index)) - math.log(self.count),
        )

    def back(
        self, carry: ParticleBelief, belief: ParticleBelief, moves: list[Step], noise: Noise
    ) -> ParticleBelief:
        clouds = [belief]
        signal = self.f.model.signal
        for index, step in enumerate(moves[:-1]):
            clouds.append(
                self.f.predict_belief(clouds[-1] if index else self.f.resample(belief, step), step)
            )
        for cloud, move in zip(reversed(clouds), reversed(moves), strict=True):
            step, still = signal.with_length(move)
            scores = signal.pairwise_log_prob(carry.particles, cloud.particles, step).mT
            log_probs, total = logspace.normalise(cloud.log_weights[:, None] + scores)
            chosen = random.categorical(logspace.exp(log_probs), noise.uniform(log_probs[..., :1]))
            score = logspace.score(log_probs.gather(2, chosen[..., None])[..., 0])
            x = torch.where(total[..., None].isnan(), math.nan, _take(cloud.particles, chosen))
            carry = rows.pick_fields(still, carry, ParticleBelief(x, carry.log_weights + score))
        return carry

    def view(self, carry: ParticleBelief) -> View:
        return self.f.view(carry._replace(log_weights=logspace.normalise(carry.log_weights)[0]))


class Lineages(NamedTuple):
    """For each of the next steps, its particles' ancestors among `particles`, and their weights."""

    particles: Tensor  # [B, N, D]
    ancestors: Tensor  # [B, lag + 1, M], the furthest step last
    log_weights: Tensor  # [B, lag + 1, M]
    parents: Tensor  # Those of `particles`; see `_stored_parents`.


class FixedLag(Backward):
    """The ancestors, at each step, of the particles `lag` steps later, with those ones' weights."""

    def __init__(self, f: Resampling, lag: int) -> None:
        if f.gradient == "optimal-transport":
            raise ValueError(
                "gradient is 'optimal-transport', which leaves no ancestors; expected another"
            )
        self.f = f
        self.lag = lag

    def start(self, last: ParticleBelief, step: Step) -> Lineages:
        log_weights = last.log_weights[:, None].expand(-1, self.lag + 1, -1)
        own = torch.arange(self.f.num_particles, device=log_weights.device)
        return Lineages(
            last.particles, own.expand_as(log_weights), log_weights, _stored_parents(last)
        )

    def back(
        self, carry: Lineages, belief: ParticleBelief, moves: list[Step], noise: Noise
    ) -> Lineages:
        now = self.start(belief, moves[0])
        parents = _ancestors(self.f, belief, moves[0], carry.parents)
        later = parents[:, None].expand(-1, self.lag, -1).gather(2, carry.ancestors[:, :-1])
        return Lineages(
            belief.particles,
            torch.cat([now.ancestors[:, :1], later], dim=1),
            torch.cat([now.log_weights[:, :1], carry.log_weights[:, :-1]], dim=1),
            now.parents,
        )

    def view(self, carry: Lineages) -> View:
        x = _take(carry.particles, carry.ancestors[:, -1])
        return self.f.view(ParticleBelief(x, carry.log_weights[:, -1]))


class Genealogy(FixedLag):
    """Paths as the lines of descent of final particles. Far back, few distinct ones are left."""

    stochastic = True

    def __init__(self, f: Resampling, count: int) -> None:
        super().__init__(f, 0)
        self.count = count

    def start(self, last: ParticleBelief, step: Step) -> Lineages:
        index = _choose(last, self.count, step.noise)[:, None]
        equal = last.log_weights.new_full(index.shape, -math.log(self.count))
        return Lineages(last.particles, index, equal, _stored_parents(last))

    def back(
        self, carry: Lineages, belief: ParticleBelief, moves: list[Step], noise: Noise
    ) -> Lineages:
        parents = _ancestors(self.f, belief, moves[0], carry.parents)
        ancestors = parents[:, None].gather(2, carry.ancestors)
        return Lineages(belief.particles, ancestors, carry.log_weights, _stored_parents(belief))
