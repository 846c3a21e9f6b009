"""The extended Kalman filter, in discrete and continuous time and for counts."""

from typing import Unpack, cast

import torch
from torch import Tensor

from torchfilter.engine.filter import Options
from torchfilter.filters.kalman import steps
from torchfilter.filters.kalman.base import (
    GaussianFilter,
    NoiseTerms,
    correct_counts,
    is_linear,
    place,
    unwhiten,
)
from torchfilter.filters.kalman.belief import AnyGaussian
from torchfilter.filters.kalman.smoother import Tangent
from torchfilter.models import short_cuts
from torchfilter.models.observations.base import Observation
from torchfilter.models.observations.gaussian import GaussianObservation
from torchfilter.models.observations.joint import parts_of
from torchfilter.models.observations.point_process import PoissonObservation
from torchfilter.models.signals.gaussian import GaussianSignal
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.ops import checks, derivatives, gaussian, log_linear, newton


class ExtendedKalmanFilter(GaussianFilter, listed=True):
    """The Kalman filter of the model linearised at the mean, with derivatives by autograd.

    With F and H the Jacobians of f and h there, m ← f(m) and P ← F P F' + Q; then
    m ← m + K (y - h(m)) with Kalman's gain for H (Jazwinski, 1970).

    For counts, after Eden and Brown (2008), P⁺ = (P⁻¹ + C)⁻¹ and m⁺ = m + P⁺ ∇ log p(y | m). C adds
    the curvature of the events' term -Σ dN log h to that of the silence's Σ h dt, each kept at or
    above 0. The step is halved while it overshoots. Cheap, and poor for a posterior with two modes.

    Args:
        iterations: How often to linearise the observation, each time at the latest estimate.
        **options: Those of every `Filter`.
    """

    def __init__(
        self, model: StateSpaceModel, iterations: int = 1, **options: Unpack[Options]
    ) -> None:
        super().__init__(model, **options)
        self.iterations = checks.require_count("iterations", iterations)

    @classmethod
    def obstacle(cls, model: StateSpaceModel) -> str | None:
        for part in parts_of(model.observation):
            if not isinstance(part, (GaussianObservation, PoissonObservation)):
                return f"needs a Gaussian or Poisson observation, not a {type(part).__name__}"
            if isinstance(part, GaussianObservation) and part.depends_on_state("cov"):
                return "needs observation noise that does not depend on the state"
            reason = short_cuts.obstacle("observation", part, short_cuts.KNOWN_NOISE)
            if reason:
                return reason
            if isinstance(part, PoissonObservation) and model.initial.diffuse:
                return "needs a finite initial cov for counts"
        return super().obstacle(model)

    @property
    def splits(self) -> bool:
        return all(isinstance(x, GaussianObservation) for x in parts_of(self.model.observation))

    def describe_part(self, observation: Observation) -> str:
        if is_linear(observation):
            return "linear-Gaussian"
        if self.takes_log_linear(observation):
            return "log-linear"
        return f"linearised by autograd, because {observation.closed_form_obstacle()}"

    def predict_belief(self, belief: AnyGaussian, step: Step) -> AnyGaussian:
        """m ← f(m) and P ← F P F' + Q, where F is the Jacobian of f at m."""
        return steps.predict(self.model, belief, self.linearise_signal(belief, step), step.period)

    def linearise_signal(self, belief: AnyGaussian, step: Step) -> Tangent:
        if self.linear_signal:
            return super().linearise_signal(belief, step)
        signal = cast(GaussianSignal, self.model.signal)
        mean = belief.mean[:, None]
        x = mean.to(step.dt.dtype)
        moved, matrix = derivatives.jacobian(lambda at: signal.moments(at, step)[0], x)
        known = isinstance(step.terms, NoiseTerms) and not signal.has_jumps
        noise = step.terms.cov if known else signal.moments(x, step)[1]
        return Tangent(moved + (mean - x), matrix.double(), noise.double())

    def correct_part(
        self,
        observation: Observation,
        belief: AnyGaussian,
        y: Tensor,
        step: Step,
        period: Tensor | None,
    ) -> tuple[AnyGaussian, Tensor]:
        """The Kalman update for h(x) ≈ h(a) + H (x - a), where a is m or the latest estimate."""
        if is_linear(observation):
            return steps.correct_linear(self.model, observation, belief, y, step, period)
        if self.takes_log_linear(observation):
            return correct_counts(log_linear.laplace, self.iterations, belief, y, step, period)
        if isinstance(observation, PoissonObservation):
            return self._correct_counts(observation, belief, y, step, period)
        h = cast(GaussianObservation, observation).moments
        after = belief
        for left in reversed(range(self.iterations)):
            at = after.mean[:, None].to(step.dt.dtype)
            value, matrix = derivatives.jacobian(lambda x: h(x, step)[0], at)
            matrix = matrix.double()  # [B, 1, L, D]
            value = value + gaussian.transform(matrix, belief.mean[:, None] - at)
            sensor = Tangent(value, matrix, step.terms.cov.double())
            after, log_likelihood = steps.correct(
                self.model, observation, belief, y, sensor, step, None if left else period
            )
        return after, log_likelihood

    def _correct_counts(
        self,
        observation: PoissonObservation,
        belief: AnyGaussian,
        y: Tensor,
        step: Step,
        period: Tensor | None,
    ) -> tuple[AnyGaussian, Tensor]:
        mean = belief.mean[:, None]
        root = gaussian.root(belief.covariance[:, None])

        def terms(z: Tensor) -> Tensor:
            rates = observation.rates(place(mean, root, z, step), step)
            return observation.split_log_prob(*rates, y, step).double()

        found = newton.update(terms, torch.zeros_like(mean), self.iterations, widen=False)
        return unwhiten(mean, root, found.mean, found.root, period), found.log_evidence
