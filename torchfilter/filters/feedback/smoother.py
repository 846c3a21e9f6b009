"""The backward pass through clouds: Rauch, Tung and Striebel's, on each cloud's moments.

In white coordinates, a filtered cloud's Z and its prediction's Z' have the cross-covariance T. So

    Z given Z' is N(Z' T', I - T T'),

and averaging that over the smoothed particles of the next step gives the smoothed moments, to which
the cloud is moved. On a linear-Gaussian model these are Kalman's. With several clouds, each of
those particles is shared among them by its chance of having come from each, as in Barber (2006).
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchfilter.engine.smoothing import Backward
from torchfilter.filters.ensemble.transport import unrolled
from torchfilter.filters.feedback import mixture
from torchfilter.filters.feedback.cloud import (
    Cloud,
    by_cloud,
    by_row,
    cholesky,
    for_each_cloud,
    log_det,
)
from torchfilter.filters.feedback.prediction import Predicted
from torchfilter.filters.particles import ParticleBelief
from torchfilter.models.noise import Noise
from torchfilter.models.step import Step
from torchfilter.ops import gaussian, logspace, moments, random

Predict = Callable[[ParticleBelief, Step], tuple[ParticleBelief, Predicted]]


class _Origins(NamedTuple):
    """Where each of n particles of the next step came from, in each of the filtered clouds."""

    cloud: Cloud
    means: Tensor  # Z' T', [C, n, D]
    cov: Tensor  # I - T T', [C, D, D]
    log_chances: Tensor  # [B, K, n], which sum to 1 over the clouds.


class CloudSmoother(Backward):
    """It needs more particles in a cloud than the state has dimensions."""

    def __init__(self, predict: Predict, clouds: int) -> None:
        self.predict = predict
        self.clouds = clouds

    def back(
        self, carry: ParticleBelief, belief: ParticleBelief, moves: list[Step], noise: Noise
    ) -> ParticleBelief:
        origins = self.origins(carry.particles, belief, moves)
        log_shares, log_weights = logspace.normalise(
            carry.log_weights[:, None] + origins.log_chances
        )
        shares = logspace.exp(log_shares).flatten(0, 1)[..., None]
        mean = shares.mT @ origins.means
        deviation = origins.means - mean
        cov = origins.cov + (shares * deviation).mT @ deviation
        particles = by_row(origins.cloud.moved(mean, cholesky(cov).lower.mT), len(log_weights))
        log_weights = logspace.normalise(log_weights)[0]
        return ParticleBelief(
            moments.wrap(particles, moves[0].period),
            mixture.particle_log_weights(log_weights, origins.cloud.white.shape[1]),
        )

    def origins(self, later: Tensor, belief: ParticleBelief, moves: list[Step]) -> _Origins:
        period = moves[0].period
        size = later.shape[-1]
        log_weights = mixture.cloud_log_weights(belief.log_weights, self.clouds)
        filtered = cloud = self._cloud(belief, period)
        cross = eye = gaussian.identity(size, later)
        for step in moves:
            before = cloud
            belief, predicted = self.predict(belief, step)
            if predicted.cloud is None:
                cloud = self._cloud(belief, period)
            else:
                cloud = predicted.cloud
            explained = cloud.white
            if predicted.deviation is not None:  # Without the noise, which has no part in T.
                explained = predicted.deviation @ cast(Tensor, cloud.inverse_root)
            cross = cross @ (before.white.mT @ explained / explained.shape[1])

        gaps = moments.wrap(for_each_cloud(later, self.clouds) - cloud.mean, period)
        white = gaps @ cast(Tensor, cloud.inverse_root)
        log_density = -white.square().sum(-1) / 2 - log_det(cloud.root)[:, None]
        log_joint = log_weights[..., None] + log_density.unflatten(0, log_weights.shape)
        # A signal without noise leaves I - T T' = 0, which rounding must not make negative.
        rounding = 4 * size * torch.finfo(later.dtype).eps
        cov = (1 + rounding) * eye - cross @ cross.mT
        return _Origins(filtered, white @ cross.mT, cov, logspace.normalise(log_joint.mT)[0].mT)

    def _cloud(self, belief: ParticleBelief, period: Tensor | None) -> Cloud:
        return Cloud.of(unrolled(by_cloud(belief.particles, self.clouds), period))


class CloudPaths(CloudSmoother):
    """Draws `count` paths backwards: for each, a cloud, and then a state given the next one."""

    stochastic = True

    def __init__(self, predict: Predict, clouds: int, count: int) -> None:
        super().__init__(predict, clouds)
        self.count = count

    def start(self, last: ParticleBelief, step: Step) -> ParticleBelief:
        particles = last.particles[:, : self.count]
        if self.clouds > 1:
            chosen = random.categorical(
                last.weights[:, None], step.noise.uniform(particles[..., :1])
            )
            particles = last.particles.gather(1, chosen[..., None].expand_as(particles))
        log_weights = logspace.normalise(torch.zeros_like(particles[..., 0]))[0]
        return ParticleBelief(particles, log_weights)

    def back(
        self, carry: ParticleBelief, belief: ParticleBelief, moves: list[Step], noise: Noise
    ) -> ParticleBelief:
        later = carry.particles
        origins = self.origins(later, belief, moves)
        draws = for_each_cloud(noise.normal(later), self.clouds) @ cholesky(origins.cov).lower.mT
        states = origins.cloud.states(origins.means + draws).unflatten(0, (len(later), -1))
        chances = logspace.exp(origins.log_chances).mT
        chosen = random.categorical(chances, noise.uniform(later[..., :1]))
        particles = (random.one_hot(chosen, chances).mT[..., None] * states).sum(1)
        return carry._replace(particles=moments.wrap(particles, moves[0].period))
