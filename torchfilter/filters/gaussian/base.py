"""What the filters with a Gaussian belief have in common."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfilter.engine.filter import Filter
from torchfilter.engine.smoothing import Backward
from torchfilter.filters.gaussian.belief import GaussianBelief
from torchfilter.filters.gaussian.smoother import GaussianPaths, RauchTungStriebel
from torchfilter.models.component import require_size
from torchfilter.models.initial import Gaussian
from torchfilter.models.observations import GaussianObservation
from torchfilter.models.signals import GaussianSignal, LinearGaussian
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.ops import gaussian, kalman, moments
from torchfilter.ops.gaussian import matmul

# Gives cov(x, x') `[B, 1, D, D]` for a step from x to x'. Only a smoother asks.
Cross = Callable[[], Tensor]


class GaussianFilter(Filter[GaussianBelief]):
    """Takes the Kalman filter's exact step for each linear part of the model.

    A subclass writes `predict_nonlinear` and `correct_nonlinear` for the others. The belief is
    float64 whatever the module's dtype: a vague prior and a precise sensor make covariances that
    float32 cannot hold. The model's functions are called, and results given, in the module's dtype.
    """

    belief_type = GaussianBelief

    @classmethod
    def obstacle(cls, model: StateSpaceModel) -> str | None:
        if not isinstance(model.signal, GaussianSignal):
            return f"needs a signal with Gaussian steps, not a {type(model.signal).__name__}"
        if not isinstance(model.initial, Gaussian):
            return "needs a Gaussian initial law"
        return None

    @property
    def belief_dtype(self) -> torch.dtype:
        return torch.float64

    @property
    def linear_signal(self) -> bool:
        return isinstance(self.model.signal, LinearGaussian)

    @property
    def linear_observation(self) -> bool:
        return (
            isinstance(self.model.observation, GaussianObservation)
            and self.model.observation.linear
        )

    def prepare_signal(self, step: Step) -> Any:
        signal: Any = self.model.signal
        if not self.linear_signal:
            return signal.prepare(step)
        matrix, cov, offset = signal.transition(step._replace(dt=step.dt.double()))
        require_size("the signal's matrix", matrix, self.model.state_size, "the state")
        return matrix, cov, offset

    def prepare_observation(self, step: Step) -> Any:
        observation: Any = self.model.observation
        if not self.linear_observation:
            return observation.prepare(step)
        return observation.linear_terms(self.model.state_size, step._replace(dt=step.dt.double()))

    def initial_belief(self, batch: int, step: Step) -> GaussianBelief:
        return gaussian_belief(self.model.initial, batch, step)

    def predict_belief(self, belief: GaussianBelief, step: Step) -> GaussianBelief:
        return self.predict_jointly(belief, step)[0]

    def predict_jointly(self, belief: GaussianBelief, step: Step) -> tuple[GaussianBelief, Cross]:
        mean, cov = belief.mean[:, None], belief.covariance[:, None]
        if self.linear_signal:
            matrix, noise, offset = step.terms
            cross: Cross = functools.partial(matmul, cov, matrix.mT)
            mean, cov = (
                gaussian.transform(matrix, mean) + offset,
                kalman.predict_covariance(cov, matrix, gaussian.dense(noise, cov.shape[-1])),
            )
        else:
            mean, cov, cross = self.predict_nonlinear(mean, cov, step)
        return GaussianBelief(moments.wrap(mean[:, 0], step.period), cov[:, 0]), cross

    def correct_belief(
        self, belief: GaussianBelief, y: Tensor, step: Step, period: Tensor | None
    ) -> tuple[GaussianBelief, Tensor]:
        if self.linear_observation:
            return correct_linear(self.model.observation, belief, y, step, period)
        mean, root = belief.mean[:, None], gaussian.root(belief.covariance[:, None])
        shift, cov, log_likelihood = self.correct_nonlinear(mean, root, y, step)
        mean = moments.wrap(mean + gaussian.transform(root, shift), period)
        cov = gaussian.symmetric(matmul(matmul(root, cov), root.mT))
        return GaussianBelief(mean[:, 0], cov[:, 0]), log_likelihood

    def smoother(self) -> Backward:
        return RauchTungStriebel(self.predict_jointly)

    def path_sampler(self, count: int) -> Backward:
        return GaussianPaths(self.predict_jointly, count)

    def log_density(self, belief: GaussianBelief, x: Tensor, bandwidth: Tensor | None) -> Tensor:
        residual = moments.wrap(x - belief.mean, self.model.period())
        return gaussian.log_prob(residual[:, None], belief.covariance[:, None])[:, 0]

    def predict_nonlinear(
        self, mean: Tensor, cov: Tensor, step: Step
    ) -> tuple[Tensor, Tensor, Cross]:
        """The next mean `[B, 1, D]` and covariance `[B, 1, D, D]`."""
        raise NotImplementedError

    def correct_nonlinear(
        self, mean: Tensor, root: Tensor, y: Tensor, step: Step
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The posterior moments of z, where x = mean + root z, and the log-likelihood."""
        raise NotImplementedError


def gaussian_belief(initial: Any, batch: int, step: Step) -> GaussianBelief:
    mean, cov = initial.moments(step._replace(dt=step.dt.double()))
    cov = gaussian.dense(cov, mean.shape[-1])
    return GaussianBelief(mean[:, 0].expand(batch, -1), cov[:, 0].expand(batch, -1, -1))


def correct_linear(
    observation: Any, belief: GaussianBelief, y: Tensor, step: Step, period: Tensor | None
) -> tuple[GaussianBelief, Tensor]:
    """The Kalman update. `step.terms` are the observation's `linear_terms`."""
    matrix, noise, offset = step.terms
    mean, cov = belief.mean[:, None], belief.covariance[:, None]
    innovation = observation.residual(y, gaussian.transform(matrix, mean) + offset, step)
    shift, cov, log_likelihood = kalman.update(cov, matrix, noise, innovation, step.observed)
    return GaussianBelief(moments.wrap(mean + shift, period)[:, 0], cov[:, 0]), log_likelihood[:, 0]


def place(mean: Tensor, root: Tensor, z: Tensor, step: Step) -> Tensor:
    """The states mean + root z, in the dtype that the model's functions take."""
    return (mean + gaussian.transform(root, z)).to(step.dt.dtype)
