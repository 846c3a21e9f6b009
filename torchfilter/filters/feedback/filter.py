"""The feedback particle filter.

A step is `_predict` and then `_correct`. The first draws the particles from the signal, and matches
their moments (`prediction.py`). The second hands them to one of the moves in `updates.py`, which is
chosen for the observation. With `clouds`, `mixture.py` merges and splits them in between.
"""

import functools
import math
from typing import Any, Unpack, cast

import torch
from torch import Tensor

from torchfilter.engine import diagnostics
from torchfilter.engine.filter import Options
from torchfilter.engine.result import Requests
from torchfilter.engine.smoothing import Backward
from torchfilter.filters.cloud import ParticleCloud
from torchfilter.filters.ensemble import transport
from torchfilter.filters.ensemble.localisation import as_localisation
from torchfilter.filters.ensemble.transport import unrolled
from torchfilter.filters.feedback import (
    general,
    mixture,
    monitors,
    prediction,
    skew,
    slopes,
    steering,
    updates,
)
from torchfilter.filters.feedback.cloud import Cloud, by_cloud, by_row, even_points
from torchfilter.filters.feedback.gains import ConstantGain, Gain
from torchfilter.filters.feedback.prediction import Forecast, Predicted
from torchfilter.filters.feedback.smoother import CloudPaths, CloudSmoother
from torchfilter.filters.particles import ParticleBelief
from torchfilter.filters.parts import PartByPart
from torchfilter.models import short_cuts
from torchfilter.models.initial import Gaussian
from torchfilter.models.observations.base import Observation
from torchfilter.models.observations.gaussian import has_additive_noise
from torchfilter.models.observations.joint import is_separable, parts_of
from torchfilter.models.observations.marked import MarkedObservation
from torchfilter.models.observations.point_process import PoissonObservation, has_poisson_counts
from torchfilter.models.signals.chains import Chain
from torchfilter.models.signals.gaussian import is_linear_gaussian
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.ops import checks, logspace, moments, rows, torch_private


