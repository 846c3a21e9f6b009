"""The affine move for any likelihood: Z ← u + Z A, where N(u, A'A) fits the posterior.

The cloud's white points Z are its own, or `even_points` that stand in for them.

Each pass looks at r = log posterior - log fit on the cloud as the passes before have moved it, and
splits r into a quadratic and the rest (see `expansion`).

- In the directions where the quadratic serves, the pass takes a Newton step. Its fixed point is
  the variational Gaussian of Opper and Archambeau (2009). That handles a sharp likelihood in many
  dimensions, on which importance weights would all fall on one particle.
- In the rough directions, it moves to the importance-weighted mean and covariance, as Tödter and
  Ahrens (2015) do. That handles several peaks, on which Newton steps throw the cloud far off.

Gradients. Where r is smooth they are the derivatives of these steps. Where it is rough, a particle
that crosses a narrow peak has a large derivative of random sign, and over many steps those multiply
up without bound. There the particles are held still, so that the gradient flows through their
weights and the prior's moments instead. Both estimate the gradient of the same posterior moments.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.filters.feedback import scouts
from torchfilter.filters.feedback.cloud import Cloud, Fit, cholesky, log_det, trace
from torchfilter.filters.feedback.expansion import Expansion, Quadratic, expand
from torchfilter.filters.feedback.slopes import (
    LogLikelihood,
    Slopes,
    is_possible,
    worst_for_impossible,
)
from torchfilter.ops import gaussian, logspace, rows

# A cloud needs no further pass once this share of its particles is effective, and the Newton step
# has at most this size. On place cells further passes lose the tails, and gain nothing.
_SETTLED_SHARE, _SETTLED_STEP = 0.15, 0.1
# How many powers of ½ are tried for the weights' exponent, and for the length of a Newton step.
_TEMPERINGS, _HALVINGS = 24, 8
# A Newton step may widen the cloud to at most the inverse of this, in variance.
_LEAST_PRECISION = 0.25


class Posterior(NamedTuple):
    fit: Fit
    log_likelihood: Tensor  # [C]
    misfit: Tensor  # [C]


class Rough(NamedTuple):
    """How the likelihood departs from a Gaussian one across a cloud."""

    roughness: Tensor  # From 0 to 1, [C, 1, 1]
    slope_errors: Tensor  # E of `expansion`, for slopes along the state's own axes, [C, D, D]


class _Look(NamedTuple):
    """r at the moved cloud."""

    log_weights: Tensor  # [C, M], -inf at impossible points.
    expansion: Expansion


def posterior(
    cloud: Cloud,
    log_likelihood: LogLikelihood,
    slopes: Slopes,
    passes: int,
    scouted: LogLikelihood | None,
    hold: Tensor | None = None,
) -> Posterior:
    """The fit after at most so many `passes`, and its importance-sampled log-likelihood.

    `scouted` is the likelihood as the scouts see it, or None to send none.
    `hold` `[C, 1, 1]` is how far the points are held still; by default, the `roughness`.
    """
    if not torch.is_grad_enabled():
        hold = None
    elif hold is None:
        hold = roughness(cloud, log_likelihood, slopes)
    white = _held(cloud.white, hold)
    fit = Fit.identity(white)
    settled = torch.zeros_like(fit.log_det, dtype=torch.bool)
    for index in range(passes):
        start = _held_fit(fit, cloud, hold)
        look = _look(white, start, log_likelihood, slopes)
        step, step_size = _step(white, start, look, log_likelihood, hold)
        log_weights, log_sum = logspace.normalise(look.log_weights)
        evidence = log_sum - math.log(white.shape[1])
        misfit = _misfit(white, log_weights, step)
        if index == 0:
            first_look = look
            found = Posterior(start.then(step), evidence, misfit)
        else:
            # A pass that finds no possible point has strayed, and the one before it stands.
            kept = settled | evidence.isneginf()
            found = Posterior(
                rows.pick_fields(kept, found.fit, start.then(step)),
                torch.where(kept, found.log_likelihood, evidence),
                torch.where(kept, found.misfit, misfit),
            )
        fit = found.fit
        thin = logspace.is_thin(log_weights, _SETTLED_SHARE * white.shape[1])
        settled = settled | (~thin & (step_size < _SETTLED_STEP))
        if rows.surely_none(~settled):
            break
    if scouted is not None:
        fit = scouts.widened(fit, cloud, first_look.expansion, scouted, found.log_likelihood)
    return found._replace(fit=fit)


@torch.no_grad()
def roughness(cloud: Cloud, log_likelihood: LogLikelihood, slopes: Slopes) -> Tensor:
    """That of the likelihood across the cloud, from 0 to 1, `[C, 1, 1]`."""
    look = _look(cloud.white, Fit.identity(cloud.white), log_likelihood, slopes)
    return look.expansion.roughness


@torch.no_grad()
def rough_axes(cloud: Cloud, log_likelihood: LogLikelihood, slopes: Slopes) -> Rough:
    """For a `cloud` with more particles than dimensions."""
    expansion = _look(cloud.white, Fit.identity(cloud.white), log_likelihood, slopes).expansion
    assert cloud.inverse_root is not None
    slope_errors = cloud.inverse_root @ expansion.slope_errors @ cloud.inverse_root.mT
    return Rough(expansion.roughness, slope_errors)


def _look(white: Tensor, fit: Fit, log_likelihood: LogLikelihood, slopes: Slopes) -> _Look:
    values, likelihood_slopes = slopes(lambda z: log_likelihood(fit.at(z)), white)
    points = fit.at(white)
    log_prior_ratio = (white.square() - points.square()).sum(-1) / 2 + fit.log_det[:, None]
    prior_slopes = white - points @ fit.factor.mT
    fitted = gaussian.identity(white.shape[-1], white) - fit.factor @ fit.factor.mT
    finite = worst_for_impossible(values) + log_prior_ratio
    expansion = expand(white, finite, likelihood_slopes + prior_slopes, fitted)
    return _Look(torch.where(is_possible(values), finite, -math.inf), expansion)


def _step(
    white: Tensor, start: Fit, look: _Look, log_likelihood: LogLikelihood, hold: Tensor | None
) -> tuple[Fit, Tensor]:
    """One pass, in the coordinates of the moved cloud; and the size `[C]` of its Newton step."""
    quadratic = look.expansion.quadratic
    rough = _held(look.expansion.rough_directions, hold)

    def outside(directions: Tensor) -> Quadratic:
        # With the particles held, a change in the prior is a quadratic, which Newton has exactly.
        inside = quadratic.within(directions)
        return quadratic.without(Quadratic(*[_held(term, hold) for term in inside]))

    weighted = _weighted(white, look.log_weights - outside(rough).at(white), rough)
    # Π acts on the weights' exponent and again on their moments, which leaves all but Π² to Newton.
    slope, curvature = outside(rough @ rough)
    rest = Quadratic(
        slope=(slope - weighted.shift @ curvature) @ weighted.factor.mT,
        curvature=weighted.factor @ curvature @ weighted.factor.mT,
    )
    newton = _newton(rest, hold)
    length = _step_length(start.then(weighted), newton.shift, log_likelihood)
    return weighted.then(newton._replace(shift=length * newton.shift)), rest.size[:, 0, 0]


def _weighted(white: Tensor, log_weights: Tensor, directions: Tensor) -> Fit:
    """The move to the weighted moments in the `directions` Π. Thin weights are tempered."""
    possible = is_possible(log_weights)
    # With no possible point the step fails, and equal weights keep the cloud finite.
    log_weights = torch.where(possible.any(1, keepdim=True), log_weights, 0.0)
    log_weights = logspace.at_least(logspace.normalise(log_weights)[0], logspace.LOG_ZERO)
    tempered, _ = logspace.normalise(_tempering(log_weights) * log_weights)
    weights = logspace.exp(tempered)[..., None]
    mean = weights.mT @ white
    cov = (weights * (white - mean)).mT @ (white - mean)
    # No cloud is known more closely than its particles are spaced, even if only one is possible.
    eye = gaussian.identity(white.shape[-1], white)
    spacing = white.shape[1] ** -2.0
    change = (1 - spacing) * directions @ (cov - eye) @ directions
    return Fit.with_moments(mean @ directions, eye + change)


@torch.no_grad()
def _tempering(log_weights: Tensor) -> Tensor:
    """The largest of 1, ½, ... `[C, 1]` at which √M of the M particles are effective."""
    powers = _powers_of_half(_TEMPERINGS, log_weights)
    tempered, _ = logspace.normalise(powers[:, None] * log_weights[:, None])
    fine = ~logspace.is_thin(tempered, log_weights.shape[1] ** 0.5)
    return torch.maximum((powers * fine).amax(1, keepdim=True), powers[-1])


def _newton(quadratic: Quadratic, hold: Tensor | None) -> Fit:
    """N(0, I) times the exponential of the quadratic, with Levenberg's ridge where it is convex."""
    slope, curvature = quadratic
    eye = gaussian.identity(slope.shape[-1], slope)
    norm = _held(gaussian.sqrt(curvature.square().sum((1, 2), keepdim=True)), hold)
    with torch.no_grad():
        # The shares 1, ¼, ... and 0 of the norm. The whole of it is always enough.
        shares = torch.threshold(_powers_of_half(5, slope).square(), 0.01, 0.0)
        ridges = (shares * norm[:, 0] + 1 - _LEAST_PRECISION)[..., None, None] * eye
        definite = torch.linalg.cholesky_ex(curvature[:, None] + ridges)[1] == 0
        share = torch.where(definite, shares, 1.0).amin(1)[:, None, None]
    precision = cholesky(curvature + (1 + share * norm) * eye)
    shift = slope @ precision.inverse.mT @ precision.inverse
    return Fit(shift, precision.inverse, precision.lower, -log_det(precision.lower))


