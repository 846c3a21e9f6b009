"""The feedback particle filter."""

import math
from typing import Any

import torch
from torch import Tensor

from torchfilter.filters.beliefs import ParticleBelief
from torchfilter.filters.cloud import ParticleCloud
from torchfilter.filters.gains import ConstantGain, Gain
from torchfilter.models.chains import Chain
from torchfilter.models.observations import DiffusionObservation
from torchfilter.models.point_process import PoissonObservation
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.ops import checks, ensemble, gaussian, logspace, moments


class FeedbackParticleFilter(ParticleCloud):
    """Steers equally weighted particles by the data: dX = signal + K Sy⁻¹ (dY - ½(h + h̄) dt).

    With no weights to thin out, it needs far fewer particles than `ParticleFilter` in many
    dimensions. It is approximate unless the gain is exact, and so is its log-likelihood.

    Args:
        gain: How K is found from the particles; `ConstantGain()` by default.
        flow_steps: For counts, the number of steps that move the cloud from prior to posterior.
        **options: `substeps` and `validate`, as in `Filter`.
    """

    fewest_particles = 2

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int,
        gain: Gain | None = None,
        *,
        flow_steps: int = 4,
        **options: Any,
    ) -> None:
        super().__init__(model, num_particles, **options)
        if not (gain is None or isinstance(gain, ConstantGain)):
            raise ValueError(f"gain is a {type(gain).__name__}; expected ConstantGain()")
        self.gain = ConstantGain() if gain is None else gain
        self.flow_steps = checks.require_count("flow_steps", flow_steps)

    @classmethod
    def obstacle(cls, model: StateSpaceModel) -> str | None:
        observation = model.observation
        if isinstance(model.signal, Chain):
            return "needs a state that can move smoothly, not a Markov chain"
        if not isinstance(observation, (DiffusionObservation, PoissonObservation)):
            found = type(observation).__name__
            return f"needs a DiffusionObservation or PoissonObservation, not a {found}"
        if isinstance(observation, DiffusionObservation) and observation.depends_on_state("cov"):
            return "needs observation noise that does not depend on the state"
        return None

    def correct_belief(
        self, belief: ParticleBelief, y: Tensor, step: Step, period: Tensor | None
    ) -> tuple[ParticleBelief, Tensor]:
        counts = isinstance(self.model.observation, PoissonObservation)
        move = self._follow_counts if counts else self._follow_increment
        x, log_likelihood = move(belief.particles, y, step, period)
        # The weights are equal, but their gradients hold the scores of any jumps.
        log_weights, score = logspace.normalise(belief.log_weights)
        return ParticleBelief(
            moments.wrap(x, period), log_weights
        ), log_likelihood + logspace.score(score)

    def _follow_increment(
        self, x: Tensor, y: Tensor, step: Step, period: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """One step with Sy + dt cov(h) in place of Sy, which keeps it stable however small Sy is."""
        observation: Any = self.model.observation
        h, noise = observation.moments(x, step)
        mean, values = moments.centre(h, None)
        surprise = observation.residual(y, mean, step)
        white, constant = gaussian.whitener(noise, step.observed)
        values, surprise = gaussian.transform(white, values), gaussian.transform(white, surprise)
        errors = torch.cat([surprise, surprise - values / 2], dim=1)
        solved, half_log_det = ensemble.solve(values / math.sqrt(x.shape[1]), errors)
        distance = (surprise[:, 0] * solved[:, 0]).sum(-1)
        moved = x + self.gain.push(moments.centre(x, period)[1], values, solved[:, 1:])
        return moved, constant[:, 0] - half_log_det - distance / 2

    def _follow_counts(
        self, x: Tensor, y: Tensor, step: Step, period: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Follow dX/ds = K[log p(y | ·)] from s = 0 to 1.

        Narrow tuning makes this stiff. Each step measures how fast the velocity decays along
        its own direction and integrates that decay exactly.
        """
        observation = self.model.observation

        def velocity(points: Tensor, evidence: Tensor | None = None) -> Tensor:
            evidence = observation.log_prob(points, y, step) if evidence is None else evidence
            possible = evidence > -math.inf
            lowest = torch.where(possible, evidence, math.inf).amin(1, keepdim=True)
            values = torch.where(possible, evidence, lowest.nan_to_num(posinf=0.0))[..., None]
            deviation = moments.centre(points, period)[1]
            return self.gain.push(
                deviation, moments.centre(values, None)[1], y.new_ones(len(y), 1, 1)
            )

        evidence = observation.log_prob(x, y, step)
        log_likelihood = logspace.logsumexp(evidence) - math.log(x.shape[1])
        variance = moments.centre(x, period)[1].square().mean(1, keepdim=True)
        metric = 1 / torch.where(variance > 0, variance, 1.0)
        span = 1 / self.flow_steps
        for index in range(self.flow_steps):
            v = velocity(x, evidence if index == 0 else None)
            speed = (v.square() * metric).sum(-1, keepdim=True).mean(1, keepdim=True) + 1e-12
            # The probe moves the cloud by at most a quarter of a standard deviation.
            probe = span * torch.rsqrt(1 + 16 * span**2 * speed)
            change = ((v - velocity(x + probe * v)) * v * metric).sum(-1, keepdim=True)
            decay = (change.mean(1, keepdim=True) * span / (probe * speed)).clamp_min(1e-3)
            length = -span * torch.expm1(-decay) / decay
            x = x + v * length * torch.rsqrt(1 + length.square() * speed / _LONGEST_MOVE**2)
        return x, log_likelihood


# In standard deviations of the cloud, for one step of the flow.
_LONGEST_MOVE = 4
