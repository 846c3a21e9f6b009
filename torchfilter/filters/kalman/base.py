"""What the filters with a Gaussian belief have in common."""

import functools
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Unpack, cast

import torch
from torch import Tensor

from torchfilter.engine.call import Call
from torchfilter.engine.filter import Options
from torchfilter.engine.paths import Explanation
from torchfilter.engine.result import FilterResult
from torchfilter.engine.smoothing import Backward, Smoothing
from torchfilter.engine.state import FilterState
from torchfilter.filters.kalman.belief import (
    AnyGaussian,
    GaussianBelief,
    SplitBelief,
    joined,
    with_roots,
)
from torchfilter.filters.kalman.diffuse import diffuse_start
from torchfilter.filters.kalman.smoother import GaussianPaths, RauchTungStriebel, Tangent
from torchfilter.filters.parts import PartByPart
from torchfilter.models import short_cuts
from torchfilter.models.initial import Gaussian
from torchfilter.models.observations.base import Observation, require_channels
from torchfilter.models.observations.gaussian import GaussianObservation
from torchfilter.models.observations.joint import parts_of
from torchfilter.models.observations.point_process import PoissonObservation
from torchfilter.models.signals.gaussian import (
    GaussianSignal,
    GaussianTerms,
    LinearGaussian,
    is_linear_gaussian,
)
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.models.terms.component import require_size
from torchfilter.ops import gaussian, log_linear, moments
from torchfilter.ops.factors import factorise
from torchfilter.ops.gaussian import Ridge
from torchfilter.ops.kalman import Linear
from torchfilter.ops.log_linear import LogLinear

_STEPS = {
    "initial_belief",
    "predict_belief",
    "correct_belief",
    "correct_part",
    "predict_interval",
    "advance",
}

torch.serialization.add_safe_globals([SplitBelief])  # As `Filter` does for each `belief_type`.


class NoiseTerms(NamedTuple):
    """The terms of a nonlinear signal whose noise does not depend on the state."""

    cov: Tensor  # [B or 1, 1, D, D], in float64
    ridge: Ridge


