"""What the filters that move equally weighted particles need around their updates."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.filters.ensemble import algebra
from torchfilter.filters.ensemble.localisation import Localisation
from torchfilter.filters.particles import ParticleBelief
from torchfilter.models import short_cuts
from torchfilter.models.observations.base import Observation
from torchfilter.models.observations.gaussian import GaussianObservation
from torchfilter.models.signals.chains import Chain
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.ops import gaussian, logspace, moments

# From deviations, values and an innovation, to each member's move and the data's misfit.
Update = Callable[..., tuple[Tensor, Tensor]]


def obstacle(model: StateSpaceModel, *served: type[Observation]) -> str | None:
    observation = model.observation
    if isinstance(model.signal, Chain):
        return "needs a state that can move smoothly, not a Markov chain"
    if isinstance(observation, GaussianObservation) and observation.depends_on_state("cov"):
        return "needs observation noise that does not depend on the state"
    if not isinstance(observation, served):
        wanted = " or ".join(kind.__name__ for kind in served)
        return f"needs a {wanted}, not a {type(observation).__name__}"
    return short_cuts.obstacle("observation", observation, short_cuts.KNOWN_NOISE)


def unrolled(x: Tensor, period: Tensor | None) -> Tensor:
    """The particles with their angles unrolled around the mean, so that plain averages hold."""
    if period is None:
        return x
    return torch.add(*moments.centre(x, period))


def moved(
    belief: ParticleBelief, x: Tensor, log_likelihood: Tensor, period: Tensor | None
) -> tuple[ParticleBelief, Tensor]:
    """The result of a correction that takes the particles to `x`."""
    log_weights = belief.log_weights
    if log_weights.requires_grad:  # They are equal, but hold the scores of any jumps.
        log_weights, total = logspace.normalise(log_weights)
        log_likelihood = log_likelihood + logspace.score(total)
    return ParticleBelief(moments.wrap(x, period), log_weights), log_likelihood


class Evidence(NamedTuple):
    """A Gaussian observation as an ensemble sees it, in units of its noise."""

    values: Tensor  # Each member's prediction less their mean, [B, N, L]
    innovation: Tensor  # The data less that mean, [B, 1, L]
    constant: Tensor  # That of the noise's log-density, [B]
    localisation: Localisation | None

    @classmethod
    def of(
        cls,
        observation: GaussianObservation,
        predictions: Tensor,
        y: Tensor,
        step: Step,
        localisation: Localisation | None = None,
    ) -> "Evidence":
        """The angles among the `predictions` are unwrapped."""
        if localisation is not None and not gaussian.is_diagonal(step.terms.cov):
            raise ValueError(
                "the observation's cov is a matrix; expected a number or [L] with localisation"
            )
        anchor = predictions[:, :1]
        mean, values = moments.centre(predictions - anchor, None)
        innovation = observation.residual(y, anchor + mean, step)
        white, constant = observation.whitener(step.terms.cov, y.shape[-1], step)
        values = gaussian.transform(white, values)
        innovation = gaussian.transform(white, innovation)
        return cls(values, innovation, constant[:, 0], localisation)

    def log_likelihood(self) -> Tensor:
        """The data's log-density under a Gaussian with the ensemble's moments."""
        _, misfit = algebra.kalman_shift(self.values[..., :1], self.values, self.innovation)
        return self.constant - misfit / 2

    def shift(self, update: Update, deviation: Tensor, *draws: Tensor) -> tuple[Tensor, Tensor]:
        """Each member's move under `update`, localised if need be, and the log-likelihood."""
        if self.localisation is None:
            shift, misfit = update(deviation, self.values, self.innovation, *draws)
            return shift, self.constant - misfit / 2
        shift = self.localisation.apply_locally(
            lambda *parts: update(*parts)[0], deviation, (self.values, self.innovation), draws
        )
        return shift, self.log_likelihood()
