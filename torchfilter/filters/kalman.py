"""The exact filter for a linear Gaussian model."""

import torch

from torchfilter.filters.gaussian import GaussianFilter
from torchfilter.models.observations import GaussianObservation
from torchfilter.models.signals import LinearGaussian
from torchfilter.models.state_space import StateSpaceModel


class KalmanFilter(GaussianFilter):
    """m ← A m + c and P ← A P A' + Q; then m ← m + K (y - H m) with K = P H' (H P H' + R)⁻¹.

    Exact for a `LinearGaussian` or `LinearSDE` signal whose observation has a matrix for `h`.
    """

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
