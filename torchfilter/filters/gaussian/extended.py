"""The extended Kalman filter, in discrete and continuous time and for counts."""

from typing import Any, Unpack

import torch
from torch import Tensor

from torchfilter.engine.filter import Options
from torchfilter.filters.gaussian.base import Cross, GaussianFilter, place
from torchfilter.models.observations import GaussianObservation
from torchfilter.models.point_process import PoissonObservation
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.ops import checks, derivatives, gaussian, kalman, newton


class ExtendedKalmanFilter(GaussianFilter, listed=True):
    """The Kalman filter of the model linearised at the mean, with derivatives by autograd.

    For counts, P⁺ = (P⁻¹ + C)⁻¹ and m⁺ = m + P⁺ ∇ log p(y | m). C adds the curvature of the
    events' term -Σ dN log h to that of the silence's Σ h dt, each kept at or above 0. The step is
    halved while it overshoots. Cheap, and poor when the posterior has two modes.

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
        observation = model.observation
        if not isinstance(observation, (GaussianObservation, PoissonObservation)):
            return f"needs a Gaussian or Poisson observation, not a {type(observation).__name__}"
        if isinstance(observation, GaussianObservation) and observation.depends_on_state("cov"):
            return "needs observation noise that does not depend on the state"
        return super().obstacle(model)

    def predict_nonlinear(
        self, mean: Tensor, cov: Tensor, step: Step
    ) -> tuple[Tensor, Tensor, Cross]:
        signal: Any = self.model.signal
        x = mean.to(step.dt.dtype)
        moved, matrix = derivatives.jacobian(lambda at: signal.moments(at, step)[0], x)
        noise = signal.moments(x, step)[1].double()
        return (
            moved.double() + (mean - x),
            kalman.predict_covariance(cov, matrix.double(), gaussian.dense(noise, cov.shape[-1])),
            lambda: cov @ matrix.double().mT,
        )

    def correct_nonlinear(
        self, mean: Tensor, root: Tensor, y: Tensor, step: Step
    ) -> tuple[Tensor, Tensor, Tensor]:
        observation: Any = self.model.observation
        z = torch.zeros_like(mean)
        if isinstance(observation, PoissonObservation):

            def terms(at: Tensor) -> Tensor:
                rates = observation.rates(place(mean, root, at, step), step)
                return observation.split_log_prob(*rates, y, step).double()

            return newton.update(terms, z, self.iterations, widen=False)
        eye = gaussian.identity(z.shape[-1], z).expand_as(root)
        for _ in range(self.iterations):
            expected, matrix = derivatives.jacobian(
                lambda at: observation.moments(place(mean, root, at, step), step)[0].double(),
                z,
            )
            innovation = observation.residual(y, expected, step) + gaussian.transform(matrix, z)
            z, cov, log_likelihood = kalman.update(
                eye, matrix, step.terms.cov.double(), innovation, step.observed
            )
        return z, cov, log_likelihood[:, 0]
