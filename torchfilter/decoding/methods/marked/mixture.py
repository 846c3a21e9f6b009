"""A Gaussian mixture for the marks of one electrode, fitted with the behaviour in view.

Each source has a law of marks and a rate in each of a few situations. Two cells whose marks overlap
then still get a source each if they fire in different places, which the marks alone cannot show.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.decoding.methods.shared import prototypes
from torchfilter.ops import gaussian, logspace

MOST_SOURCES = 16
_SPIKES_EACH, _SAMPLE, _ROUNDS = 60, 20_000, 40
# As so many spikes: the pull of a source's covariance to the common one, and that of each
# situation's shares to the overall ones.
_COMMON, _OVERALL = 10.0, 3.0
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
    if len(whole) < 2 * _SPIKES_EACH or not used.any():
        return Mixture(marks.new_ones(1), marks.new_zeros(1, size), eye[None])
    # Quartiles, since a few huge artefacts must not set the scale.
    low, middle, high = marks[whole][:, used].quantile(marks.new_tensor([0.25, 0.5, 0.75]), 0)
    scale = torch.where(high > low, high - low, spread[used])
    found = _fit_scaled((marks[whole][:, used] - middle) / scale, situations[whole], seed)
    lift = eye[:, used]
    covs = lift @ (found.covs * scale * scale[:, None]) @ lift.T + eye * ~used
    return Mixture(found.weights, (middle + found.means * scale) @ lift.T, covs)


def _fit_scaled(x: Tensor, situations: Tensor, seed: int) -> Mixture:
    eye, usual = gaussian.identity(x.shape[1], x), (x.abs() < 10).all(1)
    centres = prototypes.k_means(x.clamp(-10, 10), min(MOST_SOURCES, len(x) // _SPIKES_EACH), seed)
    shares = gaussian.identity(len(centres) + 1, x)[
        torch.where(usual, torch.cdist(x, centres).argmin(1), len(centres))
    ]
    squares = (x[:, :, None] * x[:, None]).flatten(1)
    wide = _WIDE * (squares[usual].mean(0).view_as(eye) + 0.01 * eye)
    for _ in range(_ROUNDS):
        totals, own = shares.sum(0) + 0.5, shares[:, :-1].T
        sizes = own.sum(1).clamp_min(1e-9)[:, None]
        means = own @ x / sizes
        scatter = (own @ squares).view(-1, *eye.shape) - (sizes * means)[..., None] * means[:, None]
        common = scatter.sum(0) / sizes.sum() + 1e-4 * eye
        covs = (scatter + _COMMON * common) / (sizes[..., None] + _COMMON)
        found = Mixture(
            totals / totals.sum(), torch.cat([means, 0 * means[:1]]), torch.cat([covs, wide[None]])
        )
        local = x.new_zeros(int(situations.max()) + 1, len(totals)).index_add(0, situations, shares)
        # Without its own vote, a spike in a rare situation cannot confirm itself.
        prior = (local[situations] - shares).relu() + _OVERALL * found.weights
        precisions = torch.linalg.inv(found.covs)
        pull = (precisions @ found.means[..., None])[..., 0]
        constant = (pull * found.means).sum(1) + torch.logdet(found.covs)
        logits = x @ pull.T - (squares @ precisions.flatten(1).T + constant) / 2
        shares = logspace.exp(logspace.normalise(logits + prior.log())[0])
    return found
