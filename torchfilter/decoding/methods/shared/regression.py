"""Ridge regression on each unit's recent past."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.decoding.fitting.folds import FOLDS, Folds

_PAST_SECONDS, _MOST_LAGS, _BASES = 1.0, 64, 7
_PENALTIES = (0.01, 0.2)
_MOST_BINS, _BLOCK = 5000, 1024


def lag_basis(dt: float) -> Tensor:
    """Bumps `[bases, lags]` over the last second, oldest bin first. Recent ones are narrower."""
    lags = min(max(round(_PAST_SECONDS / dt), 2), _MOST_LAGS)
    age = (torch.arange(lags) + 1.5).log().flip(0)
    peaks = torch.linspace(age[-1].item(), age[0].item(), min(_BASES, lags) + 1)
    bumps = (1 - (age - peaks[:-1, None]).abs() / (peaks[1] - peaks[0])).clamp_min(0)
    return bumps / bumps.norm(dim=1, keepdim=True).clamp_min(1e-6)


def design(x: Tensor, bins: Tensor, basis: Tensor) -> Tensor:
    """The rows `[n, bases × U + 1]` for `bins` of x `[T, U]`. Before the start, x counts as 0."""
    past = bins[:, None] + torch.arange(1 - basis.shape[1], 1, device=bins.device)
    recent = torch.nn.functional.embedding(past.clamp_min(0), x)
    rows = ((basis * (past >= 0)[:, None]) @ recent).flatten(1)
    return torch.nn.functional.pad(rows, (0, 1), value=1.0)


class Ridge(NamedTuple):
    weights: Tensor  # [FOLDS, bases × U + 1, V], each without a fold
    error: Tensor  # [V, V], the covariance of their errors on those folds


def fit(folds: Folds, x: Tensor, targets: Tensor, basis: Tensor) -> Ridge:
    """The penalty is the one with the least error on the folds that were left out."""
    size, outputs = len(basis) * x.shape[1] + 1, targets.shape[1]
    grams, crosses = x.new_zeros(FOLDS, size, size), x.new_zeros(FOLDS, size, outputs)
    squares, count = x.new_zeros(outputs, outputs, dtype=torch.float64), 0
    for fold in range(FOLDS):
        span = folds.span(fold)
        bins = targets[span].isfinite().all(1).nonzero()[:, 0] + span.start
        for block in bins[:: 1 + len(bins) // _MOST_BINS].split(_BLOCK):
            rows, wanted = design(x, block, basis), targets[block]
            grams[fold].addmm_(rows.T, rows)
            crosses[fold].addmm_(rows.T, wanted)
            squares, count = squares + wanted.T @ wanted, count + len(block)
    whole, target = grams.sum(0, dtype=torch.float64), crosses.sum(0, dtype=torch.float64)
    results = []
    for penalty in _PENALTIES:
        weights, errors = [], squares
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
