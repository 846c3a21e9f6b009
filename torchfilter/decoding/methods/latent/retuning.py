"""The loadings of changed and new units, by regression on the states that the others imply.

A unit is hidden from the smoother that finds its regressors. Otherwise the state would hold some of
that unit's own noise, and its loadings would come out too large.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchfilter.decoding.fitting import progress
from torchfilter.decoding.units.retuning import Later
from torchfilter.latent.layer import LatentDynamics

_GROUPS, _NEWTON_STEPS = 4, 5
# The prior's variance around a changed unit's former loadings, as a share of their variance across
# the population. A new unit has all of that variance, around 0. On the first 5 minutes of the
# wrist's later day in docs/scores.md, 25 times this share explains 0.6% less of the variance.
_CHANGE = 0.002
_BLOCK = 1024  # Bins at a time, to bound the memory.


def retune(layer: LatentDynamics, later: Later, smooth: Callable[[Tensor], Tensor]) -> None:
    """Change the `layer` in place. `smooth` gives the states `[B, T, D]` for a batch of pieces."""
    loadings = layer.loadings
    y = torch.cat(later.batches).flatten(0, 1)
    mean = y.nanmean(0).nan_to_num()
    if not layer.continuous:
        loadings.scale.copy_(torch.where(later.new, 0.3 / (mean + 0.2).sqrt(), loadings.scale))
        mean = (mean + 0.5 / len(y)).log()
    loadings.rows[later.new] = 0
    loadings.bias[later.new] = mean[later.new]
    variance = loadings.rows[~later.new].square().mean(0) * loadings.scale[:, None].square()
    variance = variance * torch.where(later.new, 1.0, _CHANGE)[:, None]
    precision = torch.cat([1 / variance.clamp_min(1e-12), torch.ones_like(mean)[:, None]], dim=1)
    former = torch.cat([loadings.weight, loadings.bias[:, None]], dim=1)

    changed = later.changed.nonzero()[:, 0]
    groups = [changed[k::_GROUPS] for k in range(min(_GROUPS, len(changed)))]
    for units in progress.steps("learning the loadings", groups):
        paths = [smooth(batch.index_fill(-1, units, math.nan)) for batch in later.batches]
        states = torch.nn.functional.pad(torch.cat(paths).flatten(0, 1), (0, 1), value=1.0)
        fitted = _regress(layer, states, y[:, units], former[units], precision[units])
        loadings.rows[units] = fitted[:, :-1] / loadings.scale[units, None]
        loadings.bias[units] = fitted[:, -1]
        if layer.errors is not None:
            error = (y[:, units] - states @ fitted.T).square().nanmean(0).nan_to_num(1.0)
            layer.errors.log_scale[units] = error.clamp_min(1e-4).log() / 2


def _regress(
    layer: LatentDynamics, states: Tensor, y: Tensor, former: Tensor, precision: Tensor
) -> Tensor:
    """The mode `[n, D + 1]` of a Poisson or linear regression under a Gaussian prior, by Newton."""
    weights = former
    for _ in range(_NEWTON_STEPS):
        gradient = precision * (former - weights)
        curvature = torch.diag_embed(precision)
        for x, values in zip(states.split(_BLOCK), y.split(_BLOCK), strict=True):
            seen = ~values.isnan()
            expected = layer.rates(x @ weights.T)
            slope = seen.to(x) if layer.continuous else expected * seen
            gradient = gradient + (values - expected).nan_to_num().T @ x
            curvature = curvature + (slope.T[..., None] * x).mT @ x
        step = torch.linalg.solve(curvature.double(), gradient.double()).to(weights)
        if not layer.continuous:  # No log-rate moves by more than 2 at once.
            step = step / ((states @ step.T).abs().amax(0) / 2).clamp_min(1)[:, None]
        weights = weights + step
    return weights
