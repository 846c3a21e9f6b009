"""A linear signal whose matrices switch with a hidden Markov chain of regimes."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.models.signals.base import Signal
from torchfilter.models.step import Step
from torchfilter.models.terms.component import Term
from torchfilter.ops import checks, gaussian, kalman, logspace, random


class Regimes(NamedTuple):
    """The terms of a step. The first axis of each has an entry for each row, or one for all."""

    transition: Tensor  # [B, K, K]
    matrices: Tensor  # [B, K, D, D]
    covs: Tensor  # [B, K, D, D]
    roots: Tensor  # [B, K, D, D]
    offsets: Tensor  # [B, K, D]

    def expected(self, x: Tensor) -> Tensor:
        """The next mean `[B, K, N, D]` in each regime, for states `[B, N, D]`."""
        return gaussian.matmul(x[:, None], self.matrices.mT) + self.offsets[:, :, None]

    def spread(self, cov: Tensor) -> Tensor:
        """The next covariance `[B, K, N, D, D]` in each regime, for `[B, N, D, D]`."""
        matrices = self.matrices[:, :, None]
        covs = self.covs[:, :, None]
        return kalman.predict_covariance(cov[:, None], matrices, covs)


class SwitchingLinearGaussian(Signal):
    """The next regime k ~ transition[j], and x' = matrices[k] x + offsets[k] + N(0, covs[k]).

    The state is x alone; `keep="regime"` gives the regimes' probabilities. Each term but `probs`
    may be a function of `t` and `u`, and each may have a first axis for the rows of a batch.

    Args:
        transition: `[K, K]`.
        matrices: `[K, D, D]`.
        covs: `[K, D, D]`; or a variance for each regime `[K]`, or one number for all.
        probs: The regime's law before the first step, `[K]`.
        offsets: `[K, D]`.
    """

    homogeneous = True
    _sample_calls_weighted = True

    def __init__(
        self,
        transition: Term,
        matrices: Term,
        covs: Term,
        probs: Term,
        offsets: Term | None = None,
    ) -> None:
        super().__init__()
        self.hold(transition=transition, matrices=matrices, covs=covs, probs=probs, offsets=offsets)
        start = self.known("probs")
        if start is None or start.ndim not in (1, 2):
            raise ValueError("probs is no vector; expected [K], or a module without arguments")
        self.regimes = start.shape[-1]
        self.check()

    def check(self) -> None:
        for name in self._signatures:
            if self.depends_on_state(name):
                raise ValueError(
                    f"{name} is a function of the state; expected one of t and u alone"
                )
        for name in ("transition", "probs"):
            value = self.known(name)
            if value is not None:
                checks.require_probabilities(name, value)
        self.check_finite("matrices", "offsets")
        matrices = self.known("matrices")
        if matrices is not None:
            checks.require_square("matrices", matrices)
            self._each("matrices", matrices, *matrices.shape[-2:])
        transition = self.known("transition")
        if transition is not None:
            self._each("transition", transition, self.regimes)
        covs = self.known("covs")
        if covs is not None and covs.ndim < 2:
            checks.require_nonnegative("covs", covs)
        elif covs is not None:
            covs = self._each("covs", covs, *(covs if matrices is None else matrices).shape[-2:])
            checks.require_covariance("covs", covs, definite=False)

    def _each(self, name: str, value: Tensor, *shape: int) -> Tensor:
        """A term as `[B or 1, K, *shape]`."""
        whole = [self.regimes, *shape]
        if list(value.shape[-len(whole) :]) != whole or value.ndim > len(whole) + 1:
            raise checks.shape_error(
                name, value, f"{whole}, for the {self.regimes} regimes of probs"
            )
        return value.reshape(-1, *whole)

    def prepare(self, step: Step) -> Regimes:
        matrices = self.evaluate("matrices", step)
        covs = self.evaluate("covs", step)
        checks.require_square("matrices", matrices)
        size = matrices.shape[-1]
        count = self.regimes
        if covs.shape in ((), (count,)):
            covs = covs.expand(count)[:, None, None] * gaussian.identity(size, covs)
        covs = self._each("covs", covs, size, size)
        offsets = covs.new_zeros(count, size)
        if self.offsets is not None:
            offsets = self.evaluate("offsets", step)
        return Regimes(
            self._each("transition", self.linear_map("transition", step)[:, 0], count),
            self._each("matrices", matrices, size, size),
            covs,
            gaussian.root(covs),
            self._each("offsets", offsets, size),
        )

    def terms_for(self, size: int, step: Step) -> Regimes:
        found = step.terms.matrices.shape[-1]
        if found != size:
            raise ValueError(f"matrices has size {found}; expected {size}, the size of the state")
        return step.terms

    def start(self, x: Tensor, step: Step) -> tuple[Tensor, Tensor | None]:
        probs = self.vector("probs", step)
        regime = random.one_hot(random.categorical(probs, step.noise.uniform(x[..., :1])), probs)
        return torch.cat([x, regime], -1), _score(probs, regime)

    def sample(self, x: Tensor, step: Step) -> Tensor:
        return self.sample_weighted(x, step)[0]

    def sample_weighted(self, x: Tensor, step: Step) -> tuple[Tensor, Tensor | None]:
        """As everywhere for this signal, `x` has the state and then its regime, one-hot."""
        state = x[..., : -self.regimes]
        last = x[..., -self.regimes :]
        terms = self.terms_for(state.shape[-1], step)
        probs = gaussian.matmul(last, terms.transition)
        index = random.categorical(probs, step.noise.uniform(x[..., :1]))
        noise = gaussian.matmul(step.noise.normal(state)[:, None], terms.roots.mT)
        moved = _of(terms.expected(state) + noise, index)
        regime = random.one_hot(index, probs)
        return torch.cat([moved, regime], -1), _score(probs, regime)

    def log_prob(self, moved: Tensor, x: Tensor, step: Step) -> Tensor:
        size = x.shape[-1] - self.regimes
        terms = self.terms_for(size, step)
        regime = moved[..., size:]
        white, half_log_det = gaussian.inverse_cholesky(terms.covs)
        z = gaussian.matmul(moved[:, None, :, :size] - terms.expected(x[..., :size]), white.mT)
        each = (z.square() + gaussian.LOG_2PI).sum(-1) / -2 - half_log_det[..., None]
        chance = (gaussian.matmul(x[..., size:], terms.transition) * regime).sum(-1)
        return logspace.log(chance) + _of(each[..., None], regime.argmax(-1))[..., 0]


def _of(values: Tensor, index: Tensor) -> Tensor:
    """From `[B, K, N, D]`, the values of each particle's own regime `[B, N]`."""
    return values.gather(1, index[:, None, :, None].expand(-1, 1, -1, values.shape[-1]))[:, 0]


def _score(probs: Tensor, regime: Tensor) -> Tensor | None:
    if probs.requires_grad:
        return logspace.score(logspace.log((probs * regime).sum(-1)))
    return None
