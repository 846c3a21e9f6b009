"""The smoother for sensors without noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.compiler import trees
from torchfilter.engine.call import Call
from torchfilter.engine.smoothing import Backward, Moves
from torchfilter.engine.step import Frame, make_frames
from torchfilter.filters.kalman.belief import AnyGaussian, GaussianBelief
from torchfilter.filters.kalman.diffuse import degenerate, split
from torchfilter.filters.kalman.smoother import RauchTungStriebel, Tangent
from torchfilter.models.noise import Noise
from torchfilter.models.observations.gaussian import GaussianObservation
from torchfilter.models.step import Step
from torchfilter.ops import gaussian, moments
from torchfilter.ops.gaussian import matmul


class Adjoint(NamedTuple):
    """The smoothed moments, and the derivatives of the later data's log-likelihood in m."""

    mean: Tensor
    covariance: Tensor
    slope: Tensor  # r, [B, D, 1]
    curvature: Tensor  # N, [B, D, D]


class Item(NamedTuple):
    belief: GaussianBelief
    following: Frame


class BrysonFrazier(Backward):
    """m + P r and P - P N P, where r and N gather the innovations of the later steps.

    Exact sensors drive variances towards 0, as in an ARMA model. Rauch, Tung and Striebel divide by
    those, and this form does not. It is for a `call` with linear observations and a narrow prior.
    """

    def __init__(self, smoother: RauchTungStriebel, call: Call) -> None:
        assert call.plan.observation is not None
        assert isinstance(call.f.model.observation, GaussianObservation)
        self.smoother = smoother
        self.f = call.f
        self.stage = call.plan.observation
        self.residual = call.f.model.observation.residual
        self.call = call

    def prepare(
        self, beliefs: list[GaussianBelief], moves: Moves, held: Tensor, alike: bool
    ) -> list[Item]:
        state = self.call.state
        frames = trees.unbind(make_frames(self.f.model, self.call.data, *state[1:])[0])
        return [Item(*pair) for pair in zip(beliefs, [*frames[1:], frames[-1]], strict=True)]

    def start(self, last: Item, step: Step) -> Adjoint:
        mean, cov = last.belief
        return Adjoint(mean, cov, torch.zeros_like(mean[..., None]), torch.zeros_like(cov))

    def back(self, carry: Adjoint, belief: Item, moves: list[Step], noise: Noise) -> Adjoint:
        """r ← A' (H' S⁻¹ e + L' r) and N ← A' (H' S⁻¹ H + L' N L) A, with L = I - K H."""
        predicted: AnyGaussian = belief.belief
        matrices = []
        for move in moves:
            matrices.append(self.smoother.linearise(predicted, move).matrix[:, 0])
            predicted = self.smoother.predict(predicted, move)
        kept, pull, information = self._evidence(predicted, belief.following)
        slope = pull + matmul(kept.mT, carry.slope)
        curvature = information + matmul(matmul(kept.mT, carry.curvature), kept)
        for a in reversed(matrices):
            slope = matmul(a.mT, slope)
            curvature = matmul(matmul(a.mT, curvature), a)
        mean, cov = belief.belief
        mean = moments.wrap(mean + matmul(cov, slope)[..., 0], moves[0].period)
        left = gaussian.symmetric(cov - matmul(matmul(cov, curvature), cov))
        return Adjoint(mean, gaussian.semidefinite(left, cov), slope, gaussian.symmetric(curvature))

    def _evidence(self, predicted: AnyGaussian, frame: Frame) -> tuple[Tensor, Tensor, Tensor]:
        """I - K H, H' S⁻¹ e and H' S⁻¹ H. An impossible observation counts as missing."""
        seen = frame.history, None, frame.tick.end, frame.observed
        (step,) = self.stage.steps(self.f.prepare_observation, frame.tick, *seen)
        value = step.terms.expected(predicted.mean[:, None])
        sensor = Tangent(value, step.terms.matrix, step.terms.cov)
        innovation = self.residual(frame.y, value, step)
        parts = split.rootless(predicted.covariance)
        found, log_likelihood = degenerate.condition(
            self.f.model, predicted.mean, parts, sensor, innovation, step.observed, with_matrix=True
        )
        possible = log_likelihood.isfinite()[:, None, None]
        used = (found.variances > 0) & possible
        weighed = (found.errors[..., 1:] * used / torch.where(used, found.variances, 1.0)).mT
        kept = gaussian.identity(found.shift.shape[-2], value)
        products = matmul(weighed, found.errors)
        return kept - found.shift[..., 1:] * possible, products[..., :1], products[..., 1:]

    def view(self, carry: Adjoint) -> GaussianBelief:
        return GaussianBelief(carry.mean, carry.covariance)
