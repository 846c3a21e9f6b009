"""The sweep of a linear Gaussian model with no missing data."""

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchfilter.compiler import trees
from torchfilter.engine.data import Data
from torchfilter.engine.plan import Record
from torchfilter.engine.runners.base import Declined
from torchfilter.engine.runners.sweep import Sweep
from torchfilter.engine.step import Call
from torchfilter.filters.gaussian.belief import GaussianBelief
from torchfilter.ops import gaussian, kalman, kalman_blocks, recurrences, rows, scans
from torchfilter.ops.recurrences import times

# The most numbers in a chunk's data or means.
_NUMBERS = 2**20
# Blocks pay from this many rows, and up to this many channels.
_ROWS, _CHANNELS = 64, 8


class LinearSweep(Sweep[GaussianBelief]):
    """Covariances do not depend on the data, so rows that start alike share one recursion.

    The means then obey a linear recurrence. Vectors are rows, so matrices act from the right.
    """

    def __init__(self, call: Call) -> None:
        super().__init__(call)
        model, belief, data = call.f.model, call.state.belief, call.data
        (batch, steps, channels), size = data.y.shape, belief.mean.shape[-1]
        move, (h, cov, bias) = self.signal.base.terms, self.observation.base.terms
        if steps <= 3:
            raise Declined("so few steps are quicker in turn")
        if model.angles or model.observed_angles:
            raise Declined("the model has angles")
        if any(len(x) > 1 for x in trees.tensors((move, h, cov, bias))):
            raise Declined("the model differs from row to row")
        if channels != h.shape[-2] or not (data.y.sum().isfinite() & (data.dt > 0)):
            raise Declined("data are missing")
        self.dtype, moves = model.anchor.dtype, kalman.compose([move] * self.signal.parts)
        self.matrix, self.noise, self.offset = (x[0, 0] for x in moves)
        white, constant = gaussian.whitener(cov, cov.new_ones(1, 1, channels, dtype=torch.bool))
        self.white, self.constant, self.bias = white[0, 0], constant[0, 0], bias[0, 0]
        self.h = self._whiten(h[0, 0].T).T
        self.information = self.h.T @ self.h
        self.shared = batch == 1 or belief.covariance.stride(0) == 0
        numbers = _NUMBERS if rows.on_host(data.y) else 32 * _NUMBERS
        self.chunk = max(16, numbers // (batch * max(channels, size if self.shared else size**2)))

    def _whiten(self, x: Tensor) -> Tensor:
        return x * self.white if self.white.ndim == 1 else x @ self.white.T

    def _distinct(self, covs: Tensor) -> Tensor:
        return covs[..., :1, :, :] if self.shared else covs

    def filter(self, belief: GaussianBelief, data: Data) -> tuple[GaussianBelief, Record]:
        steps, batch = data.y.shape[1], len(data.y)
        first = kalman.predict_covariance(
            self._distinct(belief.covariance), self.matrix, self.noise
        )
        priors = recurrences.riccati(first, self.matrix, self.noise, self.information, steps)
        kept, covs, half_log_det = kalman.absorb(priors, self.information)
        constant = _each_step(self.constant - half_log_det, steps)
        variance = _each_step(covs.diagonal(dim1=-2, dim2=-1).to(self.dtype), steps)
        if self._suits_blocks(data.y, belief.mean, covs, self.offset, self.bias):
            means, distance, last = self._in_blocks(belief.mean, data.y, priors)
            moments = means, variance.expand_as(means), constant.add(distance, alpha=-0.5)
            final = GaussianBelief(last, covs[-1].expand(batch, -1, -1))
            return final, Record(*moments, torch.zeros_like(distance, dtype=torch.bool))
        y = data.y.transpose(0, 1).to(torch.float64, memory_format=torch.contiguous_format)
        z = self._whiten(y - self.bias)

        # The predicted means: x⁻ ← (x⁻ kept' + z h P) A' + c.
        pulls = times(z @ self.h, covs)
        start = belief.mean @ self.matrix.T + self.offset
        terms = torch.cat([start[None], _affine(pulls[:-1], self.matrix.T, self.offset)])
        expected = recurrences.linear((self.matrix @ kept).mT, terms)
        means = times(expected, kept.mT) + pulls
        before, after = (_affine(x, -self.h.T, z) for x in (expected, means))
        distance = before.mul_(after) if not after.requires_grad else before * after
        distance = distance @ distance.new_full(distance.shape[-1:], -0.5)
        log_likelihood = distance + constant

        def stacked(mean: Tensor, cov: Tensor) -> GaussianBelief:
            return GaussianBelief(mean, _each_step(cov, steps).expand(-1, batch, -1, -1))

        beliefs = functools.cache(lambda: stacked(means, covs))
        record = Record(
            means.to(self.dtype),
            variance.expand_as(means),
            log_likelihood,
            torch.zeros_like(log_likelihood, dtype=torch.bool),
            self.kept(beliefs, lambda: stacked(expected, priors), log_likelihood),
        )
        return GaussianBelief(means[-1].clone(), covs[-1].expand(batch, -1, -1)), record

    def _suits_blocks(self, y: Tensor, *terms: Tensor) -> bool:
        plain = self.shared and not self.keep and not any(x.requires_grad for x in (y, *terms))
        batch, steps, channels = y.shape
        return plain and batch >= _ROWS and steps >= _ROWS and channels <= _CHANNELS

    def _in_blocks(self, mean: Tensor, y: Tensor, priors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        white = self._whiten(gaussian.identity(y.shape[-1], mean))
        bias = -self.bias.expand(len(white)) @ white
        system = kalman_blocks.System(self.matrix, self.offset, self.h, white, bias)
        matrices = kalman_blocks.maps(system, priors[:, 0])
        means, distance, last = kalman_blocks.apply(matrices, mean, y, self.dtype)
        return means.transpose(0, 1), distance.T, last

    def smooth(self, mean: Tensor, filtered: Callable[[], GaussianBelief]) -> Sequence[Tensor]:
        """The Rauch-Tung-Striebel recursions, as scans from the last step."""
        means, covs = filtered().mean.flip(0), self._distinct(filtered().covariance).flip(0)
        priors = kalman.predict_covariance(covs, self.matrix, self.noise)
        gains = covs @ self.matrix.T @ gaussian.generalised_inverse(priors)
        rest = (means - times(means @ self.matrix.T + self.offset, gains.mT))[1:]
        means = recurrences.linear(gains[min(1, len(gains) - 1) :].mT, torch.cat([means[:1], rest]))
        left = torch.cat([covs[:1], (covs - gains @ priors @ gains.mT)[1:]])
        _, covs = scans.prefix(_chain_covariances, (gains, left))
        found = GaussianBelief(means.flip(0), covs.flip(0).expand_as(filtered().covariance))
        return *found.summarise(None), *self.kept(lambda: found, lambda: found, mean[..., 0])


def _chain_covariances(earlier: scans.Element, later: scans.Element) -> scans.Element:
    return later[0] @ earlier[0], kalman.predict_covariance(earlier[1], *later)


def _affine(x: Tensor, matrix: Tensor, term: Tensor) -> Tensor:
    """x matrix + term, in one pass over `[T, B, ...]`."""
    term = term.flatten(0, 1) if term.ndim == 3 else term
    return torch.addmm(term, x.flatten(0, 1), matrix).unflatten(0, x.shape[:2])


def _each_step(settled: Tensor, steps: int) -> Tensor:
    """Repeat the last entry up to `steps`."""
    return torch.cat([settled, settled[-1:].expand(steps - len(settled), *settled.shape[1:])])
