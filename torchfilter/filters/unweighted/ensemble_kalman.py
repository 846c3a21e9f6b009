"""The ensemble Kalman and Kalman-Bucy filters."""

from typing import Any

from torch import Tensor

from torchfilter.filters.unweighted.base import Unweighted
from torchfilter.filters.unweighted.localisation import Localisation
from torchfilter.models.component import Values
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.ops import checks, moments


class EnsembleKalmanFilter(Unweighted):
    """The Kalman update with the ensemble's covariances. Memory is linear in D and in L.

    Args:
        update: "stochastic" gives each member its own perturbed observation. "deterministic" is
            the symmetric square-root filter for sampled observations, and
            dX = signal + K (dY - ½ (h + h̄) dt) for continuous ones.
        inflation: The factor on the members' deviations before each update; for continuous
            observations, the factor in a unit of time.
        localisation: A `Localisation`, a taper `[D, L]`, or "diagonal".
        **options: Those of every `Filter`.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int,
        update: str = "stochastic",
        inflation: float = 1.0,
        localisation: Localisation | Values | str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(model, num_particles, **options)
        self.update = checks.require_choice("update", update, ("stochastic", "deterministic"))
        if not 1 <= inflation < float("inf"):
            raise ValueError(f"inflation is {inflation}; expected a factor of at least 1")
        self.inflation = float(inflation)
        self.localise(localisation)

    def transport(self, x: Tensor, y: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        observation: Any = self.model.observation
        mean, deviation = moments.centre(x, None)
        if self.inflation != 1:
            deviation = deviation * (
                self.inflation**step.dt if observation.continuous else self.inflation
            )
            x = mean + deviation
        seen = self.evidence(observation.moments(x, step)[0], y, step)
        kind = (
            "perturbed"
            if self.update == "stochastic"
            else "half"
            if observation.continuous
            else "root"
        )
        shift, misfit = self.shift(kind, deviation, seen, step)
        return x + shift, seen.log_likelihood(misfit)
