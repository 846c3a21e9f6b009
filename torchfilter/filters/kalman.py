"""The exact filter for a linear Gaussian model."""

from typing import Any

import torch
from torch import Tensor

from torchfilter.filters.base import Filter
from torchfilter.filters.beliefs import GaussianBelief
from torchfilter.models.component import require_size
from torchfilter.models.initial import Gaussian
from torchfilter.models.observations import GaussianObservation
from torchfilter.models.signals import LinearGaussian
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.ops import gaussian, kalman, moments


class KalmanFilter(Filter):
    """m ← A m + c and P ← A P A' + Q; then m ← m + K (y - H m) with K = P H' (H P H' + R)⁻¹.

    Exact for a `LinearGaussian` or `LinearSDE` signal whose observation has a matrix for `h`.
    The belief is float64 whatever the module's dtype: a vague prior and a precise sensor make
    covariances that float32 cannot hold. Results have the module's dtype.
    """

    belief_type = GaussianBelief

    @classmethod
    def obstacle(cls, model: StateSpaceModel) -> str | None:
        if not isinstance(model.signal, LinearGaussian):
            return f"needs a LinearGaussian or LinearSDE, not a {type(model.signal).__name__}"
        if not (isinstance(model.observation, GaussianObservation) and model.observation.linear):
            return "needs a Gaussian observation whose h is a matrix, not a function of the state"
        if not isinstance(model.initial, Gaussian):
            return "needs a Gaussian initial law"
        return None

    @property
    def working_dtype(self) -> torch.dtype:
        return torch.float64

    def prepare_signal(self, step: Step) -> tuple[Tensor, Tensor, Tensor]:
        signal: Any = self.model.signal
        matrix, cov, offset = signal.transition(step)
        require_size("the signal's matrix", matrix, self.model.state_size, "the state")
        return matrix, cov, offset

    def prepare_observation(self, step: Step) -> tuple[Tensor, Tensor, Tensor]:
        observation: Any = self.model.observation
        return observation.linear_terms(self.model.state_size, step)

    def initial_belief(self, batch: int, step: Step) -> GaussianBelief:
        initial: Any = self.model.initial
        mean, cov = initial.moments(step)
        cov = gaussian.dense(cov, mean.shape[-1])
        return GaussianBelief(mean[:, 0].expand(batch, -1), cov[:, 0].expand(batch, -1, -1))

    def predict_belief(self, belief: GaussianBelief, step: Step) -> GaussianBelief:
        matrix, noise, offset = step.terms
        mean = gaussian.transform(matrix, belief.mean[:, None]) + offset
        cov = kalman.predict_covariance(belief.covariance[:, None], matrix, noise)
        return GaussianBelief(moments.wrap(mean[:, 0], step.period), cov[:, 0])

    def correct_belief(
        self, belief: GaussianBelief, y: Tensor, step: Step, period: Tensor | None
    ) -> tuple[GaussianBelief, Tensor]:
        observation: Any = self.model.observation
        matrix, noise, offset = step.terms
        mean, cov = belief.mean[:, None], belief.covariance[:, None]
        innovation = observation.residual(y, gaussian.transform(matrix, mean) + offset, step)
        shift, cov, log_likelihood = kalman.update(cov, matrix, noise, innovation, step.observed)
        mean = moments.wrap(mean + shift, period)
        return GaussianBelief(mean[:, 0], cov[:, 0]), log_likelihood[:, 0]
