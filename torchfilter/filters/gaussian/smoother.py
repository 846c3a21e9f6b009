"""Backward passes for Gaussian beliefs."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfilter.engine.smoothing import Backward
from torchfilter.filters.gaussian.belief import GaussianBelief
from torchfilter.filters.particles import ParticleBelief
from torchfilter.models.noise import Noise
from torchfilter.models.step import Step
from torchfilter.ops import gaussian, moments


class RauchTungStriebel(Backward):
    """m + G (m' - m⁻) and P + G (P' - P⁻) G', with G = cov(x, x') P⁻⁻¹, for each substep."""

    exact = True

    def __init__(
        self, predict: Callable[[Any, Step], tuple[GaussianBelief, Callable[[], Tensor]]]
    ) -> None:
        self.predict = predict

    def links(
        self, belief: Any, moves: list[Step]
    ) -> Iterator[tuple[Any, GaussianBelief, Tensor, Step]]:
        """The beliefs before and after each substep, and its gain `[B, D, D]`, last first."""
        links = []
        for step in moves:
            predicted, cross = self.predict(belief, step)
            gain = (cross() @ gaussian.generalised_inverse(predicted.covariance[:, None]))[:, 0]
            links.append((belief, predicted, gain, step))
            belief = predicted
        return reversed(links)

    def back(self, carry: Any, belief: Any, moves: list[Step], noise: Noise) -> Any:
        for link in self.links(belief, moves):
            carry = self.carry_back(carry, *link, noise)
        return carry

    def carry_back(
        self, carry: Any, before: Any, after: GaussianBelief, gain: Tensor, step: Step, noise: Noise
    ) -> Any:
        mean = (
            before[0] + (gain @ moments.wrap(carry[0] - after.mean, step.period)[..., None])[..., 0]
        )
        cov = before[1] + gain @ (carry[1] - after.covariance) @ gain.mT
        return GaussianBelief(moments.wrap(mean, step.period), gaussian.symmetric(cov))


def _draw(mean: Tensor, cov: Tensor, step: Step) -> Tensor:
    return mean + gaussian.transform(gaussian.root(cov), step.noise.normal(mean))


class GaussianPaths(RauchTungStriebel):
    """Draws x from N(m + G (x' - m⁻), P - G P⁻ G'), after a last state from `draw`."""

    stochastic = True
    exact = False

    def __init__(self, predict: Any, count: int, draw: Callable[..., Tensor] = _draw) -> None:
        super().__init__(predict)
        self.count, self.draw = count, draw

    def start(self, last: Any, step: Step) -> ParticleBelief:
        x = self.draw(last[0][:, None].expand(-1, self.count, -1), last[1][:, None], step)
        return ParticleBelief(
            moments.wrap(x, step.period), torch.full_like(x[..., 0], -math.log(self.count))
        )

    def carry_back(
        self, carry: Any, before: Any, after: GaussianBelief, gain: Tensor, step: Step, noise: Noise
    ) -> ParticleBelief:
        x, left = carry.particles, before[1] - gain @ after.covariance @ gain.mT
        mean = before[0][:, None] + moments.wrap(x - after.mean[:, None], step.period) @ gain.mT
        x = mean + gaussian.transform(
            gaussian.root(left[:, None], before[1][:, None]), noise.normal(x)
        )
        return carry._replace(particles=moments.wrap(x, step.period))


class Tilted(NamedTuple):
    """A Gaussian path law times cosh(b + k·x) at its last state, seen at one step."""

    centre: Tensor
    scale: Tensor
    push: Tensor  # cov(x, k·x at the end), [B, D]
    lean: Tensor  # tanh(b + k·m at the end), [B, 1]

    @classmethod
    def at_end(cls, signal: Any, belief: Any) -> "Tilted":
        centre, scale = belief
        step = Step(centre.new_ones(1, 1, 1))
        push = signal.push(scale[:, None], centre.shape[-1], step)[:, 0]
        return cls(centre, scale, push, signal.lean(centre[:, None], step)[:, 0].tanh())

    def moments(self) -> GaussianBelief:
        spread = self.push[:, :, None] * (self.push * (1 - self.lean.square()))[:, None]
        return GaussianBelief(self.centre + self.push * self.lean, self.scale + spread)


class TiltedSmoother(RauchTungStriebel):
    """The Beneš smoother: its signal is Brownian motion tilted at the last state alone."""

    def __init__(self, predict: Any, signal: Any) -> None:
        super().__init__(predict)
        self.signal = signal

    def start(self, last: Any, step: Step) -> Tilted:
        return Tilted.at_end(self.signal, last)

    def carry_back(
        self, carry: Any, before: Any, after: GaussianBelief, gain: Tensor, step: Step, noise: Noise
    ) -> Tilted:
        centre, scale = super().carry_back(carry, before, after, gain, step, noise)
        return Tilted(centre, scale, (gain @ carry.push[..., None])[..., 0], carry.lean)

    def view(self, carry: Any) -> GaussianBelief:
        return carry.moments()
