"""Particle flow filters."""

from typing import Unpack, cast

from torch import Tensor

from torchfilter.engine.filter import Options
from torchfilter.filters.cloud import ParticleCloud
from torchfilter.filters.ensemble import transport
from torchfilter.filters.ensemble.ensemble_kalman import perturbations, perturbed, square_root
from torchfilter.filters.ensemble.transport import Evidence
from torchfilter.filters.particles import ParticleBelief
from torchfilter.models.observations.gaussian import GaussianObservation
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.ops import checks, derivatives, moments

# Each stretch of λ is this much longer than the last, since the flow is fastest at its start.
_GROWTH = 1.8


class ParticleFlowFilter(ParticleCloud, listed=True):
    """Carries the particles through p(x) p(y | x)^λ from λ = 0 to 1, linearising h at their mean.

    With P the cloud's covariance at λ, the flow of Daum and Huang (2010) is
    dx/dλ = P H' R⁻¹ (y - ½ H (x + m)), and the stochastic one is
    dx = P H' R⁻¹ ((y - H x) dλ + R^½ dW). Each stretch of λ is integrated exactly for its H, as a
    Kalman update with noise R / Δλ, so a precise observation cannot make the flow unstable.

    Args:
        flow: "daum-huang" or "stochastic".
        flow_steps: How often h is linearised. A linear observation needs, and takes, one step.
        **options: Those of every `Filter`.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int,
        flow: str = "daum-huang",
        flow_steps: int = 8,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(model, num_particles, **options)
        self.flow = checks.require_choice("flow", flow, ("daum-huang", "stochastic"))
        self.flow_steps = checks.require_count("flow_steps", flow_steps)

    @classmethod
    def obstacle(cls, model: StateSpaceModel) -> str | None:
        return transport.obstacle(model, GaussianObservation)

    def cure_for_overconfidence(self) -> str:
        return "Use FeedbackParticleFilter, or EnsembleKalmanFilter with inflation='adaptive'."

    def correct_belief(
        self, belief: ParticleBelief, y: Tensor, step: Step, period: Tensor | None
    ) -> tuple[ParticleBelief, Tensor]:
        observation = cast(GaussianObservation, self.model.observation)
        x = transport.unrolled(belief.particles, period)

        def h(points: Tensor) -> Tensor:
            return observation.moments(points, step)[0]

        seen = Evidence.of(observation, observation.unwrapped_moments(x, step, period)[0], y, step)
        log_likelihood = seen.log_likelihood()
        lengths = [_GROWTH**-k for k in range(1 if observation.linear else self.flow_steps)]
        for length in reversed(lengths):
            mean, deviation = moments.centre(x, None)
            if not observation.linear:
                level, change = derivatives.directional(
                    h, mean.expand_as(x).contiguous(), deviation
                )
                seen = Evidence.of(observation, level + change, y, step)
            weight = (length / sum(lengths)) ** 0.5
            part = deviation, seen.values * weight, seen.innovation * weight
            if self.flow == "stochastic":
                x = x + perturbed(*part, perturbations(seen, step))[0]
            else:
                x = x + square_root(*part)[0]
        return transport.moved(belief, x, log_likelihood, period)
