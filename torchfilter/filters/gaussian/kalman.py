"""The exact filter for a linear Gaussian model."""

from typing import Any, Unpack

import torch
from torch import Tensor

from torchfilter.engine.filter import Options
from torchfilter.filters.gaussian.base import GaussianFilter
from torchfilter.filters.gaussian.sweep import LinearSweep
from torchfilter.models.observations import GaussianObservation
from torchfilter.models.signals import LinearGaussian
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.ops import gaussian, kalman, scans


class KalmanFilter(GaussianFilter, listed=True):
    """m ← A m + c and P ← A P A' + Q; then m ← m + K (y - H m) with K = P H' (H P H' + R)⁻¹.

    Exact for a `LinearGaussian` or `LinearSDE` signal whose observation has a matrix for `h`.
    With `parallel`, a scan takes log T rounds in place of T steps, for a few times the arithmetic.
    """

    sweeps = True
    sweep_types = (LinearSweep,)
    _scan = staticmethod(scans.gaussian_beliefs)

    def __init__(
        self, model: StateSpaceModel, *, parallel: bool = False, **options: Unpack[Options]
    ) -> None:
        super().__init__(model, **options)
        if parallel and (model.angles or model.observed_angles):
            raise ValueError(
                "parallel is set, but wrapping angles is not linear; expected no angles"
            )
        self.parallel = parallel

    def _element(self, y: Tensor, moves: list[Step], step: Step) -> tuple[Tensor, ...]:
        matrix, noise, offset = kalman.compose([move.terms for move in moves])
        h, r, bias = step.terms
        observation: Any = self.model.observation
        innovation = observation.residual(y, gaussian.transform(h, offset) + bias, step)
        return scans.gaussian_element(matrix, noise, offset, h, r, innovation, step.observed)

    @classmethod
    def obstacle(cls, model: StateSpaceModel) -> str | None:
        if not isinstance(model.signal, LinearGaussian):
            return f"needs a LinearGaussian or LinearSDE, not a {type(model.signal).__name__}"
        if not (isinstance(model.observation, GaussianObservation) and model.observation.linear):
            return "needs a Gaussian observation whose h is a matrix, not a function of the state"
        return super().obstacle(model)

    @property
    def working_dtype(self) -> torch.dtype:
        return torch.float64
