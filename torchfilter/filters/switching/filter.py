"""The Rao-Blackwellised filter for switching linear dynamics."""

from typing import Unpack, cast

import torch
from torch import Tensor

from torchfilter.engine.filter import Filter, Options
from torchfilter.engine.smoothing import Backward
from torchfilter.filters.kalman.base import gaussian_belief, initial_obstacle, linear_obstacle
from torchfilter.filters.switching.belief import SwitchingBelief, take
from torchfilter.filters.switching.smoother import Ancestry, BackwardPaths, BackwardSmoother
from torchfilter.models import short_cuts
from torchfilter.models.initial import Gaussian
from torchfilter.models.observations.gaussian import GaussianObservation
from torchfilter.models.signals.switching import Regimes, SwitchingLinearGaussian
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.ops import checks, gaussian, kalman, logspace
from torchfilter.ops.kalman import Linear


class SwitchingFilter(Filter[SwitchingBelief], listed=True):
    """Particles over the histories of regimes, each with a Kalman filter for the state.

    Every particle tries all K next regimes r, with the weight w p(r | its last) p(y | its history,
    r), and N of the K N children go on, none of them twice (Fearnhead and Clifford, 2003).

    The likelihood estimate and its gradient are unbiased, and everything is exact for as long as
    `num_particles` is at least K to the power of the steps.

    Args:
        num_particles: N.
        **options: Those of every `Filter`.
    """

    belief_type = SwitchingBelief
    stochastic = serves_regimes = True

    def __init__(
        self, model: StateSpaceModel, num_particles: int, **options: Unpack[Options]
    ) -> None:
        super().__init__(model, **options)
        self.num_particles = checks.require_count("num_particles", num_particles)

    @classmethod
    def obstacle(cls, model: StateSpaceModel) -> str | None:
        if not isinstance(model.signal, SwitchingLinearGaussian):
            return f"needs a SwitchingLinearGaussian, not a {type(model.signal).__name__}"
        reason = short_cuts.obstacle("signal", model.signal, short_cuts.STATED_STEP)
        if reason:
            return reason
        reason = linear_obstacle(model.observation)
        if reason:
            return reason
        if not isinstance(model.initial, Gaussian):
            return "needs a Gaussian initial law"
        return initial_obstacle(model)

    @property
    def working_dtype(self) -> torch.dtype:
        return torch.float64

    @property
    def belief_shape(self) -> tuple[int, ...]:
        return (self.model.signal.regimes, self.num_particles, self.model.state_size)

    def prepare_observation(self, step: Step) -> Linear:
        observation = cast(GaussianObservation, self.model.observation)
        return observation.linear_terms(self.model.state_size, step)

    def initial_belief(self, batch: int, step: Step) -> SwitchingBelief:
        """One particle has all the weight, and the others wait to be filled with its children."""
        prior = gaussian_belief(cast(Gaussian, self.model.initial), batch, step)
        log_probs = logspace.log(self.model.signal.vector("probs", step)).mT
        log_weights = torch.nn.functional.pad(
            log_probs, (0, self.num_particles - 1), value=-torch.inf
        )
        shape = batch, *self.belief_shape[:2]
        mean, cov = (x[:, None, None].expand(*shape, *x.shape[1:]) for x in prior)
        return SwitchingBelief(mean, cov, log_weights.expand(shape))

    def predict_belief(self, belief: SwitchingBelief, step: Step) -> SwitchingBelief:
        """For a particle in regime j and each k: w T_jk, A_k m + c_k and A_k P A_k' + Q_k."""
        signal = cast(SwitchingLinearGaussian, self.model.signal)
        terms: Regimes = signal.terms_for(self.model.state_size, step)
        index, log_weights = belief.thinned(step.noise)
        mean, cov = belief.at(index)  # [B, N, D] and [B, N, D, D]
        switches = take(logspace.log(terms.transition), index // self.num_particles)  # [B, N, K]
        return SwitchingBelief(
            terms.expected(mean), terms.spread(cov), log_weights[:, None] + switches.mT
        )

    def correct_belief(
        self, belief: SwitchingBelief, y: Tensor, step: Step, period: Tensor | None
    ) -> tuple[SwitchingBelief, Tensor]:
        """A Kalman update of each Gaussian, whose weight gains the factor N(y; H m, H P H' + R)."""
        observation = cast(GaussianObservation, self.model.observation)
        sensor = step.terms
        mean, cov, log_weights = (x.flatten(1, 2) for x in belief)
        innovation = observation.residual(y, sensor.expected(mean), step)
        observed = None if step.complete else step.observed
        shift, cov, evidence = kalman.update(cov, sensor.matrix, sensor.cov, innovation, observed)
        log_weights, log_likelihood = logspace.normalise(log_weights + evidence)
        fields = [x.unflatten(1, self.belief_shape[:2]) for x in (mean + shift, cov, log_weights)]
        return SwitchingBelief(*fields), log_likelihood

    def smoother(self, method: str = "backward", num_paths: int | None = None) -> Backward:
        """The options of `smooth`.

        Args:
            method: "backward" samples paths through the stored mixtures. "ancestors" smooths along
                the histories of the last particles: exact while the filter is, and fit for singular
                noise, but far from the end it rests on few histories.
            num_paths: For "backward", which costs K N times this a step; 512 by default.
        """
        if checks.require_choice("method", method, ("backward", "ancestors")) == "backward":
            if num_paths is None:
                count = 512
            else:
                count = checks.require_count("num_paths", num_paths)
            return BackwardSmoother(count)
        if num_paths is not None:
            raise ValueError("num_paths is given; expected it only with method='backward'")
        return Ancestry()

    def path_sampler(self, count: int) -> Backward:
        return BackwardPaths(count)

    def log_density(self, belief: SwitchingBelief, x: Tensor, bandwidth: Tensor | None) -> Tensor:
        mean, cov, log_weights = (field.flatten(1, 2) for field in belief)
        return logspace.logsumexp(log_weights + gaussian.log_prob(x[:, None] - mean, cov))

    def marginal_log_density(
        self, belief: SwitchingBelief, x: Tensor, known: Tensor, bandwidth: Tensor | None
    ) -> Tensor:
        mean, cov, log_weights = (field.flatten(1, 2) for field in belief)
        terms = gaussian.log_prob(x[:, None] - mean, cov, known[:, None])
        return logspace.logsumexp(log_weights + terms)

    def extra_repr(self) -> str:
        return f"num_particles={self.num_particles}"