@torch.no_grad()
def _step_length(start: Fit, step: Tensor, log_likelihood: LogLikelihood) -> Tensor:
    """The largest of 1, ½, ... at which the log-posterior is not far below that of the best."""
    lengths = _powers_of_half(_HALVINGS, step)
    points = start.at(lengths[:, None] * step)
    log_posterior = (log_likelihood(points) - points.square().sum(-1) / 2).nan_to_num(-math.inf)
    # A typical point of a Gaussian lies d / 2 below its peak.
    fine = log_posterior >= log_posterior.amax(1, keepdim=True) - step.shape[-1] / 2 - 1
    return (lengths * fine).amax(1)[:, None, None]


@torch.no_grad()
def _misfit(white: Tensor, log_weights: Tensor, step: Fit) -> Tensor:
    """The total variation between the posterior and its fit, as weights on the same points."""
    standardised = (white - step.shift) @ step.inverse
    fitted, _ = logspace.normalise((white.square() - standardised.square()).sum(-1) / 2)
    return (logspace.exp(log_weights) - logspace.exp(fitted)).abs().sum(1) / 2


def _powers_of_half(count: int, like: Tensor) -> Tensor:
    return torch.exp2(-torch.arange(count, dtype=like.dtype, device=like.device))


def _held(x: Tensor, hold: Tensor | None) -> Tensor:
    """The same values, with the share `hold` of their gradient taken away."""
    if hold is None:
        return x
    return x - hold * (x - x.detach())


def _held_fit(fit: Fit, cloud: Cloud, hold: Tensor | None) -> Fit:
    """The same fit, whose derivative keeps its points in place in the space of the state."""
    if hold is None:
        return fit
    shift_motion = hold * cloud.motion(fit.shift, cloud.mean)
    factor_motion = hold * cloud.motion(fit.factor)
    log_det_motion = trace(factor_motion @ fit.inverse.detach())[:, 0, 0]
    return Fit(
        fit.shift - shift_motion,
        fit.factor - factor_motion,
        fit.inverse,
        fit.log_det - log_det_motion,
    )
