"""The ways in which the feedback filter takes in an observation, and the choice among them."""

import math
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, cast

import torch
from torch import Tensor

from torchfilter.filters.ensemble import algebra, ensemble_kalman
from torchfilter.filters.ensemble.localisation import Localisation
from torchfilter.filters.ensemble.transport import Evidence
from torchfilter.filters.feedback import closed_forms, general, localised, skew, slopes, steering
from torchfilter.filters.feedback.cloud import Cloud, Moved, by_cloud, by_row
from torchfilter.filters.feedback.gains import Gain
from torchfilter.models.observations.base import Observation
from torchfilter.models.observations.gaussian import GaussianObservation, has_additive_noise
from torchfilter.models.observations.point_process import PoissonObservation, has_poisson_counts
from torchfilter.models.step import Step
from torchfilter.ops import logspace, moments, rows


class Problem(NamedTuple):
    """The predicted particles, the data, and the filter's settings."""

    particles: Tensor  # [C, M, D], with angles unrolled.
    known_cloud: Cloud | None  # The same, if the prediction has whitened them already.
    observation: Observation
    y: Tensor
    step: Step
    period: Tensor | None  # Of the state.
    flow_steps: int
    gain: Gain | None  # None for the constant gain.
    steer: Callable[[Tensor, Tensor, Tensor], Tensor]
    localisation: Localisation | None
    find_slopes: Callable[[slopes.LogLikelihood, Tensor], slopes.Slopes]
    even_points: Tensor | None  # White points [1, M, D] at which to look in place of the particles.

    def cloud(self) -> Cloud:
        if self.known_cloud is None:
            return Cloud.of(self.particles)
        return self.known_cloud

    def log_likelihood(self, states: Tensor) -> Tensor:
        """log p(y | x) `[C, n]` for `states` `[C, n, D]`."""
        batch = len(self.y)
        values = self.observation.log_prob(by_row(states, batch), self.y, self.step)
        return by_cloud(values, len(states) // batch)

    def in_white_coordinates(self, cloud: Cloud) -> tuple[slopes.LogLikelihood, slopes.Slopes]:
        """The log-likelihood of points in the `cloud`, and the way to find its slopes."""

        def log_likelihood(points: Tensor) -> Tensor:
            return self.log_likelihood(cloud.states(points))

        return log_likelihood, self.find_slopes(log_likelihood, cloud.white)

    def general_posterior(
        self, cloud: Cloud, passes: int, hold: Tensor | None = None
    ) -> general.Posterior:
        if self.even_points is not None:
            white = self.even_points.to(cloud.mean.dtype)
            cloud = cloud._replace(white=white.expand(len(cloud.mean), -1, -1))
        log_likelihood, find_slopes = self.in_white_coordinates(cloud)

        def within_one_turn(points: Tensor) -> Tensor:
            """Further out, a scout would only find the cloud's own peak again."""
            gaps = points @ cloud.root
            inside = (moments.wrap(gaps, self.period) == gaps).all(-1)
            return torch.where(inside, log_likelihood(points), -math.inf)

        scouted: slopes.LogLikelihood | None = log_likelihood
        if len(cloud.mean) > len(self.y):
            scouted = None  # Several clouds have their own tails, which scouts would only blur.
        elif self.period is not None:
            scouted = within_one_turn
        return general.posterior(cloud, log_likelihood, find_slopes, passes, scouted, hold)


class Update:
    """Moves the particles of a `Problem` from the prediction to the posterior."""

    name: ClassVar[str]
    default_steps: ClassVar[int] = 4  # The filter's `flow_steps`, unless the user gives them.
    needs_stirring: ClassVar[bool] = True  # Whether the prediction must undo a fold in the cloud.

    def __call__(self, problem: Problem) -> Moved:
        raise NotImplementedError


class Linear(Update):
    """Kalman's update of the cloud's mean and covariance: the constant gain, integrated exactly."""

    name = "linear-Gaussian"

    def __call__(self, problem: Problem) -> Moved:
        observation = cast(GaussianObservation, problem.observation)
        return closed_forms.linear_gaussian(observation, problem.cloud(), problem.y, problem.step)


class LinearAfterFolds(Linear):
    """The same, mixed with the importance-weighted moments where the cloud is skewed."""

    name, needs_stirring = "linear-Gaussian, weighted where skewed", False

    def __call__(self, problem: Problem) -> Moved:
        cloud = problem.cloud()
        kalman = super().__call__(problem._replace(known_cloud=cloud))
        skewed = skew.significance(cloud.white)
        if rows.surely_none(skewed > 0):
            return kalman
        log_weights = problem.log_likelihood(cloud.particles)
        return skew.refined(kalman, cloud, skewed, log_weights, cast(Tensor, problem.even_points))


class Increments(Update):
    """K = cov(X, h) for a nonlinear h, integrated exactly for the regression of h on the state."""

    name = "constant gain"

    def __call__(self, problem: Problem) -> Moved:
        observation = cast(GaussianObservation, problem.observation)
        return closed_forms.increments(observation, problem.cloud(), problem.y, problem.step)


class LogLinearCounts(Update):
    """The move to the Gaussian that best fits counts with the rates exp(C x + b)."""

    name, default_steps = "log-linear", 3

    def __call__(self, problem: Problem) -> Moved:
        step = problem.step
        cloud = problem.cloud()
        passes = problem.flow_steps
        return closed_forms.log_linear_counts(step.terms, cloud, problem.y, step, passes)


class General(Update):
    """The move to the Gaussian that fits any likelihood, found from its values and slopes."""

    name = "general"

    def __call__(self, problem: Problem) -> Moved:
        cloud = problem.cloud() if problem.period is None else _cut_opposite_posterior(problem)
        found = problem.general_posterior(cloud, problem.flow_steps)
        particles = cloud.moved(found.fit.shift, found.fit.factor)
        return Moved(particles, found.log_likelihood, found.misfit)


class LocalisedCounts(Update):
    """The general move, for each entry of the state from the units near it."""

    name = "localised"

    def __call__(self, problem: Problem) -> Moved:
        observation = cast(PoissonObservation, problem.observation)
        localisation = cast(Localisation, problem.localisation)
        x = problem.particles
        y = problem.y
        step = problem.step
        return localised.counts(observation, localisation, x, y, step, problem.flow_steps)


class GainStep(Update):
    """X_i += K S⁻¹ (dY - ½ (h_i + h̄) dt): one step of the paper's equation.

    S = Sy + dt cov(h) stands in for Sy, which keeps the step stable however small Sy is. For
    localised samples, which have no dt to make small, the constant gain is integrated exactly.
    """

    name = "gain step"

    def __call__(self, problem: Problem) -> Moved:
        observation = cast(GaussianObservation, problem.observation)
        x = problem.particles
        predictions, _ = observation.unwrapped_moments(x, problem.step, problem.period)
        seen = Evidence.of(observation, predictions, problem.y, problem.step, problem.localisation)
        deviation = moments.centre(x, None)[1]
        constant = algebra.half_shift if observation.continuous else ensemble_kalman.square_root
        shift, log_likelihood = seen.shift(constant, deviation)
        if problem.gain is not None:
            errors, _ = algebra.solve(seen.values, seen.innovation - seen.values / 2)
            # A gap in the cloud can make the gain huge, so what it adds to the constant is capped.
            extra = problem.steer(x, seen.values, errors) - shift
            shift = shift + algebra.limit(extra, deviation)
        return Moved(x + shift, log_likelihood)


class GainFlow(Update):
    """Follows a varying gain from the prior to the posterior, anchored by the general update.

    A gain that is solved on a few particles cannot resolve a rough likelihood, and its errors carry
    the cloud away. So as far as the likelihood is rough, the gain gives the cloud its shape alone,
    and the general update its mean and covariance. The gradient is the general update's also where
    the gain bends the cloud sharply, as at a gap, since such derivatives multiply up over time.
    """

    name, default_steps = "gain flow", 24
    # Sharply: a particle's place in the white cloud changes by more than so many spacings.
    _SHARP_BEND = 1.5

    def __call__(self, problem: Problem) -> Moved:
        x = problem.particles
        gain = cast(Gain, problem.gain)
        cloud = problem.cloud()
        flowed = steering.follow(x, problem.log_likelihood, gain, problem.flow_steps)
        log_likelihood = _mean_likelihood(problem)
        shape = Cloud.of(flowed.detach()).white
        hold = roughness = general.roughness(cloud, *problem.in_white_coordinates(cloud))
        if flowed.requires_grad:
            bend = (shape - cloud.white.detach()).abs().amax((1, 2), keepdim=True)
            spacing = x.shape[1] ** (-1 / x.shape[2])
            sharpness = bend / (self._SHARP_BEND * spacing)
            hold = torch.maximum(roughness, (4 * (sharpness - 1)).clamp(0, 1))
        if rows.surely_none(hold > 0):
            return Moved(flowed, log_likelihood)
        found = problem.general_posterior(cloud, General.default_steps, hold)
        anchored = cloud.states(found.fit.at(shape))
        followed = torch.lerp(flowed, anchored, hold)
        values = torch.lerp(flowed, anchored, roughness).detach()
        particles = values + (followed - followed.detach())  # With the gradient of `followed`.
        rough = roughness[:, 0, 0] > 0.5
        return Moved(particles, torch.where(rough, found.log_likelihood, log_likelihood))


class KushnerStratonovichPoisson(Update):
    """X += cov(X, h) / h̄ (dN - h(X) dt): the constant gain for counts, which only shifts."""

    name = "eksp"

    def __call__(self, problem: Problem) -> Moved:
        x = problem.particles
        step = problem.step
        rate, log_rate = cast(PoissonObservation, problem.observation).rates(x, step)
        log_likelihood = _mean_likelihood(problem)
        log_rate = logspace.at_least(log_rate, logspace.LOG_ZERO)
        expected = rate * step.dt * step.observed
        particles = steering.kushner_stratonovich_poisson(x, problem.y, log_rate, expected)
        return Moved(particles, log_likelihood)


def _cut_opposite_posterior(problem: Problem) -> Cloud:
    """The cloud, with its angles unrolled about their mean under the likelihood.

    A cloud that goes round the circle would otherwise have a peak near its cut at both of its ends.
    """
    x = problem.particles
    with torch.no_grad():
        values = slopes.worst_for_impossible(problem.log_likelihood(x))
        middle = moments.weighted_mean(x, values.softmax(1), problem.period)[:, None]
    return Cloud.of(middle + moments.wrap(x - middle, problem.period))


def _mean_likelihood(problem: Problem) -> Tensor:
    values = problem.log_likelihood(problem.particles)
    total = logspace.logsumexp(values) - math.log(values.shape[1])
    return torch.threshold(total, logspace.LOG_ZERO / 2, -math.inf)


def default_steps(chosen: Sequence[Update]) -> int:
    """The filter's `flow_steps`: enough for each update that takes passes at all."""
    wanted = [update.default_steps for update in chosen if not isinstance(update, Linear)]
    return max(wanted or [Update.default_steps])


def choose(
    observation: Observation,
    *,
    constant_gain: bool,
    localised: bool,
    eksp: bool,
    as_printed: bool,
    spans_state: bool,
    shows_folds: bool,
) -> Update:
    """The update for a filter's settings.

    With `as_printed`, increments take the paper's step. `spans_state` says that a cloud has more
    particles than the state has dimensions, and `shows_folds` that it has enough to show how a
    nonlinear signal has skewed it.
    """
    counts = has_poisson_counts(observation)
    increments = has_additive_noise(observation) and observation.continuous
    if eksp and counts:
        return KushnerStratonovichPoisson()
    if localised:
        return LocalisedCounts() if counts else GainStep()
    if increments and (as_printed or not constant_gain):
        return GainStep()
    if not constant_gain:
        return GainFlow()
    if isinstance(observation, GaussianObservation) and observation.is_known_linear:
        if shows_folds and not increments:
            return LinearAfterFolds()
        return Linear()
    if increments and observation.homogeneous:
        return Increments()
    if isinstance(observation, PoissonObservation) and observation.is_log_linear and spans_state:
        return LogLinearCounts()
    return General()
