"""Signals on K states. A state is a one-hot vector."""

import torch
from torch import Tensor

from torchfilter.models.component import Term
from torchfilter.models.signals import Signal
from torchfilter.models.step import Step
from torchfilter.ops import checks, discretise, gaussian, logspace, random


class Chain(Signal):
    """A finite-state signal. `prepare` gives the step's transition matrix, `[B or 1, 1, K, K]`."""

    def _square(self, name: str, step: Step) -> Tensor:
        matrix = self.linear_map(name, step)
        checks.require_square(name, matrix)
        return matrix

    def transition_matrix(self, size: int, step: Step) -> Tensor:
        if step.terms.shape[-1] != size:
            found = step.terms.shape[-1]
            raise ValueError(f"the signal has {found} states; expected {size}, as initial has")
        return step.terms

    def next_probs(self, x: Tensor, step: Step) -> Tensor:
        """The law of the next state, `[B, N, K]`."""
        return gaussian.transform(self.transition_matrix(x.shape[-1], step).mT, x)

    def sample(self, x: Tensor, step: Step) -> Tensor:
        index = random.categorical(self.next_probs(x, step), step.noise.uniform(x[..., :1]))
        return random.one_hot(index, x)

    def log_prob(self, moved: Tensor, x: Tensor, step: Step) -> Tensor:
        return logspace.log((self.next_probs(x, step) * moved).sum(-1))

    def sample_weighted(self, x: Tensor, step: Step) -> tuple[Tensor, Tensor | None]:
        moved = self.sample(x, step)
        if not step.terms.requires_grad:
            return moved, None
        return moved, logspace.score(self.log_prob(moved, x, step))


class MarkovChain(Chain):
    """A discrete-time chain: `transition[i, j]` is the probability of going from i to j."""

    homogeneous = True

    def __init__(self, transition: Term) -> None:
        super().__init__()
        self.hold(transition=transition)
        self.check()

    def check(self) -> None:
        if (transition := self.known("transition")) is not None:
            checks.require_square("transition", transition)
            checks.require_probabilities("transition", transition)

    def prepare(self, step: Step) -> Tensor:
        return self._square("transition", step)


class ContinuousMarkovChain(Chain):
    """A continuous-time chain: `rates[i, j]` is the rate of going from i to j.

    The diagonal is either 0 or minus the sum of the rest of its row. Steps are exact at any `dt`.
    """

    homogeneous = True
    continuous = True

    def __init__(self, rates: Term) -> None:
        super().__init__()
        self.hold(rates=rates)
        self.check()

    def check(self) -> None:
        if (rates := self.known("rates")) is None:
            return
        checks.require_square("rates", rates)
        diagonal = rates.diagonal(dim1=-2, dim2=-1)
        between = rates - torch.diag_embed(diagonal)
        checks.require_nonnegative("rates", between)
        if not getattr(self.rates, "requires_grad", False):  # Training leaves the diagonal behind.
            leaving, sums = between.sum(-1), rates.sum(-1)
            wrong = (diagonal != 0) & (sums.abs() > 1e-4 * leaving)
            checks.forbid("the row sum of rates", sums, wrong, "0, or else a diagonal of zeros")

    def prepare(self, step: Step) -> Tensor:
        return discretise.chain_transition(self._square("rates", step), step.dt[..., None])
