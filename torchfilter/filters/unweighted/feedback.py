"""The feedback particle filter."""

import math
from typing import Unpack, cast

from torch import Tensor

from torchfilter.engine.filter import Options
from torchfilter.filters.cloud import ParticleCloud
from torchfilter.filters.particles import ParticleBelief
from torchfilter.filters.unweighted import affine, events, marked, transport
from torchfilter.filters.unweighted.gains import ConstantGain, Gain
from torchfilter.filters.unweighted.localisation import as_localisation
from torchfilter.filters.unweighted.transport import Evidence
from torchfilter.models.marked import MarkedObservation
from torchfilter.models.observations import DiffusionObservation, require_channels
from torchfilter.models.point_process import PoissonObservation
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.ops import checks, ensemble, logspace, moments
from torchfilter.ops.log_linear import LogLinear


class FeedbackParticleFilter(ParticleCloud, listed=True):
    """dX = signal + K Sy⁻¹ (dY - ½ (h + h̄) dt) + Ω dt, with equal weights throughout.

    With no weights to thin out, it needs far fewer particles than `ParticleFilter` in many
    dimensions. It is approximate unless the gain K is exact, and so is its log-likelihood.

    Args:
        gain: How K is found from the particles; `ConstantGain()` by default.
        point_process: For counts: "flow" takes the cloud from prior to posterior: with the
            constant gain by the best affine move, and otherwise along the log-likelihood's gain.
            "eksp" is the ensemble Kushner-Stratonovich-Poisson update, which does not narrow it.
        flow_steps: The Newton steps of that move: by default 3 for log-linear rates, else 4. With
            another gain, the most steps along it: by default 24. Marked events take up to 6 stages.
        **options: Those of every `Filter`.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int,
        gain: Gain | None = None,
        *,
        point_process: str = "flow",
        flow_steps: int | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(model, num_particles, **options)
        if not (gain is None or isinstance(gain, Gain)):
            raise ValueError(f"gain is a {type(gain).__name__}; expected a Gain")
        self.gain = ConstantGain() if gain is None else gain
        self.constant = type(self.gain).forward is ConstantGain.forward
        taper = getattr(self.gain, "localisation", None) if self.constant else None
        self.localisation = as_localisation(taper, model)
        self.point_process = checks.require_choice("point_process", point_process, ("flow", "eksp"))
        if self.point_process == "eksp" and (not self.constant or self.localisation is not None):
            raise ValueError(
                "point_process is 'eksp', which has its own gain; expected no other gain"
            )
        default = 3 if self._closed_form else 4 if self.constant else 24
        if isinstance(model.observation, MarkedObservation):
            default = 6 if self.constant else 24
            flows = self.point_process == "flow" and self.localisation is None
            if not flows or self.num_particles <= model.state_size:
                raise ValueError(
                    "the events have marks; expected point_process='flow', not localised, and more "
                    "particles than the state has dimensions"
                )
        self.flow_steps = (
            default if flow_steps is None else checks.require_count("flow_steps", flow_steps)
        )

    @classmethod
    def obstacle(cls, model: StateSpaceModel) -> str | None:
        return transport.obstacle(
            model, DiffusionObservation, PoissonObservation, MarkedObservation
        )

    @property
    def _closed_form(self) -> bool:
        """Whether counts are taken in without evaluating a rate at any particle."""
        observation = self.model.observation
        return (
            self.constant
            and self.point_process == "flow"
            and self.localisation is None
            and self.model.state_size < self.num_particles
            and isinstance(observation, PoissonObservation)
            and observation.is_log_linear
        )

    def prepare_observation(self, step: Step) -> object:
        if self._closed_form:
            counts = cast(PoissonObservation, self.model.observation)
            return counts.log_linear(self.model.state_size, step.dt)
        return self.model.observation.prepare(step)

    def correct_belief(
        self, belief: ParticleBelief, y: Tensor, step: Step, period: Tensor | None
    ) -> tuple[ParticleBelief, Tensor]:
        x, observation = transport.unrolled(belief, period), self.model.observation
        if isinstance(observation, PoissonObservation):
            return transport.moved(belief, *self._count(observation, x, y, step), period)
        if isinstance(observation, MarkedObservation):
            gain = None if self.constant else self.gain
            found = marked.move(observation, x, y, step, gain, self.flow_steps)
            return transport.moved(belief, *found, period)
        increments = cast(DiffusionObservation, observation)
        return transport.moved(belief, *self._increment(increments, x, y, step), period)

    def _increment(
        self, observation: DiffusionObservation, x: Tensor, y: Tensor, step: Step
    ) -> tuple[Tensor, Tensor]:
        """X_i += K S⁻¹ (dY - ½ (h_i + h̄) dt), for X `[B, N, D]` and dY `[B, 1, L]`.

        S = Sy + dt cov(h) stands in for Sy, which keeps the step stable however small Sy is.
        """
        seen = Evidence.of(observation, observation.moments(x, step)[0], y, step, self.localisation)
        deviation = moments.centre(x, None)[1]
        shift, log_likelihood = seen.shift(ensemble.half_shift, deviation)  # K = cov(X, h)
        if not self.constant:
            errors, _ = ensemble.solve(seen.values, seen.surprise - seen.values / 2)
            # A gap in the cloud can make the gain huge, so what it adds to the constant is capped.
            shift = shift + ensemble.limit(self.steer(x, seen.values, errors) - shift, deviation)
        return x + shift, log_likelihood

    def steer(self, x: Tensor, values: Tensor, errors: Tensor) -> Tensor:
        """K e + Ω dt, by Heun's step in the frozen field.

        Its second-order term is ½ (K e · ∇) K e, whose mean is Ω dt. Solving for the gain again at
        the trial points would add terms that do not vanish with dt.
        """
        field, e = self.gain(x, values), errors[..., None, :]
        gain = field(x)
        if gain.shape != (*x.shape, e.shape[-1]):
            raise checks.shape_error("the gain's field", gain, str([*x.shape, e.shape[-1]]))
        first = (gain * e).sum(-1)
        trial = x + ensemble.limit(first, moments.centre(x, None)[1])
        return (first + (field(trial) * e).sum(-1)) / 2

    def _count(
        self, observation: PoissonObservation, x: Tensor, y: Tensor, step: Step
    ) -> tuple[Tensor, Tensor]:
        """X ← m + K^½ P^-½ (X - m0) with the constant gain, for dN `[B, 1, L]`; see `affine`."""
        if isinstance(rates := step.terms, LogLinear):
            require_channels(y, len(rates.weight))
            rates = rates if step.complete else rates.masked(step.observed[:, 0])
            return affine.log_linear_move(x, rates, y[:, 0], self.flow_steps)
        log_exposure = observation.log_exposure(step)

        def log_expected(points: Tensor) -> Tensor:
            log_rate = observation.rates(points, step)[1]
            require_channels(y, log_rate.shape[-1])
            return logspace.at_least(log_rate, logspace.LOG_ZERO) + log_exposure

        if self.constant and self.point_process == "flow":
            return affine.fitted_move(x, log_expected, y, self.flow_steps, self.localisation)
        log_likelihood = logspace.logsumexp(observation.log_prob(x, y, step)) - math.log(x.shape[1])
        if self.point_process == "eksp":
            rate, log_rate = observation.rates(x, step)
            log_rate = logspace.at_least(log_rate, logspace.LOG_ZERO)
            expected = rate * step.dt * step.observed
            return events.kushner_stratonovich_poisson(x, y, log_rate, expected), log_likelihood

        def score(points: Tensor) -> Tensor:
            drive = log_expected(points)
            return (y * drive - logspace.exp(drive)).sum(-1, keepdim=True)

        return events.follow(x, score, self.gain, self.flow_steps), log_likelihood
