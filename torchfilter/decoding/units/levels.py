"""Following each unit's level, which is its mean rate or a feature's spread, to another day."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

# The least wander of a level, and the most change in it that a gain makes up for, as logs.
_LEAST_WANDER, MOST_CHANGE = 0.15, 2.0
# That most, where the whole population has changed. On the wrist's later day in docs/scores.md, a
# channel with an eighth of its former rate still adds 0.7% to the variance that is explained.
_MOST_CHANGE_WITH_ALL = 3.0
_SURE = 3.5  # A level is taken to have changed if it is so many times its wander away.
# The population has changed if its levels scatter so many times as widely as they wandered. For the
# recordings of docs/scores.md that ratio is at most 1.2 within a day, and 3 after 16 days.
_CHANGED_SCATTER = 2.0
# A level that wanders by more than this depends on what the animal does, as a place cell's does.
# Scaling the one such cell that is "sure" on the test part of `linear_track` adds 2% to the error.
_STEADY = 0.35
MEDIAN_SIZE = 0.67  # Of a standard normal variable.


class Levels(NamedTuple):
    gains: np.ndarray  # The factors that bring the units back to their former levels.
    beyond_mending: np.ndarray  # Whether a unit has gone dead or wild.
    population_changed: bool


def wander(level: Tensor, variance: Tensor, bins: int, continuous: bool) -> Tensor:
    """How far an unchanged log-`level` may be off in so many `bins`, from its `variance` before."""
    chance = 0 if continuous else 4 / (level.exp() * bins + 1)  # It may rest on few spikes.
    return (variance.clamp_min(_LEAST_WANDER**2) + chance).sqrt()


def follow(change: Tensor, usual: Tensor, continuous: bool) -> Levels:
    """For each unit's `change` of log-level, NaN if it has none, and its `usual` wander.

    In an unchanged population, only a sure change in a steady unit is followed. Otherwise each is,
    as far as empirical Bayes believes it: by τ² / (τ² + usual²), where τ is the changes' spread.
    """
    size = (change / usual).abs()
    scatter = size.nanmedian() / MEDIAN_SIZE
    population_changed = bool(scatter > _CHANGED_SCATTER)
    if population_changed:
        spread = change.abs().nanmedian() / MEDIAN_SIZE
        sure = size > _SURE
        believed = torch.where(sure, 1.0, spread**2 / (spread**2 + usual**2))
    else:
        sure = size > _SURE * (1 if continuous else scatter.clamp_min(1))
        believed = (sure & (usual < _STEADY)).to(change)
    common = change.nanmedian()
    most = _MOST_CHANGE_WITH_ALL if population_changed else MOST_CHANGE
    is_far = (change.abs() > most) & ((change - common).abs() > most)
    gains = (-believed * change).nan_to_num().exp()
    return Levels(gains.numpy(), (sure & is_far).numpy(), population_changed)
