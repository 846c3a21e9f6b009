"""An observation at each of K states. A matrix is its own table, so it needs no K × K identity."""

import torch
from torch import Tensor

from torchfilter.models.observations import (
    CategoricalObservation,
    DiffusionObservation,
    GaussianObservation,
    LogLikelihood,
    Observation,
    require_channels,
)
from torchfilter.models.point_process import PoissonObservation
from torchfilter.models.step import Step
from torchfilter.ops import checks, gaussian, logspace, random

# These exact types read their table and not the states. A subclass may do otherwise.
_GAUSSIAN = (GaussianObservation, DiffusionObservation)
_TABULATED = (*_GAUSSIAN, PoissonObservation)


def tabulate(observation: Observation, size: int, step: Step) -> object:
    """What `Observation.tabulate` gives for all one-hot states."""
    kind = type(observation)
    if isinstance(observation, LogLikelihood) or kind is CategoricalObservation:
        return observation.prepare(step)
    if isinstance(observation, GaussianObservation) and kind in _GAUSSIAN and observation.linear:
        matrix, _, offset = observation.linear_terms(size, step)
        return observation.prepare(step)._replace(table=matrix[:, 0].mT + offset)
    if isinstance(observation, PoissonObservation) and kind is PoissonObservation:
        name = "log_rate" if observation.rate is None else "rate"
        if not observation.depends_on_state(name):
            table = observation.matrix_for(name, size, step)[:, 0].mT.contiguous()
            return (table, logspace.log(table)) if name == "rate" else (logspace.exp(table), table)
    states = gaussian.identity(size, step.dt)[None]
    rows = len(step.t) if observation.time_varying else 1
    return observation.tabulate(states.expand(rows, -1, -1), step)


def evidence(observation: Observation, size: int, y: Tensor, step: Step) -> Tensor:
    """log p(y | state), `[B, K]`."""
    if isinstance(observation, LogLikelihood) and observation.fn is None:
        require_channels(y, size)
        return y[:, 0]
    if type(observation) is CategoricalObservation and observation.needs_finite_state:
        require_channels(y, 1)
        probs = observation.linear_map("probs", step)[:, 0]
        if probs.shape[1] != size:
            raise checks.shape_error("probs", probs[0], f"[{size}, C], a row a state")
        symbols = random.one_hot(y[..., 0], probs)
        return logspace.log(gaussian.transform(probs[:, None], symbols)[:, 0])
    unread = type(observation) in _TABULATED
    states = torch.zeros_like(step.dt[:1]) if unread else gaussian.identity(size, step.dt)
    return observation.log_prob(states.expand(len(y), size, -1), y, step)
