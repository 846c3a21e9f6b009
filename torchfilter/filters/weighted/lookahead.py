"""How well each particle will fit the next observation, judged before it moves."""

from collections.abc import Callable

from torch import Tensor

from torchfilter.filters.weighted.proposals import Proposal, optimal_proposal
from torchfilter.models.signals.base import Signal
from torchfilter.models.signals.gaussian import GaussianSignal
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.models.terms.component import Component
from torchfilter.ops import checks, moments

# The likelihood at one point leaves out the step's noise, so it is too sharp. This flattens it.
_POWER = 0.5


class Lookahead(Component):
    """An estimate of log p(y | x) `[B, N]` for the states x before a step.

    It is the user's `fn(x, y)`; else what the proposal or a closed form gives; else the flattened
    likelihood of where the signal is expected to go.
    """

    def __init__(self, fn: Callable[..., Tensor] | None) -> None:
        super().__init__()
        if fn is not None and not callable(fn):
            raise ValueError(f"lookahead is a {type(fn).__name__}; expected a function of x and y")
        self.hold(lookahead=fn)

    def forward(
        self,
        model: StateSpaceModel,
        proposal: Proposal | None,
        x: Tensor,
        y: Tensor,
        moves: list[Step],
        step: Step,
    ) -> Tensor:
        if self.lookahead is not None:
            return self._given(x[..., : model.state_size], y, step)
        for move in moves[:-1]:
            x = _expected(model.signal, x, move)
        if proposal is not None and proposal.foresees:
            return proposal.foresee(model, x, y, moves[-1], step)
        exact = optimal_proposal(model)
        if exact is not None:
            return exact.foresee(model, x, y, moves[-1], step)
        x = _expected(model.signal, x, moves[-1])[..., : model.state_size]
        return _POWER * model.observation.log_prob(x, y, step)

    def _given(self, x: Tensor, y: Tensor, step: Step) -> Tensor:
        found = self.evaluate("lookahead", step, x, y.expand(-1, x.shape[1], -1))
        shape = x.shape[:2]
        if found.shape not in (shape, (*shape, 1)):
            expected = f"{list(shape)}, a score a particle"
            raise checks.shape_error("the result of lookahead", found, expected)
        return found.reshape(shape)


def _expected(signal: Signal, x: Tensor, move: Step) -> Tensor:
    """The mean of the next state, or a draw of it for a signal that has no formula for that."""
    if isinstance(signal, GaussianSignal):
        x = signal.moments(x, move)[0]
    else:
        x = signal.sample(x, move)
    return moments.wrap(x, move.period)
