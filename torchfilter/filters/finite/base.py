"""What the filters on a finite set of states, a chain's or a grid's, have in common."""

import functools

from torch import Tensor, no_grad

from torchfilter.engine import smoothing
from torchfilter.engine.filter import Filter
from torchfilter.engine.smoothing import Backward
from torchfilter.engine.state import FilterState, PointLaw
from torchfilter.filters.finite.belief import CategoricalBelief
from torchfilter.filters.finite.smoother import FinitePaths, ForwardBackward, Viterbi
from torchfilter.models.inputs import GivenInputs
from torchfilter.models.step import Step
from torchfilter.models.terms.component import Values


class FiniteFilter(Filter[CategoricalBelief]):
    """A subclass that writes `states`, `pull_back` and `transition` gets the backward passes."""

    belief_type = CategoricalBelief
    law_fields = "mean", "weights"

    def states(self, like: Tensor) -> Tensor:
        """`[K, D]`."""
        raise NotImplementedError

    def states_at(self, index: Tensor, like: Tensor) -> Tensor:
        """`[..., D]`."""
        return self.states(like)[index]

    def pull_back(self, log_values: Tensor, step: Step) -> Tensor:
        """log Σ_j T_ij v_j, for log v `[B, K]`."""
        raise NotImplementedError

    def transition(self, moves: list[Step], batch: int) -> Tensor:
        """The matrix `[batch or 1, K, K]` of a whole step, in float64."""
        raise NotImplementedError

    def law(self, first: Tensor, second: Tensor) -> PointLaw:
        return PointLaw(self.states(second)[None, None], second)

    def smoother(self) -> Backward:
        return ForwardBackward(self)

    def path_sampler(self, count: int) -> Backward:
        return FinitePaths(self, count)

    @no_grad()
    def viterbi(
        self,
        y: Values,
        *,
        dt: Values | None = None,
        inputs: GivenInputs = None,
        lengths: Values | None = None,
        state: FilterState | None = None,
    ) -> Tensor:
        """The most likely sequence of states at the steps, `[B, T, D]`. It costs K² a step."""
        job = functools.partial(
            self._smooth, smoothing.Smoothing(Viterbi(self), None, whole_paths=True)
        )
        out = self._run(job, y, dt, inputs, lengths, state, None, None)
        return out.particles[..., 0, :]
