"""Signals and observations that follow any of torch's distributions."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchfilter.models import short_cuts
from torchfilter.models.noise import Noise
from torchfilter.models.observations.base import Observation, require_channels
from torchfilter.models.signals.base import Signal
from torchfilter.models.step import Step
from torchfilter.models.terms.component import Component
from torchfilter.models.torch_laws import draws, laws
from torchfilter.ops import checks, logspace, moments, rows


class _Law(NamedTuple):
    """A distribution over `[B, N, size]`. If it is `scalar`, it lacks the last axis."""

    law: Distribution
    size: int
    scalar: bool

    @classmethod
    def at(cls, part: Component, x: Tensor, step: Step) -> "_Law":
        law = part.call("fn", step, x)
        if not isinstance(law, Distribution):
            raise ValueError(f"fn returned a {type(law).__name__}; expected a torch distribution")
        shape = [*law.batch_shape, *law.event_shape]
        event = len(law.event_shape)
        fits = len(shape) < 2 or (len(shape) - event > 1 and shape[1] in (1, x.shape[1]))
        if not fits or len(shape) > 3:
            raise ValueError(
                f"fn returned a {type(law).__name__} over values of shape {shape}; expected "
                f"[{x.shape[0]}, {x.shape[1]}, size] for states {list(x.shape)}"
            )
        scalar = len(shape) in (0, 2)
        return cls(law, 1 if scalar else shape[-1], scalar)

    def log_prob(self, value: Tensor, observed: Tensor | None = None) -> Tensor:
        """Without the last axis of `value`."""
        if self.scalar:
            value = value[..., 0]
            observed = None if observed is None else observed[..., 0]
        terms = laws.log_prob(self.law, value, observed)
        if self.scalar or self.law.event_shape:
            return terms
        return terms.sum(-1)

    def draw(self, x: Tensor, noise: Noise) -> draws.Draw:
        """`[B, N, size]`, and `[B, N]`."""
        law = self.law
        shape = x.shape[:2] if self.scalar or law.event_shape else (*x.shape[:2], self.size)
        value, density = draws.draw(
            law if law.batch_shape == shape else law.expand(shape), noise, x
        )
        if density is not None and density.ndim > 2:
            density = density.sum(-1)
        return draws.Draw(value.to(x.dtype).reshape(*x.shape[:2], self.size), density)


def _require_function(fn: object, example: str) -> None:
    if not callable(fn):
        raise ValueError(f"fn is a {type(fn).__name__}; expected a function, such as {example}")


class DistributionObservation(Observation):
    """y ~ fn(x), where `fn` returns a torch distribution over `[B, N, L]`, or `[B, N]` if L is 1.

    Missing channels are left out of independent laws, Gaussians and mixtures of those. Any other
    joint law skips a step in which one is missing. A value outside the support is impossible.

    Args:
        fn: A function or module of the state. It may declare `dt`, `t`, `u` and `history`.
        history: How many past steps of data it receives, if it declares `history`.
        channels: L. Only needed to simulate a law that depends on its history.
    """

    homogeneous = True

    def __init__(
        self,
        fn: Callable[..., Distribution],
        *,
        history: int | None = None,
        channels: int | None = None,
    ) -> None:
        super().__init__()
        _require_function(fn, "lambda x: StudentT(4, x, 1)")
        self.hold(fn=fn)
        default = int(self.asks_for("history"))
        if history is None:
            self.history = default
        else:
            self.history = checks.require_count("history", history)
        if channels is None:
            self.channels = None
        else:
            self.channels = checks.require_count("channels", channels)

    def tabulate(self, states: Tensor, step: Step) -> Tensor:
        """The states, in one row unless the law differs from row to row."""
        with laws.unchecked():
            shape = _Law.at(self, states, step).law.batch_shape
        if len(shape) > 1:
            return states.expand(max(shape[0], len(states)), -1, -1)
        return states

    def log_prob(self, x: Tensor, y: Tensor, step: Step) -> Tensor:
        with laws.unchecked():
            law = _Law.at(self, x if step.terms is None else step.terms, step)
            require_channels(y, law.size)
            terms = law.log_prob(y, None if step.complete else step.observed)
        return terms.to(y.dtype).expand(len(y), x.shape[1])

    def channel_moments(self, x: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        with laws.unchecked():
            law = _Law.at(self, x, step)
            found = [v[..., None] if law.scalar else v for v in laws.moments(law.law)]
        mean, variance = torch.broadcast_tensors(*found, x[..., :1])[:2]
        return mean.to(x.dtype), variance.to(x.dtype)

    def sample(self, x: Tensor, step: Step) -> Tensor:
        with laws.unchecked():
            return _Law.at(self, x, step).draw(x, step.noise).value


class DistributionSignal(Signal):
    """x' ~ fn(x), where `fn` returns a torch distribution over `[B, N, D]`, or `[B, N]` if D is 1.

    Args:
        fn: A function or module of the state. It may declare `t`, `u` and `history`. If it takes
            `dt` as well, the signal is in continuous time, and `fn` gives the law after that long.
    """

    homogeneous = True
    _sample_calls_weighted = True

    def __init__(self, fn: Callable[..., Distribution]) -> None:
        super().__init__()
        _require_function(fn, "lambda x: StudentT(4, 0.9 * x, 1)")
        self.hold(fn=fn)
        self.continuous = self.asks_for("dt")

    def _law(self, x: Tensor, step: Step) -> _Law:
        law = _Law.at(self, x, step)
        if law.size != x.shape[-1]:
            raise ValueError(
                f"fn returned a law of size {law.size}; expected {x.shape[-1]}, as the state has"
            )
        return law

    def sample(self, x: Tensor, step: Step) -> Tensor:
        return self.sample_weighted(x, step)[0]

    def sample_weighted(self, x: Tensor, step: Step) -> tuple[Tensor, Tensor | None]:
        step, still = self.with_length(step)
        with laws.unchecked():
            moved, density = self._law(x, step).draw(x, step.noise)
        if density is None or not density.requires_grad:
            score = None
        else:
            score = logspace.score(density)
        if self.continuous and not rows.surely_none(still):
            moved = rows.pick(still, x, moved)
            score = None if score is None else score * ~still[:, None]
        return moved, score

    def transition_moments(self, x: Tensor, step: Step) -> tuple[Tensor, Tensor] | None:
        step, still = self.with_length(step)
        with laws.unchecked():
            law = self._law(x, step)
            found = laws.mean_and_cov(law.law)
        if found is None:
            return None
        mean, cov = (moment.to(x.dtype) for moment in found)
        if law.scalar:
            mean = mean[..., None]
            cov = cov[..., None]
        if cov.ndim == mean.ndim:
            cov = cov.expand_as(x)
        else:
            cov = cov.expand(*x.shape, -1)
        if self.continuous and not rows.surely_none(still):
            mean = rows.pick(still, x, mean.expand_as(x))
            cov = rows.pick(still, torch.zeros_like(cov), cov)
        return mean.expand_as(x), cov

    def log_prob(self, moved: Tensor, x: Tensor, step: Step) -> Tensor:
        if step.period is not None:  # An angle is taken to have gone the short way round.
            moved = x + moments.wrap(moved - x, step.period)
        with laws.unchecked():
            terms = self._law(x, step).log_prob(moved).to(x.dtype)
        return terms.expand(torch.broadcast_shapes(terms.shape, x.shape[:2]))

    def pairwise_log_prob(self, moved: Tensor, x: Tensor, step: Step) -> Tensor:
        if not short_cuts.holds(self, short_cuts.PAIRWISE_DENSITY):
            return super().pairwise_log_prob(moved, x, step)
        # With the targets on an axis before the law's own, `fn` is called on each state once.
        return self.log_prob(moved.transpose(0, 1)[:, :, None], x, step).permute(1, 2, 0)
