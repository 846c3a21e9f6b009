"""The feedback filter's affine move for continuous features, C x + b with independent errors."""

import math
from typing import cast

import torch
from torch import Tensor

from torchfilter.decoding.methods.latent.model import Loadings
from torchfilter.filters.particles import ParticleBelief
from torchfilter.filters.unweighted import affine, transport
from torchfilter.filters.unweighted.ensemble_kalman import EnsembleKalmanFilter
from torchfilter.models.observations import GaussianObservation
from torchfilter.models.step import Step
from torchfilter.ops import moments
from torchfilter.ops.factors import factorise
from torchfilter.ops.gaussian import Ridge


class AffineEnsembleFilter(EnsembleKalmanFilter):
    """X ← m + K^½ P^-½ (X - m0), with the Kalman update m, K of the cloud's own moments m0, P.

    It solves in the space of the state, and so is several times as fast as its parent where the
    features are many. It needs more particles than the state has dimensions.
    """

    def correct_belief(
        self, belief: ParticleBelief, y: Tensor, step: Step, period: Tensor | None
    ) -> tuple[ParticleBelief, Tensor]:
        loadings = cast(Loadings, cast(GaussianObservation, self.model.observation).h)
        mean, deviation = moments.centre(belief.particles, None)
        ridge, errors = Ridge.of(mean.shape[-1], mean), step.terms.cov
        prior, z = affine.whiten(deviation, ridge)
        white = step.observed * errors.rsqrt()  # [B, 1, L]
        slopes, surprise = white.mT * (loadings.weight @ prior.lower), white * (y - loadings(mean))
        precision = torch.addcmul(ridge.eye, slopes.mT @ slopes, ridge.factors)
        shrink = factorise(precision, ridge.eye).inverse
        root, pull = shrink @ prior.lower.mT, surprise @ slopes @ shrink.mT
        misfit = (surprise.square() + step.observed * (2 * math.pi * errors).log()).sum((1, 2))
        half_log_det = shrink.diagonal(dim1=1, dim2=2).log().sum(1)
        log_likelihood = half_log_det - (misfit - pull.square().sum((1, 2))) / 2
        return transport.moved(belief, mean + (z + pull) @ root, log_likelihood, period)
