"""What the filters that move equally weighted particles have in common."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfilter.engine.smoothing import Backward
from torchfilter.filters.cloud import ParticleCloud
from torchfilter.filters.particles import ParticleBelief
from torchfilter.filters.unweighted.localisation import Localisation, as_localisation
from torchfilter.filters.weighted.smoother import EnsembleSmoother
from torchfilter.models.chains import Chain
from torchfilter.models.component import Values
from torchfilter.models.observations import GaussianObservation
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.ops import ensemble, gaussian, logspace, moments


class Evidence(NamedTuple):
    """A Gaussian observation as an ensemble sees it, in units of its noise."""

    values: Tensor  # Each member's prediction less their mean, [B, N, L]
    surprise: Tensor  # The data less that mean, [B, 1, L]
    constant: Tensor  # That of the noise's log-density, [B]

    def log_likelihood(self, misfit: Tensor | None = None) -> Tensor:
        """The data's log-density under a Gaussian with the ensemble's moments."""
        if misfit is None:
            _, misfit = ensemble.kalman_shift(self.values[..., :1], self.values, self.surprise)
        return self.constant - misfit / 2


class Unweighted(ParticleCloud):
    """A subclass writes `transport`. Its log-likelihood is a biased approximation."""

    fewest_particles = 2
    _abstract = True
    localisation: Localisation | None

    def __init__(self, model: StateSpaceModel, num_particles: int, **options: Any) -> None:
        super().__init__(model, num_particles, **options)
        self.localisation = None

    @classmethod
    def obstacle(cls, model: StateSpaceModel) -> str | None:
        observation = model.observation
        if isinstance(model.signal, Chain):
            return "needs a state that can move smoothly, not a Markov chain"
        if isinstance(observation, GaussianObservation) and observation.depends_on_state("cov"):
            return "needs observation noise that does not depend on the state"
        return cls.observation_obstacle(observation)

    @classmethod
    def observation_obstacle(cls, observation: Any) -> str | None:
        if not isinstance(observation, GaussianObservation):
            return f"needs a Gaussian or diffusion observation, not a {type(observation).__name__}"
        return None

    def localise(self, given: Localisation | Values | str | None) -> None:
        found = as_localisation(given, self.model.state_size)
        self.localisation = None if found is None else found.to(self.model.anchor.device)

    def transport(self, x: Tensor, y: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        """The particles after the observation, and its log-likelihood.

        Angles in `x` are unrolled around their mean, so that plain averages hold for them.
        """
        raise NotImplementedError

    def correct_belief(
        self, belief: ParticleBelief, y: Tensor, step: Step, period: Tensor | None
    ) -> tuple[ParticleBelief, Tensor]:
        x = (
            belief.particles
            if period is None
            else torch.add(*moments.centre(belief.particles, period))
        )
        x, log_likelihood = self.transport(x, y, step)
        log_weights = belief.log_weights
        if log_weights.requires_grad:  # They are equal, but hold the scores of any jumps.
            log_weights, total = logspace.normalise(log_weights)
            log_likelihood = log_likelihood + logspace.score(total)
        return ParticleBelief(moments.wrap(x, period), log_weights), log_likelihood

    def smoother(self) -> Backward:
        return EnsembleSmoother(self.predict_interval)

    def path_sampler(self, count: int) -> Backward:
        if count > self.num_particles:
            raise ValueError(
                f"num_paths is {count}; expected at most {self.num_particles}, the members"
            )
        return EnsembleSmoother(self.predict_interval, count)

    def evidence(self, predictions: Tensor, y: Tensor, step: Step) -> Evidence:
        observation: Any = self.model.observation
        noise = step.terms.cov
        if self.localisation is not None and not gaussian.is_diagonal(noise):
            raise ValueError(
                "the observation's cov is a matrix; expected a number or [L] with localisation"
            )
        anchor = predictions[:, :1]
        mean, values = moments.centre(observation.wrap(predictions - anchor, step), None)
        surprise = observation.residual(y, anchor + mean, step)
        white, constant = gaussian.whitener(noise, step.observed)
        return Evidence(
            gaussian.transform(white, values), gaussian.transform(white, surprise), constant[:, 0]
        )

    def shift(
        self, kind: str, deviation: Tensor, seen: Evidence, step: Step
    ) -> tuple[Tensor, Tensor | None]:
        """Each member's move under a Kalman update, and the misfit if it came at no cost.

        The mean moves by the gain. The deviations shrink by "half" the gain, by a symmetric
        "root", or by the whole gain with "perturbed" observations.
        """
        noise: tuple[Tensor, ...] = ()
        if kind == "perturbed":
            members = deviation.shape[1]
            noise = (
                moments.centre(step.noise.normal(seen.values), None)[1]
                * (members / (members - 1)) ** 0.5,
            )

        def update(
            x: Tensor, values: Tensor, surprise: Tensor, *draws: Tensor
        ) -> tuple[Tensor, Tensor]:
            if kind == "root":
                mean, misfit = ensemble.kalman_shift(x, values, surprise)
                return mean + ensemble.contraction(x, values), misfit
            if kind == "half":
                return ensemble.half_shift(x, values, surprise)
            own = draws[0] - values
            moves, misfit = ensemble.kalman_shift(x, values, torch.cat([surprise, own], dim=1))
            return moves[:, :1] + moves[:, 1:], misfit

        if self.localisation is None:
            return update(deviation, seen.values, seen.surprise, *noise)
        return self.localisation.apply_locally(
            lambda *parts: update(*parts)[0], deviation, (seen.values, seen.surprise), noise
        ), None
