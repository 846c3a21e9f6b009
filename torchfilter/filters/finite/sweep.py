"""The sweep of a Markov chain that can reach every state in one step."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfilter.compiler import trees
from torchfilter.engine.data import Data
from torchfilter.engine.loop import Plan
from torchfilter.engine.runners.sweep import Sweep, kept_at_once
from torchfilter.filters.finite.belief import CategoricalBelief
from torchfilter.models.observations import CategoricalObservation, LogLikelihood, Observation
from torchfilter.models.step import Step
from torchfilter.ops import chain_passes, logspace, memory, rows

# The most numbers in a chunk's likelihoods, whose terms may each be held at once.
_NUMBERS = 2**20


class _Probabilities(NamedTuple):
    probs: Tensor


def _step(transition: Tensor, last: _Probabilities, evidence: Tensor) -> tuple[Any, Any]:
    """What `chain_passes` does for all steps, for the compiler to do for one."""
    scaled, peak = chain_passes.likelihoods(evidence)
    joint = last.probs @ transition * scaled
    total = joint.sum(-1)
    probs = joint * (1 / total)[:, None]
    return _Probabilities(probs), (probs, total.log() + peak)


class ChainSweep(Sweep):
    """Scores all steps' data at once, and then needs four small operations a step."""

    def __init__(self, f: Any, plan: Plan, transition: Tensor, data: Data) -> None:
        self.f, self.plan, self.transition = f, plan, transition
        batch, _, channels = data.y.shape
        terms = 1 if f.model.observation.scores_by_product else channels
        self.smooths_moments = terms == 1 and not torch.is_grad_enabled()
        self.fused = f.compiled and f._runner.loops
        numbers = _NUMBERS if rows.on_host(data.y) and not self.fused else 32 * _NUMBERS
        numbers = max(numbers, 8 * _NUMBERS) if batch == 1 else numbers  # Room for blocks.
        # With gradients every step is stored in any case, and each chunk costs a K × K product.
        self.chunk = max(
            64 if transition.requires_grad else 1, numbers // (batch * len(transition) * terms)
        )

    @classmethod
    def for_call(cls, f: Any, plan: Any, data: Data) -> "ChainSweep | None":
        single = f.model.signal.transition_matrix(f.model.state_size, plan.signal.base)
        if len(single) > 1 or not _same_for_all_rows(f.model.observation, plan.observation.base):
            return None
        transition = functools.reduce(torch.matmul, [single[0, 0]] * plan.signal.parts)
        if not transition.detach().amin() >= chain_passes.floor(transition.dtype):
            return None
        return cls(f, plan, transition, data)

    def __call__(self, belief: CategoricalBelief, data: Data) -> tuple[Any, tuple[Tensor, ...]]:
        evidence, blind = self._evidence(data)
        start = belief.probs
        probs, log_likelihood = self._forward(start, evidence)
        if blind is not None:
            log_likelihood = torch.where(blind, 0.0, log_likelihood)

        # The logs of unlikely states come from the prediction, where none of them underflows.
        @functools.cache
        def predicted() -> CategoricalBelief:
            return CategoricalBelief((torch.cat([start[None], probs[:-1]]) @ self.transition).log())

        @functools.cache
        def beliefs() -> CategoricalBelief:
            return CategoricalBelief(logspace.normalise(predicted().log_probs + evidence)[0])

        last = ((probs[-2] if len(probs) > 1 else start) @ self.transition).log() + evidence[-1]
        kept = kept_at_once(self.plan.keep, beliefs, predicted, log_likelihood)
        diverged = torch.zeros_like(log_likelihood, dtype=torch.bool)
        record = (probs, _variance(probs), log_likelihood, diverged, *kept)
        return CategoricalBelief(logspace.normalise(last)[0]), record

    def _forward(self, start: Tensor, evidence: Tensor) -> tuple[Tensor, ...]:
        trains = any(x.requires_grad for x in (start, evidence, self.transition))
        if self.fused and not trains:
            context, carry = (self.transition,), _Probabilities(start)
            if done := self.f._runner.try_loop(_step, context, carry, evidence):
                return done[1]
        scaled, peak = chain_passes.likelihoods(evidence)
        probs, sums = chain_passes.forward(start, self.transition, scaled)
        return probs, sums[..., 0].log() + peak

    def _evidence(self, data: Data) -> tuple[Tensor, Tensor | None]:
        """log p(y | state) `[T, B, K]`, and the steps without data, if there may be any."""
        step = self.plan.observation.base  # type: ignore[union-attr]
        # Rows and steps become one axis. If that takes a copy, it may as well put time first.
        order = (0, 1) if data.y.is_contiguous() else (1, 0)
        y = data.y.to(step.dt.dtype).permute(*order, 2)
        flat, observed = self.f.model.observation.fill(y.flatten(0, 1)[:, None], data.dt)
        evidence = self.f.evidence(flat, step._replace(observed=observed))
        evidence = evidence.unflatten(0, y.shape[:2]).permute(*order[::-1], 2)
        if all(stride == 0 for stride in observed.stride()):
            return evidence, None
        blind = ~observed.any(-1).reshape(y.shape[:2]).permute(*order[::-1])
        return torch.where(blind[..., None], 0.0, evidence), blind

    def smooth_moments(self, mean: Tensor, data: Data) -> tuple[Tensor, Tensor]:
        evidence = chain_passes.likelihoods(self._evidence(data)[0])[0]
        probs = chain_passes.smoothed(mean, self.transition, evidence)
        return probs, _variance(probs)

    def smooth(self, filtered: CategoricalBelief) -> CategoricalBelief:
        # In logs, as p(x | all) = p(x | so far) × a factor of moderate size.
        probs = logspace.at_least(filtered.log_probs, chain_passes.log_least(self.transition)).exp()
        factors = chain_passes.backward(probs, self.transition)
        return CategoricalBelief(logspace.normalise(filtered.log_probs + factors.log())[0])


def _variance(probs: Tensor) -> Tensor:
    if probs.requires_grad:
        return probs * (1 - probs)
    p = probs.transpose(0, 1)
    return torch.addcmul(p, p, p, value=-1, out=memory.empty(p.shape, p.dtype, p)).transpose(0, 1)


def _same_for_all_rows(observation: Observation, step: Step) -> bool:
    """Whether steps can be scored as if they were further rows."""
    if isinstance(observation, LogLikelihood):
        return observation.fn is None
    if isinstance(observation, CategoricalObservation):
        return (probs := observation.known("probs")) is not None and probs.ndim == 2
    return all(len(x) == 1 for x in trees.tensors(step.terms))
