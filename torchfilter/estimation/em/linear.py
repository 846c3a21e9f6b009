"""The E step of a linear-Gaussian model: a Kalman smoother on each state joined to the last."""

from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfilter.estimation.em.blocks import Block
from torchfilter.estimation.em.regression import (
    Moments,
    Names,
    Regression,
    full,
    sensor_block,
    varies,
)
from torchfilter.estimation.em.steps import Steps, as_term, pick, select
from torchfilter.filters.kalman.filter import KalmanFilter
from torchfilter.models.initial import Gaussian
from torchfilter.models.observations.base import require_channels
from torchfilter.models.observations.gaussian import GaussianObservation
from torchfilter.models.short_cuts import is_exactly
from torchfilter.models.signals.gaussian import LinearGaussian
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.ops import gaussian
from torchfilter.ops.kalman import Linear


def expect(model: StateSpaceModel, steps: Steps) -> tuple[list[Block], float]:
    """The three blocks, and the log-likelihood of the present parameters."""
    y = steps.y.double().masked_fill(~steps.sensing.observed, torch.nan)
    out = steps.run(
        KalmanFilter(_paired(model, steps), validate=False).smooth, y[:, 0], "covariance"
    )
    mean = out.mean[steps.active]
    cov = out.covariance[steps.active]
    size = model.state_size
    if not cov.isfinite().all():
        raise ValueError(
            "the data leave a state with an infinite variance; expected a finite initial cov for "
            "the entries that they do not fix"
        )
    observation = cast(GaussianObservation, model.observation)
    blocks: list[Block] = [
        _start(model, steps, mean[steps.first, size:], cov[steps.first, size:, size:]),
        _moves(model, steps, mean, cov),
        sensor_block(observation, steps, mean[:, :size], cov[:, :size, :size]),
    ]
    return blocks, out.log_likelihood.sum().item()


def _paired(model: StateSpaceModel, steps: Steps) -> StateSpaceModel:
    """The model of (x, the x before it), in float64, with its terms as they are now."""
    size = model.state_size
    channels = steps.y.shape[-1]
    mean, prior = cast(Gaussian, model.initial).moments(select(steps.move, slice(1)))
    matrix, cov, offset = cast(LinearGaussian, model.signal).transition(steps.move)
    h, noise, bias = cast(GaussianObservation, model.observation).linear_terms(size, steps.sensing)
    require_channels(steps.y, h.shape[-2])
    if matrix.shape[-1] != size:
        raise ValueError(f"the signal's matrix has size {matrix.shape[-1]}; expected {size}")
    eye = gaussian.identity(size, matrix).expand_as(matrix)
    corner = (0, size, 0, size)
    return StateSpaceModel(
        Gaussian(pad(mean[:, 0], (0, size)), pad(full(prior, size), corner)),
        LinearGaussian(
            as_term(pad(torch.cat([matrix, eye], -2), (0, size))),
            as_term(pad(full(cov, size), corner)[:, None]),
            as_term(pad(offset.expand(-1, -1, size), (0, size))),
        ),
        GaussianObservation(
            as_term(pad(h, (0, size))), as_term(noise), as_term(bias.expand(-1, -1, channels))
        ),
    )


def _start(model: StateSpaceModel, steps: Steps, mean: Tensor, cov: Tensor) -> Regression:
    initial = cast(Gaussian, model.initial)
    step = select(steps.move, slice(1))
    rows = steps.lengths > 0

    def read() -> Linear:
        centre, spread = (pick(term, rows) for term in initial.moments(step))
        return Linear(mean.new_zeros(1, 1, model.state_size, 0), spread, centre)

    moments = Moments(mean, cov if varies(read()) else cov.sum(0, keepdim=True))
    if is_exactly(initial, Gaussian):
        names = Names(None, "mean")
    else:
        names = None
    return Regression("the initial law", initial, step, read, moments, names)


def _moves(model: StateSpaceModel, steps: Steps, mean: Tensor, cov: Tensor) -> Regression:
    signal = cast(LinearGaussian, model.signal)
    moving = (steps.move.dt[:, 0, 0] > 0).expand(len(mean))
    step = select(steps.move, moving)
    mean = mean[moving]
    cov = cov[moving]

    def read() -> Linear:
        return Linear(*signal.transition(step))

    moments = Moments(mean, cov if varies(read()) else cov.sum(0, keepdim=True))
    if is_exactly(signal, LinearGaussian):
        names = Names("matrix", "offset")
    else:
        names = None
    return Regression("the signal", signal, step, read, moments, names)
