"""The update with localisation: each entry of the state is a cloud of its own, in one dimension."""

import math

import torch
from torch import Tensor

from torchfilter.filters.ensemble.localisation import Localisation
from torchfilter.filters.feedback import general, slopes
from torchfilter.filters.feedback.cloud import Cloud, Moved
from torchfilter.models.observations.base import require_channels
from torchfilter.models.observations.point_process import PoissonObservation
from torchfilter.models.step import Step
from torchfilter.ops import logspace


def counts(
    observation: PoissonObservation,
    localisation: Localisation,
    x: Tensor,
    y: Tensor,
    step: Step,
    passes: int,
) -> Moved:
    """The general update of each entry, on the tapered log-likelihoods of the units near it.

    The log-likelihood is the evidence lower bound, which adds up over the entries where importance
    weights would degenerate.
    """
    batch, _, size = x.shape
    cloud = Cloud.of(_by_entry(x[..., None]))
    log_exposure = observation.log_exposure(step)

    def states(entries: Tensor) -> Tensor:
        return entries.reshape(batch, size, -1).mT

    def tapered(points: Tensor) -> Tensor:
        log_rate = observation.rates(states(cloud.states(points)), step)[1]
        require_channels(y, log_rate.shape[-1])
        log_expected = logspace.at_least(log_rate, logspace.LOG_ZERO) + log_exposure
        terms = y * log_expected - logspace.exp(log_expected.clamp_max(60.0))
        near = localisation.gather(terms) * localisation.weights.to(terms.dtype)
        return _by_entry(near).sum(-1)

    fit = general.posterior(cloud, tapered, slopes.by_regression, passes, scouted=None).fit
    particles = states(cloud.moved(fit.shift, fit.factor))
    values = observation.log_prob(particles, y, step)
    kl_divergence = (fit.shift.square() + fit.factor.square() - 1)[:, 0, 0] / 2 - fit.log_det
    elbo = slopes.worst_for_impossible(values).mean(1) - kl_divergence.reshape(batch, size).sum(1)
    return Moved(particles, torch.where(slopes.is_possible(values).any(1), elbo, -math.inf))


def _by_entry(values: Tensor) -> Tensor:
    """From `[B, n, D, ...]` to `[B D, n, ...]`."""
    return values.transpose(1, 2).flatten(0, 1)
