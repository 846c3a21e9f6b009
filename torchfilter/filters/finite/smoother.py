"""Backward passes on a finite set of states."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfilter.engine.smoothing import Backward, Moves
from torchfilter.filters.finite.belief import CategoricalBelief
from torchfilter.filters.particles import ParticleBelief
from torchfilter.filters.weighted import resamplers
from torchfilter.models.noise import Noise
from torchfilter.models.signals import sparse
from torchfilter.models.step import Step
from torchfilter.ops import logspace, precision, random, rows


def _log_ratio(posterior: Tensor, prior: Tensor) -> Tensor:
    possible = prior > -math.inf
    return torch.where(possible, posterior - torch.where(possible, prior, 0.0), -math.inf)


def _pull_back(f: Any, log_values: Tensor, moves: list[Step]) -> Tensor:
    for step in reversed(moves):
        log_values = f.pull_back(log_values, step)
    return log_values


class ForwardBackward(Backward):
    """p(x | all) = p(x | so far) Σ T(x, x') p(x' | all) / p(x' | so far)."""

    exact = True

    def __init__(self, f: Any) -> None:
        self.f = f

    def back(self, carry: Any, belief: Any, moves: list[Step], noise: Noise) -> CategoricalBelief:
        ratio = _log_ratio(carry.log_probs, self.f.predict_interval(belief, moves).log_probs)
        return CategoricalBelief(
            logspace.normalise(belief.log_probs + _pull_back(self.f, ratio, moves))[0]
        )

    def view(self, carry: Any) -> Any:
        return self.f.view(carry)


class Indices(NamedTuple):
    chosen: Tensor  # [B, M]


class FinitePaths(Backward):
    """Draws x ∝ p(x | so far) T(x, x') for each path's x'."""

    stochastic = True

    def __init__(self, f: Any, count: int) -> None:
        self.f = f
        self.count = count

    def start(self, last: Any, step: Step) -> Indices:
        uniform = step.noise.uniform(last.log_probs.new_empty(len(last.log_probs), self.count))
        return Indices(resamplers.multinomial(last.probs, uniform))

    def back(self, carry: Any, belief: Any, moves: list[Step], noise: Noise) -> Indices:
        targets = random.one_hot(carry.chosen, belief.log_probs).log()
        reach = torch.func.vmap(lambda v: _pull_back(self.f, v, moves), 1, 1)(targets)
        probs = logspace.exp(logspace.normalise(belief.log_probs[:, None] + reach)[0])
        return Indices(random.categorical(probs, noise.uniform(probs[..., :1])))

    def view(self, carry: Any) -> ParticleBelief:
        x = self.f.states_at(carry.chosen, precision.widen(self.f.model.anchor))
        return ParticleBelief(x, torch.full_like(x[..., 0], -math.log(self.count)))


class Viterbi(FinitePaths):
    """A second forward pass, with max for sum, leaves pointers for the backward one to follow."""

    stochastic = False

    def __init__(self, f: Any) -> None:
        super().__init__(f, 1)

    def prepare(self, beliefs: list[Any], moves: Moves, held: Tensor, alike: bool) -> list[Any]:
        best = beliefs[0].log_probs.double()
        pointers = []
        matrix = None
        for k in range(1, len(beliefs)):
            steps = moves(k)
            # The evidence is whatever turned the filter's prediction into its posterior.
            evidence = _log_ratio(
                beliefs[k].log_probs, self.f.predict_interval(beliefs[k - 1], steps).log_probs
            )
            if isinstance(steps[0].terms, sparse.SparseMatrix):
                reached, pointer = sparse.best_moves(best, steps[0].terms)
            else:
                if matrix is None or not alike:
                    matrix = self.f.transition(steps, len(best)).log()
                reached, pointer = (best[:, :, None] + matrix).max(1)
            best = rows.pick(held[:, k], best, reached + evidence)
            pointers.append(pointer)
        return [*pointers, best]

    def start(self, last: Any, step: Step) -> Indices:
        return Indices(last.argmax(-1, keepdim=True))

    def back(self, carry: Any, belief: Any, moves: list[Step], noise: Noise) -> Indices:
        return Indices(belief.gather(1, carry.chosen))
