"""Backward passes for Gaussian beliefs."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.engine.smoothing import Backward
from torchfilter.filters.kalman.belief import (
    AnyGaussian,
    GaussianBelief,
    SplitBelief,
    joined,
    without_roots,
)
from torchfilter.filters.kalman.diffuse import split
from torchfilter.filters.kalman.diffuse.split import Split
from torchfilter.filters.particles import ParticleBelief
from torchfilter.models.noise import Noise
from torchfilter.models.step import Step
from torchfilter.ops import gaussian, kalman, moments
from torchfilter.ops.gaussian import matmul


class Tangent(NamedTuple):
    """A map near a belief's mean m: x goes to value + matrix (x - m) + N(0, cov)."""

    value: Tensor  # [B, 1, L]
    matrix: Tensor  # [B or 1, 1, L, D]
    cov: Tensor  # in the layouts of `ops.gaussian`


Predict = Callable[[AnyGaussian, Step], AnyGaussian]
Linearise = Callable[[AnyGaussian, Step], Tangent]
Draw = Callable[[Tensor, Tensor, Step], Tensor]


class Reversal(NamedTuple):
    """x given the next state x' and the data up to x: N(mean + gain (x' - ahead), left)."""

    mean: Tensor  # [B, 1, D]
    ahead: Tensor  # [B, 1, D]
    gain: Tensor  # [B, D, D]
    left: Split
    period: Tensor | None

    def expected(self, later: Tensor) -> Tensor:
        """The mean for each of the next states `[B, N, D]`."""
        return self.mean + matmul(moments.wrap(later - self.ahead, self.period), self.gain.mT)

    def average(self, later: AnyGaussian) -> AnyGaussian:
        """The law of x, if x' has the law `later`."""
        mean = moments.wrap(self.expected(later.mean[:, None])[:, 0], self.period)
        if isinstance(later, GaussianBelief):
            cov = kalman.predict_covariance(later.covariance, self.gain, self.left.narrow)
            return GaussianBelief(mean, cov)
        carried = split.predict(later.parts, self.gain, self.left.narrow.new_zeros(()))
        return SplitBelief.of(mean, split.add(carried, self.left))


class RauchTungStriebel(Backward):
    """m + G (m' - m⁻) and C + G P' G' for each substep, with G = P A' P⁻⁻¹ and C = P - G P⁻ G'.

    m' and P' are smoothed, and m⁻ and P⁻ predicted. `kalman.look_back` finds C without subtracting.
    """

    exact = True

    def __init__(self, predict: Predict, linearise: Linearise) -> None:
        self.predict = predict
        self.linearise = linearise
        self.end: GaussianBelief | None = None  # The last step's result, if later data gave it.

    def start(self, last: AnyGaussian, step: Step) -> AnyGaussian:
        return last if self.end is None else without_roots(self.end)

    def substeps(
        self, belief: AnyGaussian, moves: list[Step]
    ) -> Iterator[tuple[AnyGaussian, Step]]:
        """Each substep with the belief before it, last first."""
        beliefs = [belief]
        for step in moves[:-1]:
            beliefs.append(self.predict(beliefs[-1], step))
        return zip(beliefs[::-1], moves[::-1], strict=True)

    def reverse(self, before: AnyGaussian, later: Tensor, step: Step) -> Reversal:
        """The step backwards. `later` is the covariance that will be carried through it."""
        move = self.linearise(before, step)
        variances = later.diagonal(dim1=-2, dim2=-1)
        noise = gaussian.dense(move.cov, variances.shape[-1])
        if isinstance(before, SplitBelief):
            floor = kalman.resolvable(variances, noise[:, 0])[..., None]
            gain, left = split.look_back(before.parts, move.matrix[:, 0], move.cov[:, 0], floor)
        else:
            found = kalman.look_back(
                before.covariance[:, None], move.matrix, noise, variances[:, None]
            )
            gain = found[0][:, 0]
            left = split.rootless(found[1][:, 0])
        return Reversal(before.mean[:, None], move.value, gain, left, step.period)

    def back(
        self, carry: AnyGaussian, belief: AnyGaussian, moves: list[Step], noise: Noise
    ) -> AnyGaussian:
        for before, step in self.substeps(belief, moves):
            carry = self.reverse(before, _narrow(carry), step).average(carry)
        return carry

    def view(self, carry: AnyGaussian) -> GaussianBelief:
        return joined(carry)


class Paths(NamedTuple):
    """States `[B, N, D]` of sampled paths, and a covariance that says how far they spread."""

    particles: Tensor
    covariance: Tensor


def draw_gaussian(mean: Tensor, cov: Tensor, step: Step) -> Tensor:
    return _draw_split(mean, split.rootless(cov[:, 0]), step.noise)


class GaussianPaths(Backward):
    """Draws x from N(m + G (x' - m⁻), C), after a last state from `draw`."""

    stochastic = True
    advice = (
        "the model's prediction is not finite, or the data leave a state with an infinite "
        "variance, from which nothing can be drawn; give it a finite prior"
    )

    def __init__(self, smoother: RauchTungStriebel, count: int, draw: Draw = draw_gaussian) -> None:
        self.smoother = smoother
        self.count = count
        self.draw = draw
        self.end: Tensor | None = None  # The last states, if they were drawn with later ones.

    def start(self, last: AnyGaussian, step: Step) -> Paths:
        if self.end is not None:
            return Paths(self.end, last.covariance)
        mean = last.mean[:, None].expand(-1, self.count, -1)
        if isinstance(last, SplitBelief):
            x = _draw_split(mean, last.parts, step.noise)
        else:
            x = self.draw(mean, last.covariance[:, None], step)
        return Paths(moments.wrap(x, step.period), _narrow(last))

    def back(self, carry: Paths, belief: AnyGaussian, moves: list[Step], noise: Noise) -> Paths:
        x, cov = carry
        for before, step in self.smoother.substeps(belief, moves):
            law = self.smoother.reverse(before, cov, step)
            x = moments.wrap(_draw_split(law.expected(x), law.left, noise), step.period)
            cov = kalman.predict_covariance(cov, law.gain, split.finite_part(law.left))
        return Paths(x, cov)

    def view(self, carry: Paths) -> ParticleBelief:
        x = carry.particles
        return ParticleBelief(x, torch.full_like(x[..., 0], -math.log(self.count)))


def _narrow(belief: AnyGaussian) -> Tensor:
    if isinstance(belief, SplitBelief):
        return belief.narrow
    return belief.covariance


def _draw_split(mean: Tensor, cov: Split, noise: Noise) -> Tensor:
    """A draw for each of the means `[B, N, D]`. It is NaN where the variance is infinite."""
    x = mean + gaussian.transform(gaussian.pivoted_root(cov.narrow)[:, None], noise.normal(mean))
    if not cov.wide.shape[-1]:
        return x
    x = x + gaussian.transform(cov.wide[:, None], noise.normal(mean))
    return x.masked_fill((cov.diffuse != 0).any(-1)[:, None], math.nan)
