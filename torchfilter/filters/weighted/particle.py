"""The weighted particle filter."""

from collections.abc import Callable
from typing import Any, Unpack

import torch
from torch import Tensor

from torchfilter.engine.filter import Options
from torchfilter.engine.smoothing import Backward
from torchfilter.filters.cloud import ParticleCloud
from torchfilter.filters.particles import ParticleBelief
from torchfilter.filters.weighted.beliefs import RegimeCloud
from torchfilter.filters.weighted.laplace import LaplaceProposal
from torchfilter.filters.weighted.proposals import (
    FunctionProposal,
    OptimalChainProposal,
    OptimalGaussianProposal,
    Proposal,
    is_gaussian,
    optimal_proposal,
)
from torchfilter.filters.weighted.resamplers import RESAMPLERS
from torchfilter.filters.weighted.resampling import GRADIENTS, Scheme, marginal_score, resample
from torchfilter.filters.weighted.smoother import BackwardSampler, FixedLag, Genealogy
from torchfilter.models.observations.point_process import PoissonObservation
from torchfilter.models.signals.chains import Chain
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.ops import checks, logspace, moments


class ParticleFilter(ParticleCloud, listed=True):
    """Move each particle by the signal, weigh it by p(y | x), and resample when weights thin out.

        Predict:  X_i ~ p(x' | X_i).
        Correct:  w_i ← w_i p(y | X_i) / Z, where Z = Σ w_i p(y | X_i) estimates the likelihood.

    That is the bootstrap filter of Gordon, Salmond and Smith (1993). With a proposal q, X_i is
    drawn from q(x' | X_i, y), and its weight gains the factor p(x' | X_i) / q.

    It serves any model, and its likelihood estimate is unbiased. The number of particles that it
    needs grows exponentially with the number of well-observed dimensions.

    Args:
        resampling: "systematic", "stratified", "multinomial" or "residual".
        ess_threshold: A row is resampled, at the start of the next step, when its effective
            sample size is below this share of `num_particles`: 0 for never, 1 for always.
        proposal: None to draw from the signal; "optimal" for p(x' | x, y); "laplace" for a Gaussian
            close to that, for counts; or a function of `(x, y)` that returns a Gaussian's
            `(mean, cov)` or a torch distribution.
        gradient: How gradients pass resampling: "stop-gradient", "marginal", "soft",
            "optimal-transport" or "detached". docs/training.md compares them.
        softness: For "soft", the share of the uniform law in the one that is drawn from.
        regularisation: For "optimal-transport", the entropy's weight, in variances of the cloud.
        jitter: The noise that parts the copies of a resampled particle, as a multiple of Scott's
            bandwidth for the cloud (Musso, Oudjane and Le Gland, 2001). A signal with little noise
            of its own needs about 0.5. It widens the posterior a little, and biases the likelihood.
        **options: Those of every `Filter`.
    """

    fewest_particles = 1
    serves_regimes = True
    jitter = 0.0

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int,
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        proposal: str | Proposal | Callable[..., Any] | None = None,
        gradient: str = "stop-gradient",
        *,
        softness: float = 0.3,
        regularisation: float = 0.25,
        jitter: float = 0.0,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(model, num_particles, **options)
        self.resampling = checks.require_choice("resampling", resampling, tuple(RESAMPLERS))
        self.gradient = checks.require_choice("gradient", gradient, GRADIENTS)
        if not 0 <= ess_threshold <= 1:
            raise ValueError(f"ess_threshold is {ess_threshold}; expected a share from 0 to 1")
        self.ess_threshold = float(ess_threshold)
        self.proposal = _as_proposal(proposal, model)
        if not 0 < softness <= 1:
            raise ValueError(f"softness is {softness}; expected a share above 0 and up to 1")
        checks.require_positive("regularisation", torch.tensor(regularisation))
        self.softness = float(softness)
        self.regularisation = float(regularisation)
        checks.require_nonnegative("jitter", torch.tensor(jitter))
        self.jitter = float(jitter)
        if self.jitter and not self._can_jitter:
            raise ValueError(
                f"jitter is {jitter}; expected 0 with a Markov chain, regimes, or the gradients "
                "'marginal' and 'optimal-transport'"
            )
        if self.gradient == "marginal" and (self.proposal or not model.signal.has_density):
            raise ValueError(
                "gradient is 'marginal'; expected no proposal, and a signal with a density"
            )
        if self.gradient == "optimal-transport" and isinstance(model.signal, Chain):
            raise ValueError(
                "gradient is 'optimal-transport', which blends states; expected no Markov chain"
            )
        if model.signal.regimes:
            self.view_type = RegimeCloud  # type: ignore[misc]
            if self.proposal or self.gradient == "optimal-transport":
                raise ValueError(
                    "the signal switches between regimes; expected no proposal and no optimal "
                    "transport, or a SwitchingFilter"
                )

    @property
    def _can_jitter(self) -> bool:
        continuous = not isinstance(self.model.signal, Chain) and not self.model.signal.regimes
        return continuous and self.gradient not in ("marginal", "optimal-transport")

    def cure_for_overconfidence(self) -> str:
        if self.jitter or not self._can_jitter:
            if self.jitter:
                return "Use more particles, or more jitter."
            return "Use more particles."
        return (
            "Resampling may have left only copies of a few particles: use ParticleFilter with "
            "jitter=0.5, more particles, or FeedbackParticleFilter."
        )

    def present_obstacle(self) -> str | None:
        signal = self.model.signal
        kind = type(self.proposal)
        if kind in (OptimalGaussianProposal, OptimalChainProposal):
            fits = kind is optimal_proposal(self.model)
        elif kind is LaplaceProposal:
            fits = is_gaussian(signal)
        elif kind is FunctionProposal or self.gradient == "marginal":
            fits = signal.has_density
        else:
            fits = True
        if not fits:
            return "has a proposal or a gradient that relies on the law that it was built with"
        return super().present_obstacle()

    def view(self, belief: ParticleBelief) -> ParticleBelief | RegimeCloud:
        x = belief.particles
        size = self.model.state_size
        if self.model.signal.regimes:
            return RegimeCloud(x[..., :size], x[..., size:], belief.log_weights)
        return ParticleBelief(x, belief.log_weights)

    def predict_interval(self, belief: ParticleBelief, moves: list[Step]) -> ParticleBelief:
        """Resample if the weights are thin, and then draw each particle's next state."""
        if not moves:
            return belief
        moved = self.resample(belief, moves[0])
        for step in moves:
            moved = self.predict_belief(moved, step)
            if self.gradient == "marginal" and torch.is_grad_enabled():
                belief = moved = marginal_score(self.model.signal, belief, moved, step)
        return moved

    def correct_belief(
        self, belief: ParticleBelief, y: Tensor, step: Step, period: Tensor | None
    ) -> tuple[ParticleBelief, Tensor]:
        """w_i ← w_i p(y | X_i), normalised."""
        states = self.view(belief).particles
        return _weigh(belief, self.model.observation.log_prob(states, y, step))

    def advance(
        self,
        belief: ParticleBelief,
        y: Tensor,
        moves: list[Step],
        step: Step,
        period: Tensor | None,
    ) -> tuple[ParticleBelief, ParticleBelief, Tensor]:
        if self.proposal is None or not moves:
            return super().advance(belief, y, moves, step, period)
        return self.propose(self.resample(belief, moves[0]), y, moves, step, period)

    def propose(
        self,
        belief: ParticleBelief,
        y: Tensor,
        moves: list[Step],
        step: Step,
        period: Tensor | None,
    ) -> tuple[ParticleBelief, ParticleBelief, Tensor]:
        """What is left of `advance` once the particles are resampled."""
        before = super().predict_interval(belief, moves[:-1])
        predicted = self.predict_belief(before, moves[-1])
        if self.proposal is None:
            return predicted, *self.correct_belief(predicted, y, step, period)
        x, evidence = self.proposal(
            self.model, before.particles, predicted.particles, y, moves[-1], step
        )
        return predicted, *_weigh(before._replace(particles=moments.wrap(x, period)), evidence)

    def resample(self, belief: ParticleBelief, step: Step) -> ParticleBelief:
        """Replace the particles of the rows that need it by equally weighted draws from them."""
        scheme = Scheme(
            self.resampling, self.gradient, self.softness, self.regularisation, self.jitter
        )
        return resample(belief, scheme, self.ess_threshold, step)

    def smoother(
        self, method: str = "auto", lag: int | None = None, num_paths: int | None = None
    ) -> Backward:
        """The options of `smooth`.

        Args:
            method: "backward" samples paths through the stored particles, and needs a transition
                density. "fixed-lag" follows each particle's ancestors. "auto" is "fixed-lag" if
                there is a `lag` or no density.
            lag: How many later steps each result sees; 20 by default.
            num_paths: For "backward", which costs N times this a step; at most 256 by default.
        """
        method = checks.require_choice("method", method, ("auto", "backward", "fixed-lag"))
        can_go_backward = lag is None and self.model.signal.has_density
        if method == "backward" or (method == "auto" and can_go_backward):
            if not can_go_backward:
                raise ValueError(
                    "method is 'backward'; expected no lag, and a signal with a density"
                )
            if num_paths is None:
                count = min(self.num_particles, 256)
            else:
                count = num_paths
            return BackwardSampler(self, checks.require_count("num_paths", count))
        return FixedLag(self, 20 if lag is None else checks.require_count("lag", lag, minimum=0))

    def path_sampler(self, count: int) -> Backward:
        if self.model.signal.has_density:
            return BackwardSampler(self, count)
        return Genealogy(self, count)


