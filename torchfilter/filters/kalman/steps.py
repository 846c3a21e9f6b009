"""Kalman's two steps, which also serve the filters that linearise."""

import math
from typing import cast

from torch import Tensor

from torchfilter.filters.kalman.belief import AnyGaussian, GaussianBelief, SplitBelief
from torchfilter.filters.kalman.diffuse import degenerate
from torchfilter.filters.kalman.smoother import Tangent
from torchfilter.models.observations.base import Observation
from torchfilter.models.observations.gaussian import GaussianObservation
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.ops import gaussian, kalman, moments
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
    observation: Observation,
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
    innovation = cast(GaussianObservation, observation).residual(y, sensor.value, step)  # y - H m
    if degenerate.is_needed(model, belief, sensor):
        return degenerate.correct(model, belief, sensor, innovation, step.observed, period)

    observed = None if step.complete else step.observed
    has_constants = observation.sharpness.noiseless  # Channels that see nothing and have no noise.
    if has_constants:
        observed, contradicted = degenerate.skip_constants(model, sensor, innovation, step.observed)
    prior_cov = belief.covariance[:, None]  # [B, 1, D, D]
    shift, cov, log_likelihood = kalman.update(
        prior_cov, sensor.matrix, sensor.cov, innovation, observed
    )
    if has_constants:
        log_likelihood = log_likelihood.masked_fill(contradicted, -math.inf)
    posterior = GaussianBelief(moments.wrap(belief.mean + shift[:, 0], period), cov[:, 0])
    return degenerate.like(belief, posterior), log_likelihood[:, 0]


def correct_linear(
    model: StateSpaceModel,
    observation: Observation,
    belief: AnyGaussian,
    y: Tensor,
    step: Step,
    period: Tensor | None,
) -> tuple[AnyGaussian, Tensor]:
    """`correct`, for an observation whose `step.terms` are its `linear_terms`."""
    terms: Linear = step.terms
    sensor = Tangent(terms.expected(belief.mean[:, None]), terms.matrix, terms.cov)
    return correct(model, observation, belief, y, sensor, step, period)
