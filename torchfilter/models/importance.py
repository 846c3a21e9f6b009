"""Importance sampling: expectations under one law from draws of another."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchfilter.models.noise import Noise
from torchfilter.models.torch_laws import laws
from torchfilter.ops import checks, display, logspace
from torchfilter.ops.random import draw_keys


class ImportanceSample(NamedTuple):
    """Draws `[N, *batch, *event]` from q, and their log p / q, `[N, *batch]`."""

    samples: Tensor
    log_ratios: Tensor

    def __repr__(self) -> str:
        return display.describe("ImportanceSample", self._asdict())

    @property
    def weights(self) -> Tensor:
        """The ratios, normalised to sum to 1."""
        return self.log_ratios.softmax(0)

    @property
    def ess(self) -> Tensor:
        """The effective sample size, between 1 and N."""
        return 1 / self.weights.square().sum(0)

    @property
    def log_normaliser(self) -> Tensor:
        """The log of the mean ratio, which estimates ∫ p."""
        return self.log_ratios.logsumexp(0) - math.log(len(self.samples))

    def expectation(
        self, fn: Callable[[Tensor], Tensor] | None = None, *, self_normalised: bool = True
    ) -> Tensor:
        """The estimate of E_p fn(X), or of the mean.

        Self-normalised, it needs p only up to a constant and has a bias of order 1 / N. Plain, it
        is unbiased, and p must integrate to 1.
        """
        values = self.samples if fn is None else fn(self.samples)
        if self_normalised:
            weights = self.weights
        else:
            weights = self.log_ratios.exp() / len(self.samples)
        if values.shape[: weights.ndim] != weights.shape:
            raise checks.shape_error("the result of fn", values, f"{list(weights.shape)} first")
        weights = weights.reshape(*weights.shape, *[1] * (values.ndim - weights.ndim))
        return (weights * torch.where(weights > 0, values, 0.0)).sum(0)


def importance_sample(
    target: Distribution | Callable[[Tensor], Tensor],
    proposal: Distribution,
    num_samples: int,
    *,
    generator: torch.Generator | None = None,
) -> ImportanceSample:
    """Draw from `proposal` and weigh by `target`, a distribution or a log-density function."""
    count = checks.require_count("num_samples", num_samples)
    samples = Noise(draw_keys(1, 1, generator, torch.device("cpu"))).sample(proposal, (count,))
    log_q = proposal.log_prob(samples)
    if isinstance(target, Distribution):
        log_p = laws.log_prob(target, samples)
    else:
        log_p = target(samples)
    if log_p.shape != log_q.shape:
        raise checks.shape_error("the target's log-density", log_p, str(list(log_q.shape)))
    checks.forbid("the target's log-density", log_p, ~(log_p < math.inf), "a number or -inf")
    best = log_p.amax(0)
    checks.forbid(
        "the largest log-density", best, best.isinf(), "a proposal that covers the target"
    )
    # A draw that is not reparameterised has a score, which cancels the gradient of 1 / q.
    return ImportanceSample(
        samples, log_p - (log_q if proposal.has_rsample else log_q - logspace.score(log_q))
    )
