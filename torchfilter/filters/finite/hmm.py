"""The exact filter for a finite state."""

import functools
from typing import Unpack, cast

import torch
from torch import Tensor

from torchfilter.engine.filter import Options
from torchfilter.filters.finite import scan, tables
from torchfilter.filters.finite.base import FiniteFilter
from torchfilter.filters.finite.belief import CategoricalBelief
from torchfilter.filters.finite.sweep import ChainSweep, CompiledChainSweep
from torchfilter.models import short_cuts
from torchfilter.models.signals import sparse
from torchfilter.models.signals.chains import Chain, possible_states
from torchfilter.models.signals.sparse import SparseMatrix
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.ops import gaussian, logspace, random


class HMMFilter(FiniteFilter, listed=True):
    """The forward recursion p ← normalise(p(y | ·) · T'p), in logs; see Rabiner (1989).

    Exact for a Markov chain, in discrete or continuous time, with any observation. The result's
    `mean` is the vector of state probabilities. With `parallel`, a scan takes log T rounds in place
    of T steps, at K³ a step instead of K².
    """

    sweeps = True
    sweep_types = CompiledChainSweep, ChainSweep
    _scan = staticmethod(scan.chain_beliefs)

    def __init__(
        self, model: StateSpaceModel, *, parallel: bool = False, **options: Unpack[Options]
    ) -> None:
        super().__init__(model, **options)
        self.parallel = parallel

    def _element(self, y: Tensor, moves: list[Step], step: Step) -> tuple[Tensor, ...]:
        """The step as a matrix of log p(x', y | x)."""
        evidence = torch.where(step.observed.any(-1), self.evidence(y, step), 0.0)
        return (logspace.log(self.transition(moves, len(y))) + evidence[:, None],)

    def evidence(self, y: Tensor, step: Step) -> Tensor:
        """log p(y | state), `[B, K]`."""
        return tables.evidence(self.model.observation, self.model.state_size, y, step)

    def states(self, like: Tensor) -> Tensor:
        return gaussian.identity(self.model.state_size, like)

    def states_at(self, index: Tensor, like: Tensor) -> Tensor:
        return random.one_hot(index, like.new_empty(self.model.state_size))

    @property
    def _chain(self) -> Chain:
        return cast(Chain, self.model.signal)

    def transition(self, moves: list[Step], batch: int) -> Tensor:
        matrices = [self._chain.transition_matrix(self.model.state_size, step) for step in moves]
        return functools.reduce(torch.matmul, [matrix[:, 0].double() for matrix in matrices])

    def pull_back(self, log_values: Tensor, step: Step) -> Tensor:
        if isinstance(step.terms, SparseMatrix):
            return sparse.propagate(log_values, step.terms.transposed())
        return logspace.propagate(log_values, step.terms[:, 0].mT)

    def log_density(self, belief: CategoricalBelief, x: Tensor, bandwidth: Tensor | None) -> Tensor:
        return torch.where(x > 0, belief.log_probs, 0.0).sum(-1)

    def marginal_log_density(
        self, belief: CategoricalBelief, x: Tensor, known: Tensor, bandwidth: Tensor | None
    ) -> Tensor:
        return logspace.logsumexp(belief.log_probs + logspace.log(possible_states(x, known)))

    @classmethod
    def obstacle(cls, model: StateSpaceModel) -> str | None:
        if not isinstance(model.signal, Chain):
            return f"needs a Markov chain, not a {type(model.signal).__name__}"
        replaced_step = short_cuts.obstacle("signal", model.signal, short_cuts.CHAIN_STEP)
        return replaced_step or short_cuts.obstacle(
            "initial law", model.initial, short_cuts.INITIAL_TERMS
        )

    def prepare_observation(self, step: Step) -> object:
        return tables.tabulate(self.model.observation, self.model.state_size, step)

    def initial_belief(self, batch: int, step: Step) -> CategoricalBelief:
        probs = self.model.initial.vector("probs", step)[:, 0]
        return CategoricalBelief(logspace.log(probs).expand(batch, -1))

    def predict_belief(self, belief: CategoricalBelief, step: Step) -> CategoricalBelief:
        terms = self._chain.transition_terms(self.model.state_size, step)
        if isinstance(terms, SparseMatrix):
            return CategoricalBelief(sparse.propagate(belief.log_probs, terms))
        return CategoricalBelief(logspace.propagate(belief.log_probs, terms[:, 0]))

    def correct_belief(
        self, belief: CategoricalBelief, y: Tensor, step: Step, period: Tensor | None
    ) -> tuple[CategoricalBelief, Tensor]:
        log_probs, log_likelihood = logspace.normalise(belief.log_probs + self.evidence(y, step))
        return CategoricalBelief(log_probs), log_likelihood