class FeedbackParticleFilter(ParticleCloud, PartByPart[ParticleBelief], listed=True):
    """dX = signal + K Sy⁻¹ (dY - ½ (h + h̄) dt) + Ω dt: particles that are moved, not weighed.

    That is the filter of Yang, Mehta and Meyn (2013). With the constant gain K = cov(X, h), its
    particles move by an affine map. This class finds that map for a whole step and any likelihood:

        X ← m + C^½ P^-½ (X - m₀),

    where m₀ and P are the predicted cloud's moments, and N(m, C) fits the posterior. A few more
    particles than the state has dimensions are enough, and on a linear-Gaussian model they give
    Kalman's filter. Otherwise it is approximate, and so is its log-likelihood.

    `keep="move"` is the size of each update, in predicted standard deviations. `keep="misfit"` is
    the share of the posterior that the moved cloud misplaces, where the general update measures it.

    Args:
        gain: How K is found from the particles; `ConstantGain()` by default.
        noise: "matched" gives the prediction its exact mean and covariance, for any signal that
            knows them. "sampled" is the paper's filter: a plain draw, and for increments its step.
        clouds: With more than one, the particles are shared among so many weighted clouds, which
            can hold several modes. Each needs more particles than the state has dimensions.
        point_process: For counts, "eksp" is the ensemble Kushner-Stratonovich-Poisson update, which
            shifts the cloud and does not narrow it.
        flow_steps: The most passes of an update: by default 3 for log-linear rates, 4 for other
            likelihoods, and 24 along a gain that is not constant.
        **options: Those of every `Filter`.
    """

    diagnostics = "move", "misfit"
    # The parts of the observation on which autograd has been tried, and those on which it fails.
    # Compiled code reads only the second, so a trial that goes well compiles nothing again.
    _autograd_tried: tuple[int, ...] = ()
    _autograd_fails: tuple[int, ...] = ()
    _even_points: Tensor

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int,
        gain: Gain | None = None,
        *,
        noise: str = "matched",
        clouds: int = 1,
        point_process: str = "flow",
        flow_steps: int | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(model, num_particles, **options)
        if not (gain is None or isinstance(gain, Gain)):
            raise ValueError(f"gain is a {type(gain).__name__}; expected a Gain")
        self.gain = ConstantGain() if gain is None else gain
        taper = None
        if self.constant:
            taper = getattr(self.gain, "localisation", None)
        self.localisation = as_localisation(taper, model)
        self.noise = checks.require_choice("noise", noise, ("matched", "sampled"))
        self.clouds = checks.require_count("clouds", clouds)
        self.point_process = checks.require_choice("point_process", point_process, ("flow", "eksp"))
        self._check_settings()
        if flow_steps is None:
            flow_steps = updates.default_steps(self._updates)
        self.flow_steps = checks.require_count("flow_steps", flow_steps)
        self._make_even_points()

    @classmethod
    def obstacle(cls, model: StateSpaceModel) -> str | None:
        if isinstance(model.signal, Chain):
            return "needs a state that can move smoothly, not a Markov chain"
        return None

    def present_obstacle(self) -> str | None:
        self._check_settings()
        return super().present_obstacle()

    @property
    def constant(self) -> bool:
        """Whether the gain is the constant one, which is then never called."""
        gain = self.gain
        if type(gain).forward is not ConstantGain.forward:
            return False
        return not torch_private.has_hooks(gain) and short_cuts.holds(gain, short_cuts.CALL)

    def _check_settings(self) -> None:
        observation = self.model.observation
        size = self.model.state_size
        localised = self.localisation is not None
        eksp = self.point_process == "eksp"
        if eksp and (localised or not self.constant):
            raise ValueError(
                "point_process is 'eksp', which has its own gain; expected no other gain"
            )
        if localised and not self.constant:
            raise ValueError("a localised gain is never called; expected no hook or patch on it")
        has_marks = any(isinstance(part, MarkedObservation) for part in parts_of(observation))
        if has_marks and (eksp or localised):
            raise ValueError("the events have marks; expected point_process='flow', not localised")
        counts = has_poisson_counts(observation)
        if localised and not (counts or has_additive_noise(observation)):
            raise ValueError(
                f"the gain is localised, but a {type(observation).__name__} has no term for each "
                "channel; expected counts, or Gaussian noise that does not depend on the state"
            )
        if self.clouds == 1:
            return
        if eksp or localised or not self.constant:
            raise ValueError(
                f"clouds is {self.clouds}; expected 1 with 'eksp', localisation or a varying gain"
            )
        if self.num_particles % self.clouds or not self._spans_state:
            members = max(size + 1, math.ceil(self.num_particles / self.clouds))
            raise ValueError(
                f"num_particles is {self.num_particles}; expected {self.clouds} clouds of equal "
                f"size, each above the state's size of {size}, such as {members * self.clouds}"
            )

    def _make_even_points(self) -> None:
        if self._spans_state:
            points = even_points(self.num_particles // self.clouds, self.model.state_size)
            points = points.to(self.model.anchor.device)
            self.register_buffer("_even_points", points, persistent=False)

    @property
    def _spans_state(self) -> bool:
        return self.num_particles // self.clouds > self.model.state_size

    @property
    def _goes_by_moments(self) -> bool:
        """Whether a cloud stands for its mean and covariance, and not for its own particles."""
        by_moments = self.noise == "matched" or self.clouds > 1
        return by_moments and self._spans_state and self.localisation is None

    @property
    def _shows_folds(self) -> bool:
        if self.noise != "matched" or self.clouds > 1 or is_separable(self.model.observation):
            return False
        is_linear = is_linear_gaussian(self.model.signal)
        return not is_linear and skew.can_show(self.num_particles, self.model.state_size)

    @property
    def _updates(self) -> list[updates.Update]:
        return [self._update_for(part) for part in parts_of(self.model.observation)]

    def _update_for(self, observation: Observation) -> updates.Update:
        return updates.choose(
            observation,
            constant_gain=self.constant,
            localised=self.localisation is not None,
            eksp=self.point_process == "eksp",
            as_printed=self.noise == "sampled" and self.clouds == 1,
            spans_state=self._spans_state,
            shows_folds=self._shows_folds,
        )

    def share_part(self, observation: Observation, step: Step) -> object:
        if not isinstance(self._update_for(observation), updates.LogLinearCounts):
            return None
        counts = cast(PoissonObservation, observation)
        return counts.log_linear_rates(self.model.state_size, step.dt)

    def prepare_part(self, observation: Observation, step: Step) -> object:
        if not isinstance(self._update_for(observation), updates.LogLinearCounts):
            return observation.prepare(step)
        return cast(PoissonObservation, observation).log_linear(self.model.state_size, step)

    def describe_part(self, observation: Observation) -> str:
        update = self._update_for(observation)
        if not isinstance(update, updates.General):
            return update.name
        if isinstance(observation, PoissonObservation) and observation.is_log_linear:
            return f"{update.name}, because a cloud has no more particles than dimensions"
        return f"{update.name}, because {observation.closed_form_obstacle()}"

    # The steps.

    def initial_belief(self, batch: int, step: Step) -> ParticleBelief:
        belief = super().initial_belief(batch, step)
        initial = self.model.initial
        known = None
        if self.noise == "matched" and short_cuts.holds(initial, short_cuts.INITIAL_MOMENTS):
            known = initial.known_moments(belief.particles, step)
        # A Gaussian is cut into clouds smoothly, from one; any other law by its particles' order.
        divisible = self.clouds > 1 and known is not None and isinstance(initial, Gaussian)
        if known is not None:
            mean, cov = known
            if divisible:
                x = belief.particles[:, :: self.clouds]
            else:
                x = belief.particles
            law = Forecast(mean.expand(batch, -1, -1), torch.zeros_like(x[:, :1]), noise_cov=cov)
            x, _ = prediction.match(unrolled(x, step.period), law)
            # The moments carry the gradient, so the draws need no scores.
            belief = ParticleBelief(x, belief.log_weights.detach())
        if divisible:
            belief = mixture.divided(belief.particles, self.clouds, self._even_points, step.period)
        elif self.clouds > 1:
            belief = mixture.arranged(belief, self.clouds)
        return belief._replace(particles=moments.wrap(belief.particles, step.period))

    def predict_belief(self, belief: ParticleBelief, step: Step) -> ParticleBelief:
        return self._predict(belief, step)[0]

    def correct_belief(
        self, belief: ParticleBelief, y: Tensor, step: Step, period: Tensor | None
    ) -> tuple[ParticleBelief, Tensor]:
        return self._correct(belief, None, y, step, period)[:2]

    def advance(
        self,
        belief: ParticleBelief,
        y: Tensor,
        moves: list[Step],
        step: Step,
        period: Tensor | None,
    ) -> tuple[ParticleBelief, ParticleBelief, Tensor]:
        """The prediction hands its white points to the update, which saves a factorisation."""
        if self._has_own_steps():
            return super().advance(belief, y, moves, step, period)
        predicted, cloud = self._predict_interval(belief, moves)
        corrected, log_likelihood, _ = self._correct(predicted, cloud, y, step, period)
        return predicted, corrected, log_likelihood

    def advance_with_diagnostics(
        self,
        belief: ParticleBelief,
        y: Tensor,
        moves: list[Step],
        step: Step,
        period: Tensor | None,
    ) -> tuple[ParticleBelief, ParticleBelief, Tensor, Tensor | None]:
        if self._has_own_steps():
            return super().advance_with_diagnostics(belief, y, moves, step, period)
        predicted, cloud = self._predict_interval(belief, moves)
        return predicted, *self._correct(predicted, cloud, y, step, period, diagnose=True)

    def _predict_interval(
        self, belief: ParticleBelief, moves: list[Step]
    ) -> tuple[ParticleBelief, Cloud | None]:
        cloud = None
        for move in moves:
            belief, predicted = self._predict(belief, move)
            cloud = predicted.cloud
        return belief, cloud

    def _has_own_steps(self) -> bool:
        """Whether a subclass has replaced a part of the step, which must then be called."""
        own = type(self)
        usual = FeedbackParticleFilter
        return (
            own.advance is not usual.advance
            or own.predict_interval is not usual.predict_interval
            or own.predict_belief is not usual.predict_belief
            or own.correct_belief is not usual.correct_belief
        )

    def _predict(self, belief: ParticleBelief, step: Step) -> tuple[ParticleBelief, Predicted]:
        """X ~ p(x' | X), mapped to that law's exact mean and covariance if they are known."""
        if self.noise == "matched":
            signal = self.model.signal
            stir = all(update.needs_stirring for update in self._updates)
            predicted = prediction.matched(signal, belief.particles, step, self.clouds, stir)
            if predicted is not None:
                particles = moments.wrap(predicted.particles, step.period)
                return belief._replace(particles=particles), predicted
        belief = super().predict_belief(belief, step)
        return belief, Predicted(belief.particles, None, None)

    def _correct(
        self,
        belief: ParticleBelief,
        cloud: Cloud | None,
        y: Tensor,
        step: Step,
        period: Tensor | None,
        diagnose: bool = False,
    ) -> tuple[ParticleBelief, Tensor, Tensor | None]:
        """The moved particles, log p(y), and if it is to `diagnose`, the move's size and misfit.

        `cloud` is the `belief` in white coordinates, if the prediction has found those already.
        """
        predicted = belief
        measures = []

        def correct_part(
            observation: Observation, belief: ParticleBelief, y: Tensor, step: Step
        ) -> tuple[ParticleBelief, Tensor]:
            known_cloud = cloud if belief is predicted else None
            moved, log_likelihood, measure = self._move(
                observation, belief, known_cloud, y, step, period, diagnose
            )
            if measure is not None:
                measures.append(measure * step.observed.any(-1))
            return moved, log_likelihood

        belief, log_likelihood = self.in_turn(correct_part, belief, y, step)
        if not diagnose:
            return belief, log_likelihood, None
        # With several parts, the largest of each measure counts.
        return (
            belief,
            log_likelihood,
            functools.reduce(torch.maximum, measures, y.new_zeros(len(y), 2)),
        )

    def _move(
        self,
        observation: Observation,
        belief: ParticleBelief,
        cloud: Cloud | None,
        y: Tensor,
        step: Step,
        period: Tensor | None,
        diagnose: bool,
    ) -> tuple[ParticleBelief, Tensor, Tensor | None]:
        """`_correct` for the model's observation, or for one part of a joint one."""
        x = unrolled(by_cloud(belief.particles, self.clouds), period)
        problem = updates.Problem(
            particles=x,
            known_cloud=cloud,
            observation=observation,
            y=y,
            step=step,
            period=period,
            flow_steps=self.flow_steps,
            gain=None if self.constant else self.gain,
            steer=self.steer,
            localisation=self.localisation,
            find_slopes=functools.partial(self._find_slopes, observation),
            even_points=self._even_points if self._goes_by_moments and self.constant else None,
        )
        log_weights = None  # Those of the clouds, if there are several.
        if self.clouds > 1:
            problem, log_weights = self._regroup(problem, belief, period)
        moved = self._update_for(observation)(problem)
        particles = by_row(moved.particles, len(y))
        if log_weights is None:
            belief, log_likelihood = transport.moved(
                belief, particles, moved.log_likelihood, period
            )
        else:  # Each cloud is weighed by its own p(y).
            log_weights = log_weights + moved.log_likelihood.reshape(log_weights.shape)
            log_weights, log_likelihood = logspace.normalise(log_weights)
            each = mixture.particle_log_weights(log_weights, x.shape[1])
            belief = ParticleBelief(moments.wrap(particles, period), each)
        if not diagnose:
            return belief, log_likelihood, None
        found = monitors.measure(problem.particles, moved, log_weights, period)
        return belief, log_likelihood, found

    def _regroup(
        self, problem: updates.Problem, belief: ParticleBelief, period: Tensor | None
    ) -> tuple[updates.Problem, Tensor]:
        """The `problem` for the clouds once merged and split, and their log-weights."""
        rough = None
        is_general = isinstance(self._update_for(problem.observation), updates.General)
        if is_general and self.model.state_size > 1:
            some_of_each = belief.particles.detach()[:, :: self.clouds]
            survey = Cloud.of(unrolled(some_of_each, period))
            rough = general.rough_axes(survey, *problem.in_white_coordinates(survey))
        log_weights = mixture.cloud_log_weights(belief.log_weights, self.clouds)
        cloud, log_weights = mixture.regroup(
            problem.cloud(), log_weights, self._even_points, period, rough
        )
        return problem._replace(particles=cloud.particles, known_cloud=cloud), log_weights

    def steer(self, x: Tensor, values: Tensor, errors: Tensor) -> Tensor:
        """K e + Ω dt for increments and a varying gain: see `steering.heun_step`."""
        return steering.heun_step(self.gain, x, values, errors)

    def _find_slopes(
        self, observation: Observation, log_likelihood: slopes.LogLikelihood, white: Tensor
    ) -> slopes.Slopes:
        if white.shape[-1] <= slopes.FEW_DIMENSIONS:
            return slopes.by_differences
        place = next(k for k, x in enumerate(parts_of(self.model.observation)) if x is observation)
        if rows.has_values(white) and place not in self._autograd_tried:
            obstacle = slopes.autograd_obstacle(log_likelihood, white)
            if obstacle:
                log_likelihood(white)  # A fault in the function itself is raised here.
                self._autograd_fails = (*self._autograd_fails, place)
                diagnostics.note("slopes", monitors.by_differences(obstacle, white))
            self._autograd_tried = (*self._autograd_tried, place)
        if place in self._autograd_fails:
            return slopes.by_differences
        return slopes.by_autograd

    # Smoothing, warnings and saved filters.

    def smoother(self) -> Backward:
        if self._goes_by_moments and not self._has_own_steps():
            return CloudSmoother(self._predict, self.clouds)
        return super().smoother()

    def path_sampler(self, count: int) -> Backward:
        members_own = super().path_sampler(count)
        if self._goes_by_moments and not self._has_own_steps():
            return CloudPaths(self._predict, self.clouds, count)
        return members_own

    def watch(self, keep: Requests, y: Tensor) -> Requests:
        measured = self.clouds == 1 and any(isinstance(x, updates.General) for x in self._updates)
        if measured and self.validate:
            return (("_misfit", "misfit"),)
        return ()

    def review(self, watched: dict[str, Tensor]) -> None:
        monitors.warn_of_misfit(watched["_misfit"], self.num_particles, self.model.state_size)

    def cure_for_overconfidence(self) -> str:
        if self.noise == "sampled":
            return "Use noise='matched', which inflates a cloud that the signal bends."
        return "Use more particles, or clouds=8 if the posterior may have several modes."

    def extra_repr(self) -> str:
        names = ", ".join(update.name for update in self._updates)
        settings = f"noise={self.noise!r}, clouds={self.clouds}, update={names!r}"
        return f"{super().extra_repr()}, {settings}"

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A filter that was pickled before there was matched noise goes on with its plain draw."""
        if "gain" not in state["_modules"]:  # The latent layer's own filter for features.
            state["_modules"]["gain"] = ConstantGain()
            state.update(point_process="flow", flow_steps=1)
        super().__setstate__({"noise": "sampled", "clouds": 1, **state})
        if not hasattr(self, "_even_points"):
            self._make_even_points()
