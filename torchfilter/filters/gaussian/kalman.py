"""The Kalman filter. Its two halves also serve the filters that linearise."""

import math
from typing import Unpack, cast

import torch
from torch import Tensor

from torchfilter.engine.filter import Options
from torchfilter.engine.runners.base import Declined
from torchfilter.filters.gaussian import degenerate
from torchfilter.filters.gaussian.base import GaussianFilter, linear_obstacle
from torchfilter.filters.gaussian.belief import AnyGaussian, GaussianBelief, SplitBelief
from torchfilter.filters.gaussian.smoother import Tangent
from torchfilter.filters.gaussian.sweep import LinearSweep
from torchfilter.models import short_cuts
from torchfilter.models.observations import GaussianObservation
from torchfilter.models.signals import LinearGaussian
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.ops import gaussian, kalman, moments, rows, scans
from torchfilter.ops.kalman import Linear


def predict(
    model: StateSpaceModel, belief: AnyGaussian, move: Tangent, period: Tensor | None
) -> AnyGaussian:
    """m ← A m + c and P ← A P A' + Q."""
    mean = moments.wrap(move.value[:, 0], period)  # [B, D]
    noise = gaussian.dense(move.cov, mean.shape[-1])[:, 0]  # [B or 1, D, D]
    if isinstance(belief, SplitBelief) or model.observation.sharpness.exact:
        return degenerate.predict(belief, mean, move.matrix[:, 0], noise)
    cov = kalman.predict_covariance(belief.covariance, move.matrix[:, 0], noise)
    return GaussianBelief(mean, cov)


def correct(
    model: StateSpaceModel,
    belief: AnyGaussian,
    y: Tensor,
    sensor: Tangent,
    step: Step,
    period: Tensor | None,
) -> tuple[AnyGaussian, Tensor]:
    """K = P H' S⁻¹ with S = H P H' + R; then m ← m + K (y - H m) and P ← P - K S K'.

    Also gives log N(y; H m, S), `[B]`. `kalman.update` has these equations in a form that subtracts
    no covariances, and `degenerate` has them for a P that is huge or an R that is singular.
    """
    observation = cast(GaussianObservation, model.observation)
    innovation = observation.residual(y, sensor.value, step)  # [B, 1, L]
    if degenerate.is_needed(model, belief, sensor):
        return degenerate.correct(model, belief, sensor, innovation, step.observed, period)
    cov, observed = belief.covariance[:, None], step.observed  # [B, 1, D, D] and [B, 1, L]
    if observation.sharpness.noiseless:
        observed, contradicted = degenerate.skip_constants(model, sensor, innovation, observed)
    elif step.complete:
        observed = None
    shift, cov, log_likelihood = kalman.update(cov, sensor.matrix, sensor.cov, innovation, observed)
    if observation.sharpness.noiseless:
        log_likelihood = log_likelihood.masked_fill(contradicted, -math.inf)
    mean = moments.wrap(belief.mean + shift[:, 0], period)
    return degenerate.like(belief, GaussianBelief(mean, cov[:, 0])), log_likelihood[:, 0]


def correct_linear(
    model: StateSpaceModel, belief: AnyGaussian, y: Tensor, step: Step, period: Tensor | None
) -> tuple[AnyGaussian, Tensor]:
    """`correct`, for an observation whose `step.terms` are its `linear_terms`."""
    terms: Linear = step.terms
    sensor = Tangent(terms.expected(belief.mean[:, None]), terms.matrix, terms.cov)
    return correct(model, belief, y, sensor, step, period)


class KalmanFilter(GaussianFilter, listed=True):
    """m ← A m + c and P ← A P A' + Q; then m ← m + K (y - H m) with K = P H' (H P H' + R)⁻¹.

    Exact for a `LinearGaussian` or `LinearSDE` signal whose observation has a matrix for `h`, even
    if prior variances are infinite or sensors have no noise. With `parallel`, a scan takes log T
    rounds in place of T steps, for a few times the arithmetic.
    """

    sweeps = True
    sweep_types = (LinearSweep,)

    def __init__(
        self, model: StateSpaceModel, *, parallel: bool = False, **options: Unpack[Options]
    ) -> None:
        super().__init__(model, **options)
        if parallel and (model.angles or model.observed_angles):
            raise ValueError(
                "parallel is set, but wrapping angles is not linear; expected no angles"
            )
        self.parallel = parallel

    @classmethod
    def obstacle(cls, model: StateSpaceModel) -> str | None:
        if not isinstance(model.signal, LinearGaussian):
            return f"needs a LinearGaussian or LinearSDE, not a {type(model.signal).__name__}"
        if reason := short_cuts.obstacle("signal", model.signal, short_cuts.LINEAR_STEP):
            return reason
        if reason := linear_obstacle(model):
            return reason
        return super().obstacle(model)

    @property
    def working_dtype(self) -> torch.dtype:
        return torch.float64

    def predict_belief(self, belief: AnyGaussian, step: Step) -> AnyGaussian:
        return predict(self.model, belief, self.linearise_signal(belief, step), step.period)

    def correct_belief(
        self, belief: AnyGaussian, y: Tensor, step: Step, period: Tensor | None
    ) -> tuple[AnyGaussian, Tensor]:
        return correct_linear(self.model, belief, y, step, period)

    def _element(self, y: Tensor, moves: list[Step], step: Step) -> scans.Element:
        if reason := degenerate.bars_short_cuts(self.model, self.belief_type):
            raise Declined(reason)
        move, sensor, observed = kalman.compose([m.terms for m in moves]), step.terms, step.observed
        observation = cast(GaussianObservation, self.model.observation)
        innovation = observation.residual(y, sensor.expected(move.offset), step)
        if observation.sharpness.noiseless:
            observed = observed & ~degenerate.silent(sensor.cov)
        return scans.gaussian_element(move, sensor, innovation, observed)

    def _scan(  # type: ignore[override]
        self, belief: scans.Element, elements: scans.Element, active: Tensor | None
    ) -> scans.Element:
        added = self.model.signal.known("cov")
        limit = kalman.SHARPEST * self.model.observation.sharpness.resolution
        reads = rows.has_values if self.validate else rows.on_host
        if added is not None and reads(added) and added.max() > limit:
            raise Declined(degenerate.TOO_SHARP)
        return scans.gaussian_beliefs(belief, elements, active)
