"""The exact filter for the Beneš model."""

from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchfilter.engine.filter import Filter
from torchfilter.engine.smoothing import Backward, Moves
from torchfilter.filters.kalman.base import gaussian_belief, initial_obstacle, linear_obstacle
from torchfilter.filters.kalman.belief import AnyGaussian, GaussianBelief, joined
from torchfilter.filters.kalman.smoother import GaussianPaths, RauchTungStriebel, Tangent
from torchfilter.filters.kalman.steps import correct_linear
from torchfilter.models import short_cuts
from torchfilter.models.initial import Gaussian
from torchfilter.models.noise import Noise
from torchfilter.models.observations.gaussian import GaussianObservation
from torchfilter.models.signals.benes import BenesPrior, BenesSDE
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.ops import gaussian
from torchfilter.ops.kalman import Linear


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
    that are continuous (Beneš, 1981) or sampled (Daum, 1986).
    """

    belief_type = BenesBelief
    view_type = GaussianBelief
    serves_noiseless = True

    @classmethod
    def obstacle(cls, model: StateSpaceModel) -> str | None:
        if not isinstance(model.signal, BenesSDE) or model.angles:
            return "needs a BenesSDE, and no angles"
        reason = short_cuts.obstacle("signal", model.signal, short_cuts.CONSTANT_DIFFUSION)
        if reason:
            return reason
        reason = linear_obstacle(model.observation)
        if reason:
            return reason
        initial = model.initial
        point = (
            isinstance(initial, Gaussian) and isinstance(initial.cov, float) and initial.cov == 0
        )
        if not (point or (isinstance(initial, BenesPrior) and initial.signal is model.signal)):
            return "needs signal.prior(mean, cov) or Gaussian(mean, 0) as the initial law"
        return initial_obstacle(model)

    @property
    def working_dtype(self) -> torch.dtype:
        return torch.float64

    @property
    def _signal(self) -> BenesSDE:
        return cast(BenesSDE, self.model.signal)

    def prepare_observation(self, step: Step) -> Linear:
        observation = cast(GaussianObservation, self.model.observation)
        return observation.linear_terms(self.model.state_size, step)

    def initial_belief(self, batch: int, step: Step) -> BenesBelief:
        initial = self.model.initial
        if isinstance(initial, BenesPrior):
            factor = initial.factor
        else:
            factor = cast(Gaussian, initial)
        return BenesBelief(*gaussian_belief(factor, batch, step))

    def predict_belief(self, belief: BenesBelief, step: Step) -> BenesBelief:
        """m stays, and P ← P + Sx dt."""
        return BenesBelief(*_diffuse(GaussianBelief(*belief), step))

    def correct_belief(
        self, belief: BenesBelief, y: Tensor, step: Step, period: Tensor | None
    ) -> tuple[BenesBelief, Tensor]:
        """The Kalman update of m and P. The likelihood gains the ratio of the normalisers."""
        after, evidence = correct_linear(
            self.model, self.model.observation, GaussianBelief(*belief), y, step, None
        )
        new, old = (
            self._signal.log_normaliser(m[:, None], p[:, None], step)[:, 0]
            for m, p in (joined(after), belief)
        )
        log_likelihood = torch.where(evidence.isinf(), evidence, evidence + new - old)
        return BenesBelief(*after), log_likelihood

    def view(self, belief: BenesBelief) -> GaussianBelief:
        """The mean and covariance of the posterior."""
        return Tilted.at_end(self._signal, GaussianBelief(*belief)).moments()

    def smoother(self) -> Backward:
        return TiltedSmoother(self._signal)

    def path_sampler(self, count: int) -> Backward:
        return _TiltedPaths(_BROWNIAN, count, self._signal.draw)

    def log_density(self, belief: BenesBelief, x: Tensor, bandwidth: Tensor | None) -> Tensor:
        step = Step(belief.centre.new_ones(1, 1, 1))
        centre = belief.centre[:, None]
        scale = belief.scale[:, None]
        return self._signal.log_density(x[:, None], centre, scale, step)[:, 0]

    def marginal_log_density(
        self, belief: BenesBelief, x: Tensor, known: Tensor, bandwidth: Tensor | None
    ) -> Tensor:
        """The belief is a mixture of two Gaussians, pushed to either side of its centre."""
        step = Step(belief.centre.new_ones(1, 1, 1))
        centre = belief.centre[:, None]
        scale = belief.scale[:, None]
        push = self._signal.push(scale, x.shape[-1], step)
        lean = self._signal.lean(centre, step)
        gaps = x[:, None] - torch.cat([centre + push, centre - push], dim=1)
        log_shares = torch.cat([lean, -lean], dim=1)[..., 0].log_softmax(1)
        return (log_shares + gaussian.log_prob(gaps, scale, known[:, None])).logsumexp(1)


def _diffuse(belief: AnyGaussian, step: Step) -> GaussianBelief:
    added = gaussian.dense(step.terms.cov, belief.mean.shape[-1])[:, 0]
    return GaussianBelief(belief.mean, belief.covariance + added)


def _stay(belief: AnyGaussian, step: Step) -> Tangent:
    eye = gaussian.identity(belief.mean.shape[-1], belief.mean)
    return Tangent(belief.mean[:, None], eye[None, None], step.terms.cov)


_BROWNIAN = RauchTungStriebel(_diffuse, _stay)


class Tilted(NamedTuple):
    """A Gaussian path law times cosh(b + k·x) at its last state, seen at one step."""

    centre: Tensor
    scale: Tensor
    push: Tensor  # cov(x, k·x at the end), [B, D]
    lean: Tensor  # tanh(b + k·m at the end), [B, 1]

    @classmethod
    def at_end(cls, signal: BenesSDE, factor: GaussianBelief) -> "Tilted":
        centre, scale = factor
        step = Step(centre.new_ones(1, 1, 1))
        push = signal.push(scale[:, None], centre.shape[-1], step)[:, 0]
        return cls(centre, scale, push, signal.lean(centre[:, None], step)[:, 0].tanh())

    def moments(self) -> GaussianBelief:
        spread = self.push[:, :, None] * (self.push * (1 - self.lean.square()))[:, None]
        return GaussianBelief(self.centre + self.push * self.lean, self.scale + spread)


class _OnFactors(Backward):
    def prepare(
        self, beliefs: list[BenesBelief], moves: Moves, held: Tensor, alike: bool
    ) -> list[GaussianBelief]:
        return [GaussianBelief(*belief) for belief in beliefs]


class _TiltedPaths(_OnFactors, GaussianPaths):
    """Brownian paths back from a last state that is drawn with its tilt."""


class TiltedSmoother(_OnFactors):
    """The Beneš smoother: its signal is Brownian motion tilted at the last state alone."""

    def __init__(self, signal: BenesSDE) -> None:
        self.signal = signal

    def start(self, last: GaussianBelief, step: Step) -> Tilted:
        return Tilted.at_end(self.signal, last)

    def back(
        self, carry: Tilted, belief: GaussianBelief, moves: list[Step], noise: Noise
    ) -> Tilted:
        for before, step in _BROWNIAN.substeps(belief, moves):
            law = _BROWNIAN.reverse(before, carry.scale, step)
            centre, scale = joined(law.average(GaussianBelief(carry.centre, carry.scale)))
            carry = Tilted(centre, scale, (law.gain @ carry.push[..., None])[..., 0], carry.lean)
        return carry

    def view(self, carry: Tilted) -> GaussianBelief:
        return carry.moments()
