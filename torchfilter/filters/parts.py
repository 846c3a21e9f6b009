"""Filters that have several updates, and take each part of a `JointObservation` by its own.

The parts are independent given the state, so Bayes' rule may take them one after another:

    p(x | y_1, y_2) ∝ p(y_2 | x) p(x | y_1),   and   p(y_1, y_2) = p(y_1) p(y_2 | y_1).
"""

from collections.abc import Callable, Sequence
from typing import cast

import torch
from torch import Tensor

from torchfilter.engine.filter import Filter
from torchfilter.engine.recursion import Held
from torchfilter.models.observations.base import Observation
from torchfilter.models.observations.gaussian import has_additive_noise
from torchfilter.models.observations.joint import JointObservation, is_separable, parts_of
from torchfilter.models.step import Step
from torchfilter.ops import rows

Correction = Callable[[Observation, Held, Tensor, Step], tuple[Held, Tensor]]


class PartByPart(Filter[Held]):
    """A subclass writes these methods for one observation, which is the model's or a part of it."""

    def share_part(self, observation: Observation, step: Step) -> object:
        return None

    def prepare_part(self, observation: Observation, step: Step) -> object:
        return observation.prepare(step)

    def describe_part(self, observation: Observation) -> str:
        return ""

    def share_observation(self, step: Step) -> object:
        return self._for_each_part(self.share_part, step)

    def prepare_observation(self, step: Step) -> object:
        return self._for_each_part(self.prepare_part, step)

    def describe_update(self) -> str:
        return "; then ".join(
            self.describe_part(x) for x in _in_order(parts_of(self.model.observation))
        )

    def _for_each_part(self, find: Callable[[Observation, Step], object], step: Step) -> object:
        observation = self.model.observation
        if not is_separable(observation):
            return find(observation, step)
        steps = cast(JointObservation, observation).steps(step)
        return tuple(find(part, own) for part, _, own in steps)

    def in_turn(
        self, correct: Correction[Held], belief: Held, y: Tensor, step: Step
    ) -> tuple[Held, Tensor]:
        """`correct` the belief with each part. One that a row lacks leaves that row as it is."""
        observation = self.model.observation
        if not is_separable(observation):
            return correct(observation, belief, y, step)
        parts = list(cast(JointObservation, observation).steps(step))
        total = torch.zeros_like(y[:, 0, 0])
        for is_first in (True, False):
            for part, channels, own in parts:
                seen = own.observed.any((1, 2))
                if has_additive_noise(part) != is_first or rows.surely_none(seen):
                    continue
                corrected, log_likelihood = correct(part, belief, y[..., channels], own)
                belief = rows.pick_fields(~seen | log_likelihood.isneginf(), belief, corrected)
                total = total + torch.where(seen, log_likelihood, 0.0)
        return belief, total


def _in_order(parts: Sequence[Observation]) -> list[Observation]:
    """Gaussian parts come first. They narrow the belief over which the others are approximated."""
    return sorted(parts, key=lambda part: not has_additive_noise(part))
