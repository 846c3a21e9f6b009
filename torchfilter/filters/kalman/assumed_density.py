"""The Gaussian assumed-density filter."""

import functools
from typing import Unpack, cast

import torch
from torch import Tensor

from torchfilter.engine.filter import Options
from torchfilter.filters.kalman.base import (
    GaussianFilter,
    NoiseTerms,
    correct_counts,
    is_linear,
    place,
    unwhiten,
)
from torchfilter.filters.kalman.belief import AnyGaussian, GaussianBelief
from torchfilter.filters.kalman.smoother import Tangent
from torchfilter.filters.kalman.steps import correct_linear, predict
from torchfilter.models import windings
from torchfilter.models.observations.base import Observation
from torchfilter.models.observations.gaussian import GaussianObservation, has_additive_noise
from torchfilter.models.observations.joint import parts_of
from torchfilter.models.observations.point_process import PoissonObservation, has_poisson_counts
from torchfilter.models.observations.tuning import ExponentialTuning, GaussianTuning
from torchfilter.models.signals.gaussian import GaussianSignal, is_linear_gaussian
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.ops import (
    checks,
    gaussian,
    kalman,
    log_linear,
    logspace,
    moments,
    newton,
    quadrature,
)
from torchfilter.ops.gaussian import matmul

_RULES = ("auto", "gauss-hermite", "cubature", "unscented")
_ORDERS = {1: 160, 2: 24, 3: 10}
_PASSES, _NEWTON_STEPS = 3, 3
ClosedForm = ExponentialTuning | GaussianTuning


