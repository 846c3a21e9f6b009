"""`keep="observation"`: from the law of the state at each step to that of each channel.

The steps record the two fields that describe the state's law. They are exchanged here, a chunk at
a time, for E y = E m(x) and var y = E v(x) + var m(x), where y given x has mean m and variance v.
So every path serves the request, and no step pays for it.
"""

import math
from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from torchfilter.compiler import trees
from torchfilter.engine.call import Data
from torchfilter.engine.recursion import Recursion
from torchfilter.engine.result import OBSERVATION, Requests
from torchfilter.engine.state import FilterState, NormalLaw, PointLaw
from torchfilter.engine.step import make_frames
from torchfilter.models import short_cuts
from torchfilter.models.observations.base import Observation
from torchfilter.models.observations.gaussian import GaussianObservation, has_additive_noise
from torchfilter.models.observations.point_process import PoissonObservation
from torchfilter.models.step import Step
from torchfilter.models.timeline import make_stage
from torchfilter.ops import gaussian, moments, quadrature

Law = NormalLaw | PointLaw
# So many values of the channels are held at once. Gauss-Hermite's rule gets up to so many nodes.
_NUMBERS, _NODES = 2**22, 1024


def chunk(keep: Requests, state: FilterState, usual: int) -> int:
    """The steps to take at once, which are fewer if a large belief is recorded at each."""
    if OBSERVATION[0] not in dict(keep):
        return usual
    return max(1, min(usual, 4 * _NUMBERS // sum(x.numel() for x in state.belief)))


def exchange(
    f: Recursion, keep: Requests, columns: Sequence[Tensor], state: FilterState, data: Data
) -> list[Tensor]:
    """The `columns` `[T, B, ...]` that `keep` asked for, for the steps of `data` from `state`."""
    names = [name for name, _ in keep]
    columns = list(columns)
    if OBSERVATION[0] in names:
        first = names.index(OBSERVATION[0])
        pair = slice(first, first + 2)
        columns[pair] = channel_moments(f, f.law(*columns[pair]), state, data)
    return columns


def channel_moments(f: Recursion, law: Law, state: FilterState, data: Data) -> list[Tensor]:
    """The mean and variance of y, `[T, B, L]` each, for a `law` of the state with time first."""
    model = f.model
    observation = f.model.observation
    batch, steps, channels = data.y.shape
    name = short_cuts.replaced(observation, short_cuts.CHANNEL_MOMENTS)
    if name:
        raise ValueError(
            f"keep has 'observation', but this {type(observation).__name__} has its own `{name}`; "
            "expected it to define channel_moments to match"
        )
    if not steps:
        return [data.y.transpose(0, 1)] * 2
    prepare = observation.prepare
    varying = observation.time_varying
    stage = make_stage(prepare, varying, data.dt, model.period(True), f.working_dtype)
    # Many steps can be taken as one if they are alike, and their points are known beforehand.
    if stage.fixed and (_is_linear(observation) or _is_alike_at_points(observation, law)):
        points = law.weights.shape[-1] if isinstance(law, PointLaw) else model.state_size
        span = max(1, _NUMBERS // (batch * points * channels))
        each = [stage.base] * math.ceil(steps / span)
    else:
        span = 1
        frames = trees.unbind(make_frames(model, data, state.time, state.history)[0])
        each = [
            stage.steps(prepare, x.tick, x.history, None, x.tick.end, x.observed)[0] for x in frames
        ]
    found = []
    for k, step in enumerate(each):
        a, b = [(x if len(x) == 1 else x[k * span : (k + 1) * span]).transpose(0, 1) for x in law]
        average = _over_points if isinstance(law, PointLaw) else _over_normal
        found.append(average(observation, a, b, step))
    return [torch.cat(column, dim=1).transpose(0, 1) for column in zip(*found, strict=True)]


def _is_alike_at_points(observation: Observation, law: Law) -> bool:
    return (
        isinstance(law, PointLaw) and observation.is_homogeneous and has_additive_noise(observation)
    )


def _is_linear(observation: Observation) -> bool:
    if not observation.is_homogeneous:
        return False
    if isinstance(observation, PoissonObservation):
        return observation.is_log_linear
    return isinstance(observation, GaussianObservation) and observation.linear


def _over_points(
    observation: Observation, points: Tensor, weights: Tensor, step: Step
) -> tuple[Tensor, Tensor]:
    """The moments `[B, T, L]` for `points` `[B or 1, T or 1, N, D]` with `weights` `[B, T, N]`."""
    given = observation.channel_moments(points.flatten(1, 2).to(step.dt.dtype), step)
    means, variances = (x.unflatten(1, points.shape[1:3]) for x in torch.broadcast_tensors(*given))
    weights = weights.to(means.dtype)
    period = step.period
    if period is not None:
        period = torch.nn.functional.pad(period, (0, means.shape[-1] - len(period)))
    mean = moments.weighted_mean(means, weights, period)
    squares = variances + moments.wrap(means - mean[..., None, :], period).square()
    return mean, moments.weighted_mean(squares, weights, None)


def _over_normal(
    observation: Observation, mean: Tensor, cov: Tensor, step: Step
) -> tuple[Tensor, Tensor]:
    """The same for N(`mean` `[B, T, D]`, `cov` `[B, T, D, D]`): in closed form, if there is one."""
    size = mean.shape[-1]
    unknown = cov.diagonal(dim1=-2, dim2=-1).isinf()
    cov = torch.where(unknown[..., None] | unknown[..., None, :], 0.0, cov)
    if not _is_linear(observation):
        order = min(int(_NODES ** (1 / size) + 1e-9), 32)
        if order > 2:
            rule = quadrature.gauss_hermite(size, order)
        else:
            rule = quadrature.unscented(size)
        nodes, weights = (x.to(mean) for x in rule)
        points = mean[..., None, :] + nodes @ gaussian.root(cov).mT
        centre, variance = _over_points(observation, points, weights, step)
        return centre, variance.masked_fill(unknown.any(-1, keepdim=True), math.inf)
    wide = step._replace(dt=step.dt.to(mean.dtype))
    if isinstance(observation, PoissonObservation):
        rates = observation.log_linear(size, step, mean.dtype)
        matrix = rates.weight
        centre = mean @ rates.weight.T + rates.offset[:, None]
    else:
        sensor = cast(GaussianObservation, observation)
        matrix = sensor.linear_terms(size, wide).matrix
        centre, noise = sensor.channel_moments(mean.to(step.dt.dtype), step)
    spread = (matrix @ cov * matrix).sum(-1).clamp_min(0)
    reached = ((matrix != 0) & unknown[..., None, :]).any(-1)
    if isinstance(observation, PoissonObservation):  # The rate is log-normal.
        centre = (centre + spread / 2).exp()
        spread = centre.square() * spread.expm1()
        noise = centre
    return centre, (noise + spread).masked_fill(reached, math.inf)
