"""Backward passes through stored mixtures of Gaussians."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.engine.smoothing import Backward
from torchfilter.filters.particles import ParticleBelief
from torchfilter.filters.switching.belief import SwitchingBelief, take
from torchfilter.filters.weighted import resamplers
from torchfilter.models.noise import Noise
from torchfilter.models.signals.switching import Regimes
from torchfilter.models.step import Step
from torchfilter.ops import gaussian, kalman, logspace, random
from torchfilter.ops.gaussian import matmul


class Paths(NamedTuple):
    """Where M paths are, and the laws from which their states and regimes were drawn."""

    states: Tensor  # [B, M, D]
    regimes: Tensor  # [B, M]
    means: Tensor  # [B, M, D]
    covariances: Tensor  # [B, M, D, D]
    probs: Tensor  # [B, M, K]
    score: Tensor  # [B, M]: 0, with the gradient of the choices so far


class BackwardPaths(Backward):
    """A path at x' in regime k steps back to Gaussian j with probability ∝ w_j T_jk p(x' | j, k).

    Its state is then drawn from that Gaussian, conditioned on x' as on an observation.
    """

    stochastic = True
    advice = "a regime's prediction is singular; use smooth(method='ancestors')"

    def __init__(self, count: int) -> None:
        self.count = count

    def normal(self, like: Tensor, noise: Noise) -> Tensor:
        return noise.normal(like)

    def start(self, last: SwitchingBelief, step: Step) -> Paths:
        log_probs = last.log_weights.flatten(1)
        uniform = step.noise.uniform(log_probs.new_empty(len(log_probs), self.count))
        index = resamplers.multinomial(logspace.exp(log_probs), uniform)
        mean, cov = last.at(index)
        x = gaussian.shifted(mean, gaussian.root(cov), self.normal(mean, step.noise))
        probs = last.regime[:, None].expand(-1, self.count, -1)
        regimes = index // last.means.shape[2]
        score = logspace.score(log_probs).gather(1, index)
        return Paths(x, regimes, mean, cov, probs, score)

    def back(self, carry: Paths, belief: SwitchingBelief, moves: list[Step], noise: Noise) -> Paths:
        terms: Regimes = moves[0].terms
        log_probs = logspace.normalise(_reach(belief, terms, carry))[0]  # [B, M, K N]
        probs = logspace.exp(log_probs)
        index = random.categorical(probs, noise.uniform(probs[..., :1]))
        mean, cov = belief.at(index)
        matrix, spread, offset = (
            take(x, carry.regimes) for x in (terms.matrices, terms.covs, terms.offsets)
        )
        innovation = carry.states - gaussian.transform(matrix, mean) - offset
        shift, cov, _ = kalman.update(cov, matrix, spread, innovation, None)
        mean = mean + shift + 0 * probs.detach().sum(-1, keepdim=True)  # A NaN is to be seen.
        x = gaussian.shifted(mean, gaussian.root(cov), self.normal(mean, noise))
        score = carry.score + logspace.score(log_probs.gather(2, index[..., None])[..., 0])
        regime_probs = probs.unflatten(2, belief.log_weights.shape[1:]).sum(-1)
        return Paths(x, index // belief.means.shape[2], mean, cov, regime_probs, score)

    def view(self, carry: Paths) -> ParticleBelief | SwitchingBelief:
        return ParticleBelief(carry.states, carry.score - math.log(self.count))


def _reach(belief: SwitchingBelief, terms: Regimes, later: Paths) -> Tensor:
    """log w_j T_jk N(x'; A_k m_j + c_k, A_k P_j A_k' + Q_k), up to a constant, `[B, M, K N]`.

    It is a quadratic in x', so all pairs are one matrix product.
    """
    mean, cov, log_weights = (x.flatten(1, 2) for x in belief)
    origin = later.states.detach().mean(1, keepdim=True)
    x, ahead = later.states - origin, terms.expected(mean) - origin[:, None]  # [B, K, K N, D]
    white, half_log_det = gaussian.inverse_cholesky(terms.spread(cov))
    precision = matmul(white.mT, white)
    pull = (precision * ahead[..., None, :]).sum(-1)
    switches = logspace.log(terms.transition).mT.repeat_interleave(belief.means.shape[2], -1)
    prior = logspace.at_least(log_weights[:, None] + switches, logspace.LOG_ZERO)
    constant = prior - half_log_det - (pull * ahead).sum(-1) / 2
    table = torch.cat([precision.flatten(-2) / -2, pull, constant[..., None]], -1)
    powers = torch.cat(
        [(x[..., None] * x[..., None, :]).flatten(-2), x, torch.ones_like(x[..., :1])], -1
    )
    features = random.one_hot(later.regimes, later.probs)[..., None] * powers[..., None, :]
    return features.flatten(-2) @ table.mT.flatten(1, 2)


class BackwardSmoother(BackwardPaths):
    """Averages the laws that the paths were drawn from, and gives pairs of them opposite noise."""

    def normal(self, like: Tensor, noise: Noise) -> Tensor:
        half = noise.normal(like[:, ::2])
        return torch.cat([half, -half], 1)[:, : self.count]

    def view(self, carry: Paths) -> SwitchingBelief:
        log_weights = logspace.log(carry.probs).mT + logspace.normalise(carry.score)[0][:, None]
        mean, cov = (
            x[:, None].expand(*log_weights.shape, *x.shape[2:])
            for x in (carry.means, carry.covariances)
        )
        return SwitchingBelief(mean, cov, log_weights)


class Ancestry(Backward):
    """The Rauch-Tung-Striebel step from each Gaussian to its parent, where siblings are merged.

    That step is linear, so merging them by their moments changes no mean or covariance.
    """

    def back(
        self, carry: SwitchingBelief, belief: SwitchingBelief, moves: list[Step], noise: Noise
    ) -> SwitchingBelief:
        terms: Regimes = moves[0].terms
        index, _ = belief.thinned(moves[0].noise)
        mean, cov = belief.at(index)
        later = carry.covariances
        each = (terms.matrices[:, :, None], terms.covs[:, :, None])
        gain, left = kalman.look_back(cov[:, None], *each, later.diagonal(dim1=-2, dim2=-1))
        means = mean[:, None] + (gain * (carry.means - terms.expected(mean))[..., None, :]).sum(-1)
        weights = carry.weights.sum(1)
        shares = (carry.weights / torch.where(weights > 0, weights, 1.0)[:, None])[..., None]
        mean = (shares * means).sum(1)
        gap = means - mean[:, None]
        covs = kalman.predict_covariance(later, gain, left) + gap[..., None] * gap[..., None, :]
        found = mean, (shares[..., None] * covs).sum(1), weights
        mean, cov, weights = (_put(x, index, like) for x, like in zip(found, belief, strict=True))
        return SwitchingBelief(mean, cov, logspace.log(weights))


def _put(values: Tensor, index: Tensor, like: Tensor) -> Tensor:
    """`values` `[B, N, ...]` at their `index` among `like` `[B, K, N, ...]`, and 0 elsewhere."""
    flat = values.reshape(*index.shape, -1)
    room = flat.new_zeros(len(flat), like.shape[1] * like.shape[2], flat.shape[-1])
    return room.scatter_add(1, index[..., None].expand_as(flat), flat).view(like.shape)
