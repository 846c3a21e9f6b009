"""An observation at each of K states. A matrix is its own table, so it needs no K × K identity."""

import torch
from torch import Tensor

from torchfilter.models import short_cuts
from torchfilter.models.observations.base import Observation, require_channels
from torchfilter.models.observations.categorical import CategoricalObservation
from torchfilter.models.observations.gaussian import DiffusionObservation, GaussianObservation
from torchfilter.models.observations.log_likelihood import LogLikelihood
from torchfilter.models.observations.point_process import PoissonObservation
from torchfilter.models.step import Step
from torchfilter.ops import checks, gaussian, logspace, random

# These exact types read their table and not the states. A subclass may do otherwise.
_TABULATED = (GaussianObservation, DiffusionObservation, PoissonObservation)


def tabulate(observation: Observation, size: int, step: Step) -> object:
    """What `Observation.tabulate` gives for all one-hot states."""
    if isinstance(observation, LogLikelihood) or _is_plain(observation, CategoricalObservation):
        return observation.prepare(step)
    exact = _is_plain(observation, *_TABULATED)
    if isinstance(observation, GaussianObservation) and exact and observation.linear:
        matrix, _, offset = observation.linear_terms(size, step)
        return observation.prepare(step)._replace(table=matrix[:, 0].mT + offset)
    if isinstance(observation, PoissonObservation) and exact and observation.offset is None:
        name = "log_rate" if observation.rate is None else "rate"
        if not observation.depends_on_state(name):
            table = observation.matrix_for(name, size, step)[:, 0].mT.contiguous()
            if name == "rate":
                return (table, logspace.log(table))
            return (logspace.exp(table), table)
    states = gaussian.identity(size, step.dt)[None]
    rows = len(step.t) if observation.time_varying else 1
    return observation.terms_for_states(states.expand(rows, -1, -1), step)


def _is_plain(observation: Observation, *kinds: type[Observation]) -> bool:
    return type(observation) in kinds and short_cuts.holds(observation, short_cuts.LINEAR_RESPONSE)


def scores_are_data(observation: Observation) -> bool:
    """Whether `y` itself holds the log-likelihood of each state."""
    if not isinstance(observation, LogLikelihood) or observation.fn is not None:
        return False
    return short_cuts.holds(observation, short_cuts.KNOWN_NOISE)


def evidence(observation: Observation, size: int, y: Tensor, step: Step) -> Tensor:
    """log p(y | state), `[B, K]`."""
    if scores_are_data(observation):
        require_channels(y, size)
        return y[:, 0]
    if _is_plain(observation, CategoricalObservation) and observation.needs_finite_state:
        require_channels(y, 1)
        probs = observation.linear_map("probs", step)[:, 0]
        if probs.shape[1] != size:
            raise checks.shape_error("probs", probs[0], f"[{size}, C], a row a state")
        symbols = random.one_hot(y[..., 0], probs)
        return logspace.log(gaussian.transform(probs[:, None], symbols)[:, 0])
    unread = _is_plain(observation, *_TABULATED)
    if unread:
        states = torch.zeros_like(step.dt[:1])
    else:
        states = gaussian.identity(size, step.dt)
    return observation.log_prob(states.expand(len(y), size, -1), y, step)
