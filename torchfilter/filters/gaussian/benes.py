"""The exact filter for the Beneš model."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfilter.engine.filter import Filter
from torchfilter.engine.smoothing import Backward
from torchfilter.filters.gaussian.base import Cross, correct_linear, gaussian_belief
from torchfilter.filters.gaussian.belief import GaussianBelief
from torchfilter.filters.gaussian.smoother import GaussianPaths, Tilted, TiltedSmoother
from torchfilter.models.benes import BenesPrior, BenesSDE
from torchfilter.models.initial import Gaussian
from torchfilter.models.observations import GaussianObservation
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.ops import gaussian


class BenesBelief(NamedTuple):
    """The m `[B, D]` and P `[B, D, D]` of the density ∝ cosh(b + k·x) N(x; m, P)."""

    centre: Tensor
    scale: Tensor

    def is_sound(self) -> Tensor:
        return GaussianBelief(*self).is_sound()


class BenesFilter(Filter[BenesBelief], listed=True):
    """The posterior stays ∝ cosh(b + k·x) N(x; m, P), where m and P follow a Kalman filter.

    That filter is the one for Brownian motion without drift. The mean is m + P k tanh(b + k·m).
    Exact for a `BenesSDE` that starts from its `prior` or from a point, with linear observations
    that are continuous (Beneš's case) or sampled (Daum's).
    """

    belief_type = BenesBelief
    view_type = GaussianBelief

    @classmethod
    def obstacle(cls, model: StateSpaceModel) -> str | None:
        if not isinstance(model.signal, BenesSDE) or model.angles:
            return "needs a BenesSDE, and no angles"
        if not (isinstance(model.observation, GaussianObservation) and model.observation.linear):
            return "needs a Gaussian observation whose h is a matrix, not a function of the state"
        initial = model.initial
        point = (
            isinstance(initial, Gaussian) and isinstance(initial.cov, float) and initial.cov == 0
        )
        if not (point or (isinstance(initial, BenesPrior) and initial.signal is model.signal)):
            return "needs signal.prior(mean, cov) or Gaussian(mean, 0) as the initial law"
        return None

    @property
    def working_dtype(self) -> torch.dtype:
        return torch.float64

    def prepare_observation(self, step: Step) -> Any:
        observation: Any = self.model.observation
        return observation.linear_terms(self.model.state_size, step)

    def initial_belief(self, batch: int, step: Step) -> BenesBelief:
        initial = self.model.initial
        return BenesBelief(*gaussian_belief(getattr(initial, "factor", initial), batch, step))

    def predict_belief(self, belief: BenesBelief, step: Step) -> BenesBelief:
        added = gaussian.dense(step.terms.cov, self.model.state_size)[:, 0]
        return BenesBelief(belief.centre, belief.scale + added)

    def correct_belief(
        self, belief: BenesBelief, y: Tensor, step: Step, period: Tensor | None
    ) -> tuple[BenesBelief, Tensor]:
        signal: Any = self.model.signal
        after, log_likelihood = correct_linear(
            self.model.observation, GaussianBelief(*belief), y, step, None
        )
        new, old = (
            signal.log_normaliser(m[:, None], p[:, None], step)[:, 0] for m, p in (after, belief)
        )
        return BenesBelief(*after), torch.where(
            log_likelihood.isinf(), log_likelihood, log_likelihood + new - old
        )

    def _predict_jointly(self, belief: Any, step: Step) -> tuple[GaussianBelief, Cross]:
        return GaussianBelief(*self.predict_belief(BenesBelief(*belief), step)), lambda: belief[1][
            :, None
        ]

    def smoother(self) -> Backward:
        return TiltedSmoother(self._predict_jointly, self.model.signal)

    def path_sampler(self, count: int) -> Backward:
        signal: Any = self.model.signal
        return GaussianPaths(self._predict_jointly, count, signal.draw)

    def log_density(self, belief: BenesBelief, x: Tensor, bandwidth: Tensor | None) -> Tensor:
        signal: Any = self.model.signal
        step = Step(belief.centre.new_ones(1, 1, 1))
        return signal.log_density(x[:, None], belief.centre[:, None], belief.scale[:, None], step)[
            :, 0
        ]

    def view(self, belief: BenesBelief) -> GaussianBelief:
        """The mean and covariance of the posterior."""
        return Tilted.at_end(self.model.signal, belief).moments()
