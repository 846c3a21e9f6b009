"""Ridge regression on each unit's recent past."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.decoding.fitting import progress
from torchfilter.decoding.fitting.folds import FOLDS, Folds

# How far back the regression looks, and in how many smooth bases. On an inner split of `m1_reach`,
# half or twice either changes the error by at most 1.3%.
_PAST_SECONDS, _BASES = 1.0, 7
# The ridge penalties among which each fit chooses. On that split, half these add 3% to the
# closed-form error, and twice these take 2.5% off.
_PENALTIES = (0.01, 0.2)
# To bound the cost.
_MOST_LAGS = 64
_MOST_BINS, _MOST_UNITS, _BLOCK = 5000, 320, 1024
_SMOOTHING = 0.2  # In seconds, for the principal components.


def lag_basis(dt: float) -> Tensor:
    """Bumps `[bases, lags]` over the last second, oldest bin first. Recent ones are narrower."""
    lags = min(max(round(_PAST_SECONDS / dt), 2), _MOST_LAGS)
    age = (torch.arange(lags) + 1.5).log().flip(0)
    peaks = torch.linspace(age[-1].item(), age[0].item(), min(_BASES, lags) + 1)
    bumps = (1 - (age - peaks[:-1, None]).abs() / (peaks[1] - peaks[0])).clamp_min(0)
    return bumps / bumps.norm(dim=1, keepdim=True).clamp_min(1e-6)


def design(x: Tensor, bins: Tensor, basis: Tensor, first: Tensor) -> Tensor:
    """The rows `[n, bases × U + 1]` for `bins` of x `[T, U]`, which is 0 before `first` `[T]`."""
    past = bins[:, None] + torch.arange(1 - basis.shape[1], 1, device=bins.device)
    recent = torch.nn.functional.embedding(past.clamp_min(0), x)
    rows = ((basis * (past >= first[bins, None])[:, None]) @ recent).flatten(1)
    return torch.nn.functional.pad(rows, (0, 1), value=1.0)


class Ridge(NamedTuple):
    weights: Tensor  # [FOLDS, bases × U + 1, V], each without a fold
    error: Tensor  # [V, V], the covariance of their errors on those folds


def fit(folds: Folds, x: Tensor, targets: Tensor, basis: Tensor) -> Ridge:
    """The penalty is the one with the least error on the folds that were left out.

    Time grows with the cube of the units, so very many are first reduced to principal components.
    """
    if x.shape[1] > _MOST_UNITS:
        components = _components(x, folds.steps(_SMOOTHING))
        reduced, error = fit(folds, x @ components, targets, basis)
        slopes = components @ reduced[:, :-1].unflatten(1, (len(basis), -1))
        return Ridge(torch.cat([slopes.flatten(1, 2), reduced[:, -1:]], dim=1), error)
    size = len(basis) * x.shape[1] + 1
    outputs = targets.shape[1]
    grams = x.new_zeros(FOLDS, size, size)
    crosses = x.new_zeros(FOLDS, size, outputs)
    squares = x.new_zeros(outputs, outputs, dtype=torch.float64)
    count = 0
    for fold in progress.steps("regression", range(FOLDS)):
        span = folds.span(fold)
        bins = targets[span].isfinite().all(1).nonzero()[:, 0] + span.start
        for block in bins[:: 1 + len(bins) // _MOST_BINS].split(_BLOCK):
            rows = design(x, block, basis, folds.first)
            wanted = targets[block]
            grams[fold].addmm_(rows.T, rows)
            crosses[fold].addmm_(rows.T, wanted)
            squares = squares + wanted.T @ wanted
            count = count + len(block)
    whole = grams.sum(0, dtype=torch.float64)
    target = crosses.sum(0, dtype=torch.float64)
    results = []
    for penalty in _PENALTIES:
        weights = []
        errors = squares
        for gram, cross in zip(grams, crosses, strict=True):
            system = whole - gram
            system.diagonal()[:-1] += penalty * count
            system[-1, -1] += 1e-6
            w = torch.cholesky_solve(target - cross, torch.linalg.cholesky(system))
            fitted = w.T @ cross.double()
            errors = errors - fitted - fitted.T + w.T @ gram.double() @ w
            weights.append(w)
        results.append(Ridge(torch.stack(weights).to(x), (errors / count).to(x)))
    return min(results, key=lambda result: result.error.trace().item())


def _components(x: Tensor, window: int) -> Tensor:
    """The directions `[U, _MOST_UNITS]` in which sums over a `window` of bins vary most."""
    window = min(window, len(x))
    sums = x.unfold(0, window, window).sum(-1)
    return torch.linalg.eigh((sums.T @ sums).double())[1][:, -_MOST_UNITS:].to(x)