class GaussianFilter(PartByPart[AnyGaussian]):
    """A subclass writes `predict_belief`, `correct_part` and, if it must, `linearise_signal`.

    The terms of a linear signal or observation are a `Linear`. The belief is float64 whatever the
    module's dtype: a vague prior and a precise sensor make covariances that float32 cannot hold.
    The model's functions are called, and results given, in the module's dtype.
    """

    belief_type: type[AnyGaussian] = GaussianBelief
    serves_diffuse = serves_noiseless = True
    # False in a subclass with steps of its own, which may expect a `GaussianBelief`.
    _own_steps: ClassVar[bool] = True

    def __init_subclass__(cls, listed: bool = False) -> None:
        super().__init_subclass__(listed)
        cls._own_steps = listed or (cls._own_steps and not _STEPS & vars(cls).keys())

    def __init__(self, model: StateSpaceModel, **options: Unpack[Options]) -> None:
        if isinstance(model, StateSpaceModel) and model.initial.diffuse:
            self.belief_type = SplitBelief
        super().__init__(model, **options)

    @classmethod
    def obstacle(cls, model: StateSpaceModel) -> str | None:
        if not isinstance(model.signal, GaussianSignal):
            return f"needs a signal with Gaussian steps, not a {type(model.signal).__name__}"
        if not isinstance(model.initial, Gaussian):
            return "needs a Gaussian initial law"
        replaced_step = short_cuts.obstacle("signal", model.signal, short_cuts.STEP_MOMENTS)
        return replaced_step or initial_obstacle(model)

    @property
    def splits(self) -> bool:
        """Whether the steps can take a `SplitBelief` for this model."""
        return True

    def _filter(self, call: Call) -> FilterResult:
        if self._own_steps and self.splits:
            return diffuse_start.run(call)
        return super()._filter(call)

    def _smooth(self, smoothing: Smoothing, call: Call) -> FilterResult:
        if self._own_steps and self.splits:
            return diffuse_start.smooth(smoothing, call)
        return super()._smooth(smoothing, call)

    def _explain(self, call: Call) -> Explanation:
        if self._own_steps and self.splits:
            return diffuse_start.explain(call)
        return super()._explain(call)

    def takes_log_linear(self, observation: Observation) -> bool:
        """Whether it has counts that are taken in by the closed forms of `ops.log_linear`."""
        return isinstance(observation, PoissonObservation) and observation.is_log_linear

    @property
    def belief_dtype(self) -> torch.dtype:
        return torch.float64

    @property
    def linear_signal(self) -> bool:
        return is_linear_gaussian(self.model.signal)

    def prepare_signal(self, step: Step) -> object:
        signal = self.model.signal
        if not isinstance(signal, LinearGaussian) or not self.linear_signal:
            terms = signal.prepare(step)
            if not isinstance(terms, GaussianTerms) or terms.cov is None:
                return terms
            if not short_cuts.holds(signal, short_cuts.OWN_NOISE):
                return terms
            require_size("the signal's cov", terms.cov, self.model.state_size, "the state")
            cov = gaussian.dense(terms.cov.double(), self.model.state_size)
            return NoiseTerms(cov, Ridge.of(self.model.state_size, cov))
        move = Linear(*signal.transition(step._replace(dt=step.dt.double())))
        require_size("the signal's matrix", move.matrix, self.model.state_size, "the state")
        return move

    def share_part(self, observation: Observation, step: Step) -> object:
        if not self.takes_log_linear(observation):
            return None
        counts = cast(PoissonObservation, observation)
        return counts.log_linear_rates(self.model.state_size, step.dt.double())

    def prepare_part(self, observation: Observation, step: Step) -> object:
        size = self.model.state_size
        if self.takes_log_linear(observation):
            return cast(PoissonObservation, observation).log_linear(size, step, torch.float64)
        if not is_linear(observation):
            return observation.prepare(step)
        return cast(GaussianObservation, observation).linear_terms(
            size, step._replace(dt=step.dt.double())
        )

    def correct_belief(
        self, belief: AnyGaussian, y: Tensor, step: Step, period: Tensor | None
    ) -> tuple[AnyGaussian, Tensor]:
        return self.in_turn(functools.partial(self.correct_part, period=period), belief, y, step)

    def correct_part(
        self,
        observation: Observation,
        belief: AnyGaussian,
        y: Tensor,
        step: Step,
        period: Tensor | None,
    ) -> tuple[AnyGaussian, Tensor]:
        """`correct_belief` for the model's observation, or for one part of a joint one."""
        raise NotImplementedError

    def initial_belief(self, batch: int, step: Step) -> AnyGaussian:
        belief = gaussian_belief(cast(Gaussian, self.model.initial), batch, step)
        if self.belief_type is SplitBelief:
            return with_roots(belief)
        if self.model.initial.diffuse:
            raise ValueError(
                "the initial cov has become infinite since the filter was built; build it again"
            )
        return belief

    def linearise_signal(self, belief: AnyGaussian, step: Step) -> Tangent:
        """The signal's step as a linear one, for states that follow `belief`."""
        move: Linear = step.terms
        return Tangent(move.expected(belief.mean[:, None]), move.matrix, move.cov)

    def view(self, belief: AnyGaussian) -> GaussianBelief:
        return joined(belief)

    def smoother(self) -> RauchTungStriebel:
        return RauchTungStriebel(self.predict_belief, self.linearise_signal)

    def path_sampler(self, count: int) -> Backward:
        return GaussianPaths(self.smoother(), count)

    def cure_for_overconfidence(self) -> str:
        if self.linear_signal and is_linear(self.model.observation):
            return ""
        return "One Gaussian may not follow this model: try FeedbackParticleFilter."

    def log_density(self, belief: AnyGaussian, x: Tensor, bandwidth: Tensor | None) -> Tensor:
        return self.marginal_log_density(belief, x, torch.ones_like(x, dtype=torch.bool), bandwidth)

    def marginal_log_density(
        self, belief: AnyGaussian, x: Tensor, known: Tensor, bandwidth: Tensor | None
    ) -> Tensor:
        residual = moments.wrap(x - belief.mean, self.model.period())
        cov = torch.where(known[..., None] & known[..., None, :], belief.covariance, 0.0)
        unknown = cov.isinf().any((-2, -1), keepdim=True)
        cov = torch.where(unknown, gaussian.identity(cov.shape[-1], cov), cov)
        log_prob = gaussian.log_prob(residual[:, None], cov[:, None], known[:, None])[:, 0]
        return log_prob.masked_fill(unknown[:, 0, 0], -math.inf)

    def _adopt(self, state: FilterState, batch: int | None = None) -> FilterState:
        plain = isinstance(state, FilterState) and isinstance(state.belief, GaussianBelief)
        if plain and self.belief_type is SplitBelief:
            state = state._replace(belief=with_roots(state.belief))
        return super()._adopt(state, batch)


