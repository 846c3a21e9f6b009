"""Proposals: ways for a particle filter to move its particles with the next observation in view."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, distributions

from torchfilter.models.benes import BenesSDE
from torchfilter.models.chains import Chain
from torchfilter.models.component import Component, covariance_layout, require_size
from torchfilter.models.observations import GaussianObservation
from torchfilter.models.signals import GaussianSignal
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.ops import checks, gaussian, kalman, logspace, moments, random, rows


class Proposal(Component):
    """Base class. With substeps, a proposal makes the last one and the signal the others."""

    def forward(
        self, model: Any, x: Tensor, blind: Tensor, y: Tensor, move: Step, step: Step
    ) -> tuple[Tensor, Tensor]:
        """New particles x' and their log-weights log p(x' | x) p(y | x') / q(x' | x, y).

        `blind` is a draw from p(x' | x); `move` and `step` are the signal's and observation's.
        """
        raise NotImplementedError


class OptimalGaussianProposal(Proposal):
    """p(x' | x, y) for a Gaussian transition and a linear Gaussian observation.

    A draw from the signal, updated with a perturbed observation, has this law. That needs no
    factor of the posterior covariance, which may be singular.
    """

    def forward(
        self, model: Any, x: Tensor, blind: Tensor, y: Tensor, move: Step, step: Step
    ) -> tuple[Tensor, Tensor]:
        mean, cov = model.signal.moments(x, move)
        cov = gaussian.dense(cov, x.shape[-1])
        matrix, noise, offset = model.observation.linear_terms(x.shape[-1], step)
        innovation = model.observation.residual(y, gaussian.transform(matrix, mean) + offset, step)
        miss = gaussian.transform(matrix, moments.wrap(blind - mean, move.period))
        miss = miss + gaussian.transform(gaussian.root(noise), step.noise.normal(innovation))
        shift, _, _ = kalman.update(cov, matrix, noise, innovation - miss, step.observed)
        _, _, evidence = kalman.update(cov, matrix, noise, innovation, step.observed)
        return blind + shift, evidence


class OptimalChainProposal(Proposal):
    """p(x' | x, y) for a finite state, by listing the K candidates."""

    def forward(
        self, model: Any, x: Tensor, blind: Tensor, y: Tensor, move: Step, step: Step
    ) -> tuple[Tensor, Tensor]:
        states = gaussian.identity(x.shape[-1], x).expand(len(x), -1, -1)
        prior = logspace.log(model.signal.next_probs(x, move))
        likelihood = model.observation.log_prob(states, y, step)[:, None]
        log_probs, evidence = logspace.normalise(prior + likelihood)
        index = random.categorical(logspace.exp(log_probs), step.noise.uniform(x[..., :1]))
        chosen = log_probs.gather(-1, index[..., None])[..., 0]
        return random.one_hot(index, x), evidence + logspace.score(chosen)


class FunctionProposal(Proposal):
    """The user's `fn(x, y)`, which may declare `dt`, `t`, `u`, `history` and `observed`.

    It returns a torch distribution over `[B, N, D]`, or a mean with a covariance: a number,
    `[D]`, `[D, D]`, variances `[B, N, D]` or matrices `[B, N, D, D]`.
    """

    def __init__(self, fn: Callable[..., Any]) -> None:
        super().__init__()
        self.hold(proposal=fn)

    def forward(
        self, model: Any, x: Tensor, blind: Tensor, y: Tensor, move: Step, step: Step
    ) -> tuple[Tensor, Tensor]:
        move, still = model.signal.with_length(move)
        law = self.call("proposal", step._replace(dt=move.dt), x, y.expand(-1, x.shape[1], -1))
        moved, log_q = _draw(law, x, step)
        log_ratio = model.signal.log_prob(moved, x, move) - log_q
        if model.continuous and not rows.surely_none(still):
            moved = rows.pick(still, blind, moved)
            log_ratio = rows.pick(still, torch.zeros_like(log_ratio), log_ratio)
        return moved, log_ratio + model.observation.log_prob(moved, y, step)


def _draw(law: Any, x: Tensor, step: Step) -> tuple[Tensor, Tensor]:
    """A draw from what the user's function returned, and its log-density."""
    base = law.base_dist if isinstance(law, distributions.Independent) else law
    if isinstance(base, distributions.Normal):
        law = base.loc, base.scale.square().expand_as(x)
    elif isinstance(law, distributions.MultivariateNormal):
        law = law.loc, law.covariance_matrix.expand(*x.shape, -1)
    if isinstance(law, distributions.Distribution):
        moved = step.noise.sample(law)
        if moved.shape != x.shape:
            raise checks.shape_error("a draw from proposal", moved, str(list(x.shape)))
        log_q = law.log_prob(moved).reshape(*x.shape[:2], -1).sum(-1)
        # Without a reparameterisation, the draw's score cancels the gradient of 1 / q.
        return moved, log_q if law.has_rsample else log_q.detach()
    if not (isinstance(law, tuple) and len(law) == 2):
        raise ValueError(
            f"proposal returned a {type(law).__name__}; expected (mean, cov) or a distribution"
        )
    mean, cov = law
    if mean.shape != x.shape:
        raise checks.shape_error("the mean from proposal", mean, str(list(x.shape)))
    cov = cov.to(x) if isinstance(cov, Tensor) else x.new_full((), cov)
    cov = cov if cov.ndim > 2 else covariance_layout("the cov from proposal", cov)
    require_size("the cov from proposal", cov, x.shape[-1], "the state")
    offset = gaussian.transform(gaussian.root(cov), step.noise.normal(x))
    return mean.to(x) + offset, gaussian.log_prob(offset, cov)


def as_proposal(
    proposal: str | Proposal | Callable[..., Any] | None, model: StateSpaceModel
) -> Proposal | None:
    signal, observation = model.signal, model.observation
    if proposal is None or isinstance(proposal, Proposal):
        return proposal
    if callable(proposal):
        if not signal.has_density:
            raise ValueError(
                f"proposal is given, but this {type(signal).__name__} has no transition density "
                "to weigh it by; expected proposal=None"
            )
        return FunctionProposal(proposal)
    if checks.require_choice("proposal", proposal, ("bootstrap", "optimal")) == "bootstrap":
        return None
    if isinstance(signal, Chain):
        return OptimalChainProposal()
    smooth = (
        isinstance(signal, GaussianSignal)
        and not signal.has_jumps
        and not isinstance(signal, BenesSDE)
    )
    if smooth and isinstance(observation, GaussianObservation) and observation.linear:
        return OptimalGaussianProposal()
    raise ValueError(
        "proposal is 'optimal', but this model has none in closed form; expected a Markov chain, "
        "or a Gaussian signal without jumps and a Gaussian observation whose h is a matrix"
    )
