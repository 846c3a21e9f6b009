"""The Kalman filter's step where the prior is wide or infinite, or a sensor has no noise."""

import torch
from torch import Tensor

from torchfilter.filters.kalman.belief import (
    WIDE,
    AnyGaussian,
    GaussianBelief,
    SplitBelief,
    is_wide,
    joined,
    without_roots,
)
from torchfilter.filters.kalman.diffuse import split
from torchfilter.filters.kalman.smoother import Tangent
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.ops import gaussian, kalman, moments, rows
from torchfilter.ops.gaussian import matmul

TOO_SHARP = f"a step narrows a variance over {kalman.SHARPEST:.0e} times, which costs digits"


def bars_short_cuts(model: StateSpaceModel, belief_type: type) -> str | None:
    """Why sweeps and scans, which add H' R⁻¹ H to a finite precision, cannot serve."""
    if model.observation.sharpness.exact:
        return "a sensor has no noise"
    if belief_type is SplitBelief:
        return "the prior is wide or infinite"
    return None


def is_needed(model: StateSpaceModel, belief: AnyGaussian, sensor: Tangent) -> bool:
    """Whether the plain update will not do. Values are read only where that is free."""
    sharpness = model.observation.sharpness
    if sharpness.exact or (sharpness.varies and _surely_any(silent(sensor.cov))):
        return True
    if isinstance(belief, SplitBelief):
        return not (split.is_zero(belief.wide) and split.is_zero(belief.diffuse))
    return _is_wide(model, belief, sensor)


def predict(belief: AnyGaussian, mean: Tensor, matrix: Tensor, noise: Tensor) -> AnyGaussian:
    if isinstance(belief, SplitBelief):
        return SplitBelief.of(mean, split.predict(belief.parts, matrix, noise))
    moved = split.predict(split.rootless(belief.covariance), matrix, noise)
    return GaussianBelief(mean, moved.narrow)


def correct(
    model: StateSpaceModel,
    belief: AnyGaussian,
    sensor: Tangent,
    innovation: Tensor,
    observed: Tensor,
    period: Tensor | None,
) -> tuple[AnyGaussian, Tensor]:
    """The update by `split.condition`, one channel at a time."""
    sharpness = model.observation.sharpness
    if isinstance(belief, SplitBelief):
        parts = belief.parts
    else:
        wide = _is_wide(model, belief, sensor)
        parts = (split.of if wide else split.rootless)(belief.covariance)
    found, log_likelihood = condition(model, belief.mean, parts, sensor, innovation, observed)
    mean = moments.wrap(belief.mean + found.shift[..., 0], period)
    left = found.cov
    if sharpness.exact:  # Without noise to damp it, an error below 0 can grow from step to step.
        left = left._replace(narrow=gaussian.semidefinite(left.narrow, parts.narrow))
    if isinstance(belief, GaussianBelief):
        return GaussianBelief(mean, split.finite_part(left)), log_likelihood
    after = SplitBelief.of(mean, left)
    limit = WIDE * sharpness.resolution
    if not sharpness.exact and rows.on_host(mean) and not is_wide(after, limit):
        after = without_roots(joined(after))
    return after, log_likelihood


def condition(
    model: StateSpaceModel,
    mean: Tensor,
    parts: split.Split,
    sensor: Tangent,
    innovation: Tensor,
    observed: Tensor,
    with_matrix: bool = False,
) -> tuple[split.Conditioned, Tensor]:
    """What `split.condition` finds for the innovation, and its log-likelihood `[B]`.

    `with_matrix` treats the columns of H as further innovations.
    """
    sharpness = model.observation.sharpness
    seen = observed.mT
    matrix = sensor.matrix[:, 0]
    eps = max(4 * sharpness.rounding, 1e-14 if sharpness.noiseless else 1e-16)
    sensors = split.separate(matrix, sensor.cov[:, 0], observed[:, 0], eps)
    errors = innovation.mT * seen
    # The error of a mean is as large as that of its largest entry.
    size = mean.abs().amax(-1)[:, None, None] * matrix.abs().sum(-1, keepdim=True)
    size = (size + sensor.value.mT.abs() + errors.abs()).detach() * seen
    if sensors.mixing is not None:
        errors = matmul(sensors.mixing, errors)
        size = matmul(sensors.mixing.abs(), size)
    if with_matrix:
        errors = torch.cat([errors, sensors.matrix], dim=-1)
    found = split.condition(parts, sensors, errors)
    return found, split.log_likelihood(found, seen, _tolerance(model) * size)


def like(before: AnyGaussian, after: GaussianBelief) -> AnyGaussian:
    """`after`, in the form of the belief that it follows."""
    if isinstance(before, SplitBelief):
        return without_roots(after)
    return after


def silent(cov: Tensor) -> Tensor:
    """The channels `[B or 1, 1, L]` whose noise has variance 0."""
    return (cov if gaussian.is_diagonal(cov) else cov.diagonal(dim1=-2, dim2=-1)) == 0


def skip_constants(
    model: StateSpaceModel, sensor: Tangent, innovation: Tensor, observed: Tensor
) -> tuple[Tensor, Tensor]:
    """Channels that see nothing and have no noise count as missing, unless their value is wrong.

    Returns the other channels that are observed, and the rows `[B, 1]` with a wrong value.
    """
    constant = observed & silent(sensor.cov)
    wrong = constant & (innovation.abs() > _tolerance(model) * sensor.value.abs())
    return observed & ~constant, wrong.any(-1)


def _tolerance(model: StateSpaceModel) -> float:
    """By what share of its size an observation may miss the one value that it can have."""
    eps = max(model.observation.sharpness.rounding, torch.finfo(model.anchor.dtype).eps)
    return 1e-8 if eps < 1e-10 else 3e-5


def _is_wide(model: StateSpaceModel, belief: GaussianBelief, sensor: Tangent) -> bool:
    """Whether the step narrows P too much. It is asked only where a plain update would suffer."""
    if not rows.on_host(belief.covariance):
        return False
    limit = kalman.SHARPEST * model.observation.sharpness.resolution
    channels, size = sensor.matrix.shape[-2:]
    return (channels > size or model.initial.widest > limit) and is_wide(belief, limit)


def _surely_any(mask: Tensor) -> bool:
    return rows.on_host(mask) and bool(mask.any())