def is_linear(observation: Observation) -> bool:
    """Whether all its parts are Gaussian, with a matrix for `h`."""
    return all(isinstance(x, GaussianObservation) and x.linear for x in parts_of(observation))


def linear_obstacle(observation: Observation) -> str | None:
    """Why one observation cannot take Kalman's update, or None if it can."""
    if isinstance(observation, GaussianObservation):
        if observation.linear:
            return None
        reason = short_cuts.obstacle("observation", observation, short_cuts.LINEAR_RESPONSE)
        if reason:
            return reason
    return "needs a Gaussian observation whose h is a matrix, not a function of the state"


def initial_obstacle(model: StateSpaceModel) -> str | None:
    return short_cuts.obstacle("initial law", model.initial, short_cuts.INITIAL_TERMS)


def gaussian_belief(initial: Gaussian, batch: int, step: Step) -> GaussianBelief:
    mean, cov = initial.moments(step._replace(dt=step.dt.double()))
    if gaussian.is_diagonal(cov):
        cov = torch.diag_embed(cov.expand(-1, -1, mean.shape[-1]))
    return GaussianBelief(mean[:, 0].expand(batch, -1), cov[:, 0].expand(batch, -1, -1))


def correct_counts(
    update: Callable[..., log_linear.Posterior],
    passes: int,
    belief: AnyGaussian,
    y: Tensor,
    step: Step,
    period: Tensor | None,
) -> tuple[GaussianBelief, Tensor]:
    """One of the updates of `ops.log_linear`, for a step whose terms are `LogLinear`."""
    rates: LogLinear = step.terms
    require_channels(y, len(rates.weight))
    if not step.complete:
        rates = rates.masked(step.observed[:, 0])
    root, inverse = factorise(rates.ridge.added(belief.covariance), rates.ridge.eye)
    # A failed factorisation leaves a pivot below 0. Its NaN marks the row as diverged.
    flag = root.detach().diagonal(dim1=-2, dim2=-1).sqrt()
    prior = log_linear.Prior(torch.add(belief.mean, flag, alpha=0), root, inverse)
    shift, root, log_likelihood = update(rates, prior, y[:, 0], passes)
    after = GaussianBelief(moments.wrap(prior.mean + shift, period), root.mT.bmm(root))
    return after, log_likelihood


def place(mean: Tensor, root: Tensor, z: Tensor, step: Step) -> Tensor:
    """The states mean + root z, in the dtype that the model's functions take."""
    if torch.compiler.is_compiling() or root.shape[-1] == 1:
        return (mean + gaussian.transform(root, z)).to(step.dt.dtype)
    return torch.baddbmm(mean, z.expand(len(mean), -1, -1), root[:, 0].mT).to(step.dt.dtype)


def unwhiten(
    mean: Tensor, root: Tensor, z: Tensor, z_root: Tensor, period: Tensor | None
) -> GaussianBelief:
    """The law of mean + root z, where z has the mean `z` and a covariance of root `z_root`."""
    mean = moments.wrap(mean + gaussian.transform(root, z), period)
    return GaussianBelief(mean[:, 0], gaussian.gram(gaussian.matmul(root, z_root))[:, 0])
