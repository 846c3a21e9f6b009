"""A Gaussian mixture for the marks of one electrode, fitted with the behaviour in view.

Each source has a law of marks and a rate in each of a few situations. Two cells whose marks overlap
then still get a source each if they fire in different places, which the marks alone cannot show.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.decoding.methods.shared import prototypes
from torchfilter.ops import gaussian, logspace

MOST_SOURCES = 16
_FEWEST_SPIKES, _SAMPLE = 40, 20_000
_ROUNDS, _ROUNDS_AFTER_MERGING = 20, 8
# In nats. It is below the Bayesian criterion's, as a spare source costs less than a lost cell. On
# an inner split of `linear_track` with simulated marks, half this takes 4% off the error, and twice
# this adds 4%.
_PRICE = 1.5
# As so many spikes: the pull of a source's covariance to the common one, and that of each
# situation's shares to the overall ones. On that split, half or twice either of these, or of the
# next, changes the error by under 2%.
_COMMON, _OVERALL = 150.0, 3.0
_WIDE = 9.0  # The last source has this many times the covariance of all marks.


class Mixture(NamedTuple):
    weights: Tensor  # [J]
    means: Tensor  # [J, M]
    covs: Tensor  # [J, M, M]


def fit(marks: Tensor, situations: Tensor, seed: int) -> Mixture:
    """For float64 marks `[S, M]`, and the situation `[S]` in which each spike came, from 0.

    The last source is a wide one that hardly ever fires. It takes the marks that fit no other, so
    that an artefact says nothing. So does a mark that is mostly missing or never varies.
    """
    size = marks.shape[1]
    spread = (marks - marks.nanmean(0)).square().nanmean(0).sqrt()
    used = (marks.isnan().double().mean(0) < 0.5) & (spread > 0)
    whole = (~marks[:, used].isnan().any(1)).nonzero()[:, 0]
    whole = whole[:: 1 + len(whole) // _SAMPLE]
    eye = gaussian.identity(size, marks)
    if len(whole) < _FEWEST_SPIKES or not used.any():
        return Mixture(marks.new_ones(1), marks.new_zeros(1, size), eye[None])
    # Quartiles, since a few huge artefacts must not set the scale.
    low, middle, high = marks[whole][:, used].quantile(marks.new_tensor([0.25, 0.5, 0.75]), 0)
    scale = torch.where(high > low, high - low, spread[used])
    found = _fit_scaled((marks[whole][:, used] - middle) / scale, situations[whole], seed)
    lift = eye[:, used]
    covs = lift @ (found.covs * scale * scale[:, None]) @ lift.T + eye * ~used
    return Mixture(found.weights, (middle + found.means * scale) @ lift.T, covs)


def expected_shares(shares: Tensor, situations: Tensor, weights: Tensor) -> Tensor:
    """Each spike's chance of each source, `[S, J]`, from the other spikes of its situation alone.

    Without its own vote, a spike in a rare situation cannot confirm itself.
    """
    local = shares.new_zeros(int(situations.max()) + 1, shares.shape[1])
    votes = (local.index_add(0, situations, shares)[situations] - shares).relu()
    votes = votes + _OVERALL * weights
    return votes / votes.sum(1, keepdim=True)


class _Fit(NamedTuple):
    mixture: Mixture
    shares: Tensor  # [S, J]
    merit: float  # The log-likelihood, less a price for each free number.


def _fit_scaled(x: Tensor, situations: Tensor, seed: int) -> Mixture:
    """Start with too many sources, merge them one by one, and keep the best number."""
    usual = (x.abs() < 10).all(1)
    centres = prototypes.k_means(x.clamp(-10, 10), MOST_SOURCES, seed)
    nearest = torch.where(usual, torch.cdist(x, centres).argmin(1), len(centres))
    wide = _WIDE * (x[usual].T @ x[usual] / usual.sum() + 0.01 * gaussian.identity(x.shape[1], x))
    refine = functools.partial(_expect_and_maximise, x, situations, wide)
    best = last = refine(gaussian.identity(len(centres) + 1, x)[nearest], _ROUNDS)
    for _ in range(len(centres) - 1):
        last = refine(_merged(last), _ROUNDS_AFTER_MERGING)
        best = max(best, last, key=lambda found: found.merit)
    return refine(best.shares, _ROUNDS).mixture


def _expect_and_maximise(
    x: Tensor, situations: Tensor, wide: Tensor, shares: Tensor, rounds: int
) -> _Fit:
    size = x.shape[1]
    squares = (x[:, :, None] * x[:, None]).flatten(1)
    for _ in range(rounds):
        totals = shares.sum(0) + 0.5
        own = shares[:, :-1].T
        sizes = own.sum(1).clamp_min(1e-9)[:, None]
        means = own @ x / sizes
        scatter = (own @ squares).view(-1, size, size) - (sizes * means)[..., None] * means[:, None]
        common = scatter.sum(0) / sizes.sum() + 1e-4 * gaussian.identity(size, x)
        covs = (scatter + _COMMON * common) / (sizes[..., None] + _COMMON)
        found = Mixture(
            totals / totals.sum(), torch.cat([means, 0 * means[:1]]), torch.cat([covs, wide[None]])
        )
        precisions = torch.linalg.inv(found.covs)
        pull = (precisions @ found.means[..., None])[..., 0]
        constant = (pull * found.means).sum(1) + torch.logdet(found.covs)
        logits = x @ pull.T - (squares @ precisions.flatten(1).T + constant) / 2
        logits = logits + expected_shares(shares, situations, found.weights).log()
        shares = logspace.exp(logspace.normalise(logits)[0])
    # A covariance is free only as far as its source's spikes outweigh the common one.
    numbers = 1 + size + size * (size + 1) / 2 * sizes / (sizes + _COMMON)
    return _Fit(found, shares, float(logits.logsumexp(1).sum() - _PRICE * numbers.sum()))


def _merged(fit: _Fit) -> Tensor:
    """The shares, with the two sources as one that are nearest for their size."""
    weights, means, covs = (x[:-1] for x in fit.mixture)
    gaps = (means[:, None] - means)[..., None]
    distance = (gaps * torch.linalg.solve(covs[:, None] + covs, gaps)).sum((-2, -1))
    cost = distance * (1 / weights[:, None] + 1 / weights).rsqrt()
    kept, lost = divmod(int(cost.fill_diagonal_(torch.inf).argmin()), len(means))
    shares = fit.shares.clone()
    shares[:, kept] += shares[:, lost]
    return torch.cat([shares[:, :lost], shares[:, lost + 1 :]], dim=1)