class AssumedDensityFilter(GaussianFilter, listed=True):
    """Keeps the Gaussian with the mean and covariance of each prediction and posterior.

        Predict:  m ← E f(x),   P ← cov f(x) + E Q(x),   for x ~ N(m, P).
        Correct:  m and P ← the moments of p(y | x) N(x; m, P), normalised.

    This is section 5.2 of Kutschireiter, Surace and Pfister's guide.

    Args:
        quadrature: How expectations are taken. "gauss-hermite" matches the posterior's moments on
            nodes that it moves to where the posterior lies, and serves any observation.
            "cubature" and "unscented" have about 2D nodes and give the filters of those names; for
            counts they average the log-likelihood's slope and curvature. "auto" takes closed forms
            for `ExponentialTuning` and `GaussianTuning` without a baseline, and otherwise
            Gauss-Hermite up to three dimensions and cubature beyond, where any log-linear rates
            have a closed form too.
        order: Gauss-Hermite nodes an axis: by default 160, 24 and 10 in one to three dimensions,
            and then 3. Nodes must be no further apart than the likelihood is wide.
        **options: Those of every `Filter`.
    """

    _automatic = False

    def __init__(
        self,
        model: StateSpaceModel,
        quadrature: str = "auto",
        order: int | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(model, **options)
        rule = checks.require_choice("quadrature", quadrature, _RULES)
        size = model.state_size
        tunings = [getattr(part, "rate", None) for part in parts_of(model.observation)]
        self._automatic = rule == "auto"
        self.closed_form = rule == "auto" and any(
            getattr(x, "has_closed_form", False) for x in tunings
        )
        if rule == "auto":
            if order is not None or size in _ORDERS:
                rule = "gauss-hermite"
            else:
                rule = "cubature"
        elif order is not None and rule != "gauss-hermite":
            raise ValueError(f"order is {order}; expected none with quadrature={rule!r}")
        self.quadrature = rule
        if order is None:
            self.order = _ORDERS.get(size, 3)
        else:
            self.order = checks.require_count("order", order, 3)
        # Held as integers, the bits of these float64 numbers survive `.float()` on the module.
        for name, values in zip(
            ("_nodes", "_node_weights"), _make_rule(rule, size, self.order), strict=True
        ):
            self.register_buffer(
                name, values.to(model.anchor.device).view(torch.int64), persistent=False
            )

    def _takes_closed_form(self, observation: Observation) -> bool:
        """Whether the tuning's own expected rates take the place of the nodes, as it is now."""
        if not self.closed_form or not isinstance(observation, PoissonObservation):
            return False
        return observation.has_closed_form

    def takes_log_linear(self, observation: Observation) -> bool:
        is_many = self._automatic and self.quadrature == "cubature"
        return is_many and super().takes_log_linear(observation)

    def describe_part(self, observation: Observation) -> str:
        if is_linear(observation):
            return "linear-Gaussian"
        if self.takes_log_linear(observation):
            return "log-linear"
        if self._takes_closed_form(observation):
            return "the tuning's expected rates"
        if not self._automatic or super().takes_log_linear(observation):
            return f"{self.quadrature} quadrature"
        return f"{self.quadrature} quadrature, because {observation.closed_form_obstacle()}"

    @property
    def rule(self) -> tuple[Tensor, Tensor]:
        """Nodes `[1, N, D]` and weights `[1, N]` for N(0, I)."""
        return self._nodes.view(torch.float64)[None], self._node_weights.view(torch.float64)[None]

    @classmethod
    def obstacle(cls, model: StateSpaceModel) -> str | None:
        if model.observation.sharpness.noiseless and not is_linear(model.observation):
            return "needs observation noise in every channel, unless h is a matrix"
        if model.initial.diffuse and not _is_all_linear(model):
            return "needs a finite initial cov, to lay its nodes out for a nonlinear model"
        return super().obstacle(model)

    @property
    def splits(self) -> bool:
        return _is_all_linear(self.model)

    def predict_belief(self, belief: AnyGaussian, step: Step) -> AnyGaussian:
        """m ← E f(x) and P ← cov f(x) + E Q(x), over the nodes."""
        if self.linear_signal:
            return predict(self.model, belief, self.linearise_signal(belief, step), step.period)
        # An exact root of a singular P takes a loop over the axes on an accelerator.
        cov = belief.covariance[:, None]
        if self.takes_log_linear(self.model.observation) and isinstance(step.terms, NoiseTerms):
            root = torch.linalg.cholesky_ex(step.terms.ridge.added(cov))[0]
        else:
            root = gaussian.root(cov)
        moved, noise = self._move_nodes(belief, root, step)
        mean, cov = _match(moved, self.rule[1])
        return GaussianBelief(moments.wrap(mean, step.period)[:, 0], (cov + noise)[:, 0])

    def linearise_signal(self, belief: AnyGaussian, step: Step) -> Tangent:
        """The best linear fit to f over the nodes, whose misfit counts as noise."""
        if self.linear_signal:
            return super().linearise_signal(belief, step)
        root = gaussian.root(belief.covariance[:, None])
        moved, noise = self._move_nodes(belief, root, step)
        mean, _ = _match(moved, self.rule[1])
        slope, misfit = self._fit(moved - mean)
        return Tangent(mean, gaussian.divide(slope, root), misfit + noise)

    def _move_nodes(self, belief: AnyGaussian, root: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        """f at the nodes `[B, N, D]`, and the mean of Q `[B, 1, D, D]`."""
        nodes, weights = self.rule
        signal = cast(GaussianSignal, self.model.signal)
        x = place(belief.mean[:, None], root, nodes, step)
        moved, noise = signal.moments(x, step)
        moved = windings.unwrapped(
            lambda states: signal.moments(states, step)[0], x, moved, step.period, step.period
        )
        noise = gaussian.dense(_average(noise.double(), weights), root.shape[-1])
        return moved.double(), noise

    def _fit(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The M whose M z best fits centred `values` at the nodes, and the misfit's covariance."""
        nodes, weights = self.rule
        slope = (values * weights[..., None]).mT @ nodes
        return slope[:, None], _match(values - nodes @ slope.mT, weights)[1]

    def correct_part(
        self,
        observation: Observation,
        belief: AnyGaussian,
        y: Tensor,
        step: Step,
        period: Tensor | None,
    ) -> tuple[AnyGaussian, Tensor]:
        """The moments of p(y | x) N(x; m, P), found for z in x = m + L z with L L' = P."""
        if is_linear(observation):
            return correct_linear(self.model, observation, belief, y, step, period)
        if self.takes_log_linear(observation):
            return correct_counts(log_linear.update, _NEWTON_STEPS, belief, y, step, period)
        mean = belief.mean[:, None]
        root = gaussian.root(belief.covariance[:, None])
        z, z_root, log_likelihood = self._posterior(observation, mean, root, y, step, period)
        return unwhiten(mean, root, z, z_root, period), log_likelihood

    def _posterior(
        self,
        observation: Observation,
        mean: Tensor,
        root: Tensor,
        y: Tensor,
        step: Step,
        period: Tensor | None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The mean `[B, 1, D]` of z, a root of its covariance, and the log-likelihood `[B]`."""
        hermite = self.quadrature == "gauss-hermite"
        if has_additive_noise(observation):
            z, factor, evidence = self._regress(observation, mean, root, y, step, period)
            if not hermite:
                return z, factor, evidence
            return self._reweigh(observation, mean, root, y, step, period, z, factor)
        z = torch.zeros_like(mean)
        if self._takes_closed_form(observation) or not hermite:
            return self._ascend(observation, mean, root, y, step)
        factor = gaussian.identity(z.shape[-1], z).expand_as(root)
        for left in reversed(range(_PASSES)):
            z, spread, log_likelihood = self._reweigh(
                observation, mean, root, y, step, period, z, factor
            )
            if left:  # The last spacing of the nodes is added, in case one took all the weight.
                scale = gaussian.gram(spread) + gaussian.gram(factor) * (2 / self.order)
                factor = gaussian.cholesky(scale)
        return z, spread, log_likelihood

    def _regress(
        self,
        observation: Observation,
        mean: Tensor,
        root: Tensor,
        y: Tensor,
        step: Step,
        period: Tensor | None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """A Kalman update with the best linear fit to h, whose misfit counts as noise."""
        observation = cast(GaussianObservation, observation)
        nodes, weights = self.rule
        values, noise = observation.unwrapped_moments(place(mean, root, nodes, step), step, period)
        anchor = values[:, values.shape[1] // 2, None].double()
        offsets = values - anchor
        centre = _average(offsets, weights)
        matrix, misfit = self._fit(offsets - centre)
        noise = misfit + gaussian.dense(noise.double(), values.shape[-1])
        eye = gaussian.identity(mean.shape[-1], mean).expand_as(root)
        innovation = observation.residual(y, anchor + centre, step)
        z, cov, log_likelihood = kalman.update(eye, matrix, noise, innovation, step.observed)
        return z, gaussian.cholesky(cov), log_likelihood[:, 0]

    def _reweigh(
        self,
        observation: Observation,
        mean: Tensor,
        root: Tensor,
        y: Tensor,
        step: Step,
        period: Tensor | None,
        centre: Tensor,
        factor: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The posterior's moments, from nodes laid out for N(centre, factor factor')."""
        nodes, weights = self.rule
        z = centre + gaussian.transform(factor, nodes)
        log_det = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        ratio = (nodes.square() - z.square()).sum(
            -1
        ) / 2 + log_det  # Of the prior to the nodes' law.
        evidence = observation.log_prob(place(mean, root, z, step), y, step)
        log_weights, log_likelihood = logspace.normalise(weights.log() + ratio + evidence)
        shares = logspace.exp(log_weights / 2)[..., None]
        if period is not None:
            z = _on_one_turn(z, shares[..., 0].square(), root, period)
        centre = (shares.square() * z).sum(1, keepdim=True)
        return centre, (shares * (z - centre)).mT[:, None], log_likelihood

    def _ascend(
        self, observation: Observation, mean: Tensor, root: Tensor, y: Tensor, step: Step
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Newton steps on the log-likelihood averaged over the belief.

        As dt shrinks this gives the closed-form equations for exponential and Gaussian tuning.
        The first step finds how much events narrow the belief; later ones average over that.
        """
        nodes, weights = self.rule
        tuning = getattr(observation, "rate", None)

        def terms(z: Tensor, spread: Tensor) -> Tensor:
            if self._takes_closed_form(observation) and isinstance(observation, PoissonObservation):
                rates = _expected_rates(
                    cast(ClosedForm, tuning), place(mean, root, z, step), spread, step
                )
                return observation.split_log_prob(*rates, y, step).double()
            centres = mean + gaussian.transform(root, z)
            offsets = gaussian.transform(spread, nodes)
            x = (centres[:, :, None] + offsets[:, None]).flatten(1, 2).to(step.dt.dtype)
            if isinstance(observation, PoissonObservation) and has_poisson_counts(observation):
                parts = observation.split_log_prob(*observation.rates(x, step), y, step)
            else:
                parts = torch.nn.functional.pad(observation.log_prob(x, y, step)[..., None], (0, 1))
            return (parts.unflatten(1, (z.shape[1], -1)) * weights[..., None]).sum(2)

        spread = root
        z = torch.zeros_like(mean)
        # An event of a Gaussian tuning curve is exact after one step.
        quadratic = self._takes_closed_form(observation) and isinstance(tuning, GaussianTuning)
        for _ in range(1 if quadratic else _NEWTON_STEPS):
            found = newton.update(functools.partial(terms, spread=spread), z, 1, widen=True)
            z = found.mean
            spread = matmul(root, found.root)
        # The evidence lower bound at the Gaussian that was found.
        half_log_det = found.root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        kl_divergence = (found.root.square().sum(-1) + z.square() - 1).sum(-1) / 2 - half_log_det
        expected_log_likelihood = terms(z, spread).sum(-1)
        elbo = expected_log_likelihood - kl_divergence
        return z, found.root, elbo[:, 0]


def _is_all_linear(model: StateSpaceModel) -> bool:
    return is_linear_gaussian(model.signal) and is_linear(model.observation)


def _expected_rates(
    tuning: ClosedForm, mean: Tensor, root: Tensor, step: Step
) -> tuple[Tensor, Tensor]:
    root = root.to(mean.dtype)
    rate, log_rate = tuning.expected(mean, root)
    if not isinstance(tuning, GaussianTuning):
        return rate, log_rate
    # -log E exp(-h dt) is E h dt - ½ var(h) dt² + ..., and for a narrow field the second term
    # matters. As a quotient it cannot change the sign.
    ratio = logspace.exp(tuning.log_moment(mean, root, 2) - tuning.log_moment(mean, root, 1))
    return rate / (1 + (ratio - rate) * step.dt / 2), log_rate


def _make_rule(rule: str, size: int, order: int) -> tuple[Tensor, Tensor]:
    if rule == "gauss-hermite":
        return quadrature.gauss_hermite(size, order)
    if rule == "cubature":
        return quadrature.cubature(size)
    return quadrature.unscented(size)


def _average(values: Tensor, weights: Tensor) -> Tensor:
    """The weighted mean over the nodes, which keeps their axis."""
    if values.shape[1] == 1:
        return values
    return (values * weights.reshape(1, -1, *[1] * (values.ndim - 2))).sum(1, keepdim=True)


def _on_one_turn(z: Tensor, weights: Tensor, root: Tensor, period: Tensor) -> Tensor:
    """The nodes, moved by whole turns of the state to within half a turn of their circular mean."""
    x = gaussian.transform(root, z).detach()
    gaps = x - moments.weighted_mean(x, weights.detach(), period)[:, None]
    inverse = gaussian.divide(gaussian.identity(z.shape[-1], z).expand_as(root), root)
    return z - gaussian.transform(inverse, gaps - moments.wrap(gaps, period))


def _match(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The mean `[B, 1, D]` and covariance `[B, 1, D, D]` of weighted points."""
    mean = weights.expand(len(points), -1)[:, None].bmm(points)
    deviation = points - mean
    return mean, (weights[..., None] * deviation).mT.bmm(deviation)[:, None]