def _as_proposal(
    proposal: str | Proposal | Callable[..., object] | None, model: StateSpaceModel
) -> Proposal | None:
    signal = model.signal
    observation = model.observation
    if proposal is None or isinstance(proposal, Proposal):
        return proposal
    if callable(proposal):
        if not signal.has_density:
            raise ValueError(
                f"proposal is given, but this {type(signal).__name__} has no transition density "
                "to weigh it by; expected proposal=None"
            )
        return FunctionProposal(proposal)
    checks.require_choice("proposal", proposal, ("bootstrap", "optimal", "laplace"))
    if proposal == "bootstrap":
        return None
    counted = isinstance(observation, PoissonObservation) and is_gaussian(signal)
    if proposal == "laplace":
        if not counted:
            raise ValueError(
                f"proposal is 'laplace', but the model has a {type(signal).__name__} and a "
                f"{type(observation).__name__}; expected a Gaussian signal without jumps or "
                "replaced methods, and a PoissonObservation"
            )
        return LaplaceProposal()
    kind = optimal_proposal(model)
    if kind is None:
        if counted:
            for_counts = ". For counts, use proposal='laplace'"
        else:
            for_counts = ""
        raise ValueError(
            "proposal is 'optimal', but this model has none in closed form; expected a Markov "
            "chain, or a Gaussian signal without jumps and a Gaussian observation whose h is a "
            f"matrix, with no method replaced{for_counts}"
        )
    return kind()


def _weigh(belief: ParticleBelief, evidence: Tensor) -> tuple[ParticleBelief, Tensor]:
    if evidence.shape != belief.log_weights.shape:
        raise checks.shape_error(
            "the log-likelihood", evidence, str(list(belief.log_weights.shape))
        )
    log_weights, log_likelihood = logspace.normalise(belief.log_weights + evidence)
    return belief._replace(log_weights=log_weights), log_likelihood
