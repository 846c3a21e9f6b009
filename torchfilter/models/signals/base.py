"""The base class of signals."""

from typing import ClassVar

import torch
from torch import Tensor

from torchfilter.models import short_cuts
from torchfilter.models.step import Step
from torchfilter.models.terms.component import Component
from torchfilter.ops import rows


class Signal(Component):
    """How the hidden state moves. Subclass it and write `sample` to define your own.

    Attributes:
        continuous: Whether the signal lives in continuous time, so that calls need `dt`.
        regimes: The number of hidden regimes, if it switches between any. The `x` that its methods
            take and give then has the regime after the state, as a one-hot vector.
    """

    continuous: bool = False
    regimes: int = 0
    _sample_calls_weighted: ClassVar[bool] = False  # And not the other way round.

    def start(self, x: Tensor, step: Step) -> tuple[Tensor, Tensor | None]:
        """Initial states with their regimes, and the score `[B, N]` of drawing those."""
        return x, None

    def sample(self, x: Tensor, step: Step) -> Tensor:
        """The states `[B, N, D]` one step after `x`. Draw from `step.noise`."""
        raise NotImplementedError(f"{type(self).__name__} does not define sample")

    def log_prob(self, moved: Tensor, x: Tensor, step: Step) -> Tensor:
        """log p(moved | x), `[B, N]`. Only a particle filter with a proposal needs it."""
        raise NotImplementedError(f"{type(self).__name__} does not define log_prob")

    def pairwise_log_prob(self, moved: Tensor, x: Tensor, step: Step) -> Tensor:
        """log p(moved_m | x_n) for all pairs, `[B, N, M]`."""
        count = x.shape[1]
        targets = moved.shape[1]
        pairs = moved.repeat(1, count, 1), x.repeat_interleave(targets, dim=1)
        return self.log_prob(*pairs, step).unflatten(1, (count, targets))

    @property
    def has_density(self) -> bool:
        defined = type(self).log_prob is not Signal.log_prob or "log_prob" in self.__dict__
        return defined and short_cuts.holds(self, short_cuts.DENSITY)

    def with_length(self, step: Step) -> tuple[Step, Tensor]:
        """A step of length 0 has no density. Give such rows length 1, and say which they are."""
        still = step.dt.reshape(-1) == 0
        if self.continuous and not rows.surely_none(still):
            step = step._replace(dt=torch.where(step.dt > 0, step.dt, 1.0))
            step = step._replace(terms=self.prepare(step))
        return step, still

    def sample_weighted(self, x: Tensor, step: Step) -> tuple[Tensor, Tensor | None]:
        """What particle filters call: new states, and a term `[B, N]` for their log-weights.

        The term is the score of any discrete draws, which has value 0 and carries their
        gradient, or a log importance ratio if the states do not follow the law of `sample`.
        """
        return self.sample(x, step), None

    def transition_moments(self, x: Tensor, step: Step) -> tuple[Tensor, Tensor] | None:
        """The mean `[B, N, D]` and covariance of what `sample` draws; None if they are not known.

        The covariance is a diagonal `[B, N, D]` or a matrix `[B, N, D, D]`, where an axis of size 1
        is shared. With these, the feedback filter matches the signal's noise.
        """
        return None

    def draw_for_filter(self, x: Tensor, step: Step) -> tuple[Tensor, Tensor | None]:
        """`sample_weighted`, unless that would skip a `sample` that the user has replaced."""
        if self._sample_calls_weighted and not short_cuts.holds(self, short_cuts.WEIGHTED_DRAW):
            return self.sample(x, step), None
        return self.sample_weighted(x, step)
