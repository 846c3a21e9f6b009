"""Matched noise: a prediction whose mean and covariance have no error from the draw.

For x' = f(x) + noise of covariance Q, the particles are drawn as usual, and then mapped affinely to

    mean = mean(f(X)),   P = cov(f(X)) + mean(Q(X)).

With no more particles than dimensions, the mean and the diagonal of P are matched. The idea is in
Pham (2001), and in Taghvaei and Mehta (2016).

One error is left: where f bends, cov(f(X)) depends on which particles were drawn. The signal's own
noise washes that error out. Where it has too little, as in a chaotic system, the error would build
up. Then cov(f(X)) is inflated to cover it. The particles are also stirred, so that the cloud grows
no long tail, unless the update sees to that (see `skew`). A linear signal gets neither.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.filters.ensemble import algebra
from torchfilter.filters.feedback.cloud import Cloud, by_cloud, by_row, covariance, for_each_cloud
from torchfilter.models import short_cuts
from torchfilter.models.signals.base import Signal
from torchfilter.models.signals.gaussian import GaussianSignal, is_linear_gaussian
from torchfilter.models.step import Step
from torchfilter.ops import gaussian, moments, rows

# The bend of f is measured at the midpoints of so many pairs of particles.
_PAIRS = 4
# The inflation of the variance for each unit of its error, and its limit; and the variance of the
# stirring for each unit of inflation. Chosen on Lorenz's two systems, with 5 to 100 particles.
_SAFETY, _MOST_INFLATION, _STIRRING = 8.0, 0.5, 100.0


class Forecast(NamedTuple):
    """The moments of the next state, for the clouds `[C, M, D]` of a step."""

    mean: Tensor  # [C, 1, D]
    deviation: Tensor  # f(X) less that mean, [C, M, D]
    noise_cov: Tensor  # Q, in the layouts of `ops.gaussian`, with one for each cloud or for all.
    inflation: Tensor | None = None  # The share by which cov(f(X)) is widened, [C, 1, 1]

    @property
    def cov(self) -> Tensor:
        noise_cov = gaussian.dense(self.noise_cov, self.mean.shape[-1])[:, 0]
        return self._inflated(covariance(self.deviation)) + noise_cov

    @property
    def variance(self) -> Tensor:
        return self._inflated(_variance(self.deviation)) + self.noise_variance

    @property
    def noise_variance(self) -> Tensor:
        if gaussian.is_diagonal(self.noise_cov):
            return self.noise_cov
        return self.noise_cov.diagonal(dim1=-2, dim2=-1)

    def _inflated(self, spread: Tensor) -> Tensor:
        if self.inflation is None:
            return spread
        return spread * (1 + self.inflation)


class Predicted(NamedTuple):
    particles: Tensor  # [B, N, D]
    cloud: Cloud | None  # The same particles, if they were whitened on the way.
    deviation: Tensor | None  # That of the `Forecast`, if the noise was matched.


def matched(signal: Signal, x: Tensor, step: Step, clouds: int, stir: bool) -> Predicted | None:
    """The particles `x` `[B, N, D]` a step later; None if the signal's moments are not known."""
    if not short_cuts.holds(signal, short_cuts.MATCHED_MOMENTS):
        return None
    count, size = x.shape[1:]
    members = count // clouds
    if is_linear_gaussian(signal):
        pairs = 0
    else:
        pairs = min(_PAIRS, members // 2)
    points = x
    if pairs:
        midpoints = _midpoints(by_cloud(x, clouds), pairs, step.period)
        points = torch.cat([x, by_row(midpoints, len(x))], dim=1)
    found = signal.transition_moments(points, step)
    if found is None:
        return None
    images, noise_cov = found
    centres = images[:, :count]
    noise_cov = noise_cov[:, :count]

    # The clouds of a row share their draws, so that chance favours none of them.
    normal = for_each_cloud(step.noise.normal(x[:, :members]), clouds)
    root = _gaussian_root(signal, noise_cov, step)
    if root is None:
        noise = moments.wrap(signal.sample(x, step) - centres, step.period)
        # A law with very heavy tails has no variance to match, and keeps its plain draw.
        plain = ~noise_cov.flatten(1).isfinite().all(1)
        noise_cov = rows.pick(plain, torch.zeros_like(noise_cov), noise_cov)
    else:
        noise = gaussian.transform(root, by_row(normal, len(x)))

    mean, deviation = moments.centre(by_cloud(centres, clouds), step.period)
    forecast = Forecast(mean, deviation, _for_clouds(noise_cov, len(x), clouds))
    drawn = deviation + by_cloud(noise, clouds)
    if pairs:
        chords = _midpoints(by_cloud(centres, clouds), pairs, step.period)
        bend = moments.wrap(by_cloud(images[:, count:], clouds) - chords, step.period)
        inflation = _inflation(bend, forecast)
        forecast = forecast._replace(inflation=inflation)
        if stir and members > size:
            stirring = (_STIRRING * inflation).clamp_max(1) * _variance(deviation)
            drawn = drawn + normal * gaussian.sqrt(stirring)
    if root is None:
        # Rare jumps may have moved no particle yet, and a cloud needs some width to be widened.
        drawn = drawn + normal * gaussian.sqrt(forecast.noise_variance) * 1e-2
        particles = by_row(match(drawn, forecast)[0], len(x))
        return Predicted(rows.pick(plain, centres + noise, particles), None, deviation)
    particles, cloud = match(drawn, forecast)
    return Predicted(by_row(particles, len(x)), cloud, deviation)


def match(drawn: Tensor, forecast: Forecast) -> tuple[Tensor, Cloud | None]:
    """The particles `drawn` `[C, M, D]`, mapped to the moments of the `forecast`."""
    members, size = drawn.shape[1:]
    if members > size:
        cloud = Cloud.with_moments(Cloud.of(drawn).white, forecast.mean, forecast.cov)
        return cloud.particles, cloud
    deviation = moments.centre(drawn, None)[1]
    scale = gaussian.sqrt(forecast.variance * algebra.precision(deviation))
    return forecast.mean + scale * deviation, None


def _gaussian_root(signal: Signal, noise_cov: Tensor, step: Step) -> Tensor | None:
    """Q^½ if the noise is Gaussian and that is at hand. It saves finding f again for the draw."""
    if not isinstance(signal, GaussianSignal) or signal.has_jumps:
        return None
    if not short_cuts.holds(signal, short_cuts.OWN_NOISE):
        return gaussian.root(noise_cov)
    if gaussian.is_diagonal(noise_cov) and step.terms.root is None:
        return gaussian.root(noise_cov)
    return step.terms.root


def _inflation(bend: Tensor, forecast: Forecast) -> Tensor:
    """A cover for the error of cov(f(X)), less the share of P that is fresh noise; at least 0.

    f is off a straight line by the share ν of the cloud's width, of which `bend` `[C, pairs, D]`
    holds samples. The cover that M particles need in D dimensions was found to go as ν √D / M.
    """
    variance = forecast.variance
    variance = torch.where(variance > 1e-30, variance, 1.0)
    members, size = forecast.deviation.shape[1:]
    squared_share = (bend.square() / variance).mean((1, 2), keepdim=True)  # ν²
    error = gaussian.sqrt(squared_share * size) / members
    fresh = (forecast.noise_variance / variance).mean(-1, keepdim=True)
    return (_SAFETY * error - fresh).clamp(0, _MOST_INFLATION)


def _midpoints(points: Tensor, pairs: int, period: Tensor | None) -> Tensor:
    first = points[:, :pairs]
    second = points[:, pairs : 2 * pairs]
    return first + moments.wrap(second - first, period) / 2


def _variance(deviation: Tensor) -> Tensor:
    return deviation.square().mean(1, keepdim=True)


def _for_clouds(cov: Tensor, batch: int, clouds: int) -> Tensor:
    """The mean over each cloud of a covariance that may differ by row and by particle."""
    if cov.shape[1] > 1:
        return by_cloud(cov.expand(batch, *cov.shape[1:]), clouds).mean(1, keepdim=True)
    if len(cov) > 1:
        return for_each_cloud(cov, clouds)
    return cov
