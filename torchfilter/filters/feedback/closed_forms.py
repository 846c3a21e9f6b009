"""The observations whose affine move has a closed form: Gaussian ones, and log-linear counts."""

import torch
from torch import Tensor

from torchfilter.filters.ensemble import square_root
from torchfilter.filters.feedback.cloud import Cloud, Moved, by_cloud, by_row, for_each_cloud
from torchfilter.models.observations.base import require_channels
from torchfilter.models.observations.gaussian import GaussianObservation
from torchfilter.models.step import Step
from torchfilter.ops import gaussian, log_linear, moments
from torchfilter.ops.log_linear import LogLinear


def linear_gaussian(observation: GaussianObservation, cloud: Cloud, y: Tensor, step: Step) -> Moved:
    """Kalman's update of the cloud's own moments, for y = H x + b + N(0, R)."""
    # h at the mean, and one step along each axis, gives its slopes however h is written.
    points = torch.cat([cloud.mean, cloud.mean + cloud.root], dim=1)
    predictions = _predictions(observation, points, y, step)
    level = predictions[:, :1]
    return _kalman(cloud, *_whitened(observation, level, predictions[:, 1:] - level, y, step))


def increments(observation: GaussianObservation, cloud: Cloud, y: Tensor, step: Step) -> Moved:
    """The paper's constant gain K = cov(X, h), integrated exactly over the step.

    That is Kalman's update for the cloud's regression of h on the state. What the regression leaves
    of h counts as more noise, which vanishes with dt.
    """
    level, values = moments.centre(_predictions(observation, cloud.particles, y, step), None)
    innovation, values, constant = _whitened(observation, level, values, y, step)
    slopes = cloud.white.mT @ values / values.shape[1]
    variance = 1 + (values - cloud.white @ slopes).square().mean(1, keepdim=True)
    constant = constant - variance.log().sum((1, 2)) / 2
    return _kalman(cloud, innovation * variance.rsqrt(), slopes * variance.rsqrt(), constant)


def _predictions(observation: GaussianObservation, x: Tensor, y: Tensor, step: Step) -> Tensor:
    mean, _ = observation.moments(by_row(x, len(y)), step)
    return by_cloud(mean, len(x) // len(y))


def _whitened(
    observation: GaussianObservation, level: Tensor, changes: Tensor, y: Tensor, step: Step
) -> tuple[Tensor, Tensor, Tensor]:
    """y - `level` and the `changes` `[C, n, L]` in units of the noise; and its log-normaliser."""
    rows = len(y)
    clouds = len(level) // len(y)
    innovation = observation.residual(y, by_row(level, rows), step)
    whitener, constant = observation.whitener(step.terms.cov, y.shape[-1], step)
    return (
        by_cloud(gaussian.transform(whitener, innovation), clouds),
        by_cloud(gaussian.transform(whitener, by_row(changes, rows)), clouds),
        for_each_cloud(constant[:, 0].expand(rows), clouds),
    )


def _kalman(cloud: Cloud, innovation: Tensor, slopes: Tensor, constant: Tensor) -> Moved:
    """Z ← u + Z W, for the `innovation` `[C, 1, L]` = Z `slopes` + unit noise."""
    shift, factor, misfit = square_root.update(slopes, innovation)
    return Moved(cloud.moved(shift, factor), constant - misfit / 2)


def log_linear_counts(rates: LogLinear, cloud: Cloud, y: Tensor, step: Step, passes: int) -> Moved:
    """The move to the Gaussian that fits best, for rates exp(C x + b): see `ops.log_linear`."""
    require_channels(y, len(rates.weight))
    clouds = len(cloud.mean) // len(y)
    if not step.complete:
        rates = rates.masked(step.observed[:, 0])
    if len(rates.offset) > 1:
        rates = rates._replace(offset=for_each_cloud(rates.offset, clouds))
    assert cloud.inverse_root is not None
    prior = log_linear.Prior(cloud.mean[:, 0], cloud.root.mT, cloud.inverse_root.mT)
    fit = log_linear.update(rates, prior, for_each_cloud(y[:, 0], clouds), passes)
    particles = torch.baddbmm(cloud.mean + fit.shift[:, None], cloud.white, fit.root)
    return Moved(particles, fit.log_likelihood)
