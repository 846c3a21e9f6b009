"""Observations of one of several symbols."""

import math

import torch
from torch import Tensor

from torchfilter.models.observations.base import Observation, require_channels
from torchfilter.models.step import Step
from torchfilter.models.terms.component import Term
from torchfilter.ops import checks, gaussian, logspace, random


class CategoricalObservation(Observation):
    """One of C symbols, given in `y` as its index, `[B, T, 1]`.

    `probs[i, c]` is the probability of symbol c in state i. For a state that is not finite,
    `probs` is a function that returns `[..., C]`.
    """

    homogeneous = True

    def __init__(self, probs: Term) -> None:
        super().__init__()
        self.hold(probs=probs)
        self.check()

    def check(self) -> None:
        probs = self.known("probs")
        if probs is not None:
            checks.require_probabilities("probs", probs)

    def check_data(self, y: Tensor) -> None:
        probs = self.known("probs")
        symbols = math.inf if probs is None else probs.shape[-1]
        bad = (y < 0) | (y >= symbols) | (y.frac() > 0)
        checks.forbid("y", y, bad, f"the index of a symbol, a whole number in [0, {symbols})")

    @property
    def needs_finite_state(self) -> bool:
        return not self.depends_on_state("probs")

    def _probs(self, x: Tensor, step: Step) -> Tensor:
        if self.depends_on_state("probs"):
            return self.response("probs", x, step)
        probs = self.linear_map("probs", step)
        if probs.shape[-2] != x.shape[-1]:
            raise checks.shape_error("probs", probs[0, 0], f"[{x.shape[-1]}, C], a row a state")
        return gaussian.transform(probs.mT, x)

    def log_prob(self, x: Tensor, y: Tensor, step: Step) -> Tensor:
        require_channels(y, 1)
        probs = self._probs(x, step)
        return logspace.log((probs * random.one_hot(y[..., 0], probs)).sum(-1))

    def channel_moments(self, x: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        """Those of the symbol's index. With two symbols, the mean is the second one's chance."""
        probs = self._probs(x, step)
        index = torch.arange(probs.shape[-1], dtype=probs.dtype, device=probs.device)
        mean = (probs * index).sum(-1, keepdim=True)
        return mean, (probs * (index - mean).square()).sum(-1, keepdim=True)

    def sample(self, x: Tensor, step: Step) -> Tensor:
        index = random.categorical(self._probs(x, step), step.noise.uniform(x[..., :1]))
        return index[..., None].to(x.dtype)
