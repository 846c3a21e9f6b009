"""The Kalman filter in continuous time."""

import torch
from torch import Tensor

from torchfilter.filters.kalman import riccati
from torchfilter.filters.kalman.belief import WIDE
from torchfilter.filters.kalman.filter import KalmanFilter
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.models.terms.component import Values
from torchfilter.ops import arrays, checks, gaussian


class KalmanBucyFilter(KalmanFilter, listed=True):
    """dm = A m dt + P H' Sy⁻¹ (dY - H m dt), and dP/dt = A P + P A' + Sx - P H' Sy⁻¹ H P.

    Kalman and Bucy's (1961) filter, for a `LinearSDE` with a linear `DiffusionObservation`. Each
    step is the exact prediction and then Bayes' rule for the increment, which is stable at any dt
    and differs from the equations by O(dt). `riccati` and `steady_state` solve for P with no such
    error, and need no data.
    """

    sweep_types = KalmanFilter.sweep_types

    @classmethod
    def obstacle(cls, model: StateSpaceModel) -> str | None:
        reason = super().obstacle(model)
        if reason:
            return reason
        if model.observation.continuous:
            return None
        return "needs a DiffusionObservation"

    def riccati(self, times: Values) -> Tensor:
        """P at `times` `[T]` after the start, as `[T, D, D]`."""
        equation, step = self._equation()
        when = arrays.as_tensor("times", times, torch.float64).to(step.dt)
        if when.ndim != 1 or not len(when):
            raise checks.shape_error("times", when, "[T], with T at least 1")
        checks.require_nonnegative("times", when)
        start = self.initial_belief(1, step).covariance[0]
        wide = self.model.initial.widest > WIDE * self.model.observation.sharpness.resolution
        return riccati.solve(*equation, start, when, wide).to(self.model.anchor.dtype)

    def steady_state(self) -> Tensor:
        """The P `[D, D]` at which dP/dt = 0 and the filter is stable."""
        return riccati.steady_state(*self._equation()[0]).to(self.model.anchor.dtype)

    def _equation(self) -> tuple[tuple[Tensor, Tensor, Tensor], Step]:
        """A, Sx and H' Sy⁻¹ H, and a step of length 1."""
        signal = self.model.signal
        observation = self.model.observation
        size = self.model.state_size
        step = Step(self.model.anchor.new_ones(1, 1, 1, dtype=torch.float64))
        values = [*map(signal.known, ("matrix", "cov")), *map(observation.known, ("h", "cov"))]
        if any(value is None or value.ndim > 2 for value in values):
            raise ValueError("a matrix or cov varies with t, u or the row; expected constants")
        self.model.check()
        if observation.sharpness.noiseless:
            raise ValueError(
                "the observation's cov is singular; expected noise in every channel, since the "
                "Riccati equation holds its inverse"
            )
        h = observation.matrix_for("h", size, step)[0, 0]
        noise = observation.covariance("cov", step)
        information = h.T @ torch.linalg.solve(gaussian.dense(noise, len(h))[0, 0], h)
        cov = gaussian.dense(signal.covariance("cov", step), size)[0, 0]
        return (signal.linear_map("matrix", step)[0, 0], cov, information), step
