"""Particle flow filters."""

from typing import Any

from torch import Tensor

from torchfilter.filters.unweighted.base import Unweighted
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.ops import checks, derivatives, moments

# Each stretch of λ is this much longer than the last, since the flow is fastest at its start.
_GROWTH = 1.8


class ParticleFlowFilter(Unweighted):
    """Carries the particles through p(x) p(y | x)^λ from λ = 0 to 1, linearising h at their mean.

    With P the cloud's covariance at λ, the Daum-Huang flow is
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
        **options: Any,
    ) -> None:
        super().__init__(model, num_particles, **options)
        self.flow = checks.require_choice("flow", flow, ("daum-huang", "stochastic"))
        self.flow_steps = checks.require_count("flow_steps", flow_steps)

    def transport(self, x: Tensor, y: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        observation: Any = self.model.observation
        seen = self.evidence(observation.moments(x, step)[0], y, step)
        log_likelihood = seen.log_likelihood()
        lengths = [_GROWTH**-k for k in range(1 if observation.linear else self.flow_steps)]
        for length in reversed(lengths):
            mean, deviation = moments.centre(x, None)
            if not observation.linear:
                level, change = derivatives.directional(
                    lambda at: observation.moments(at, step)[0],
                    mean.expand_as(x).contiguous(),
                    deviation,
                )
                seen = self.evidence(level + change, y, step)
            weight = (length / sum(lengths)) ** 0.5
            part = seen._replace(values=seen.values * weight, surprise=seen.surprise * weight)
            x = (
                x
                + self.shift(
                    "perturbed" if self.flow == "stochastic" else "root", deviation, part, step
                )[0]
            )
        return x, log_likelihood
