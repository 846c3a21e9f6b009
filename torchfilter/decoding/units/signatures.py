"""Recognising units in a later recording, with no behaviour, by the company that they keep.

A unit's signature is its correlation with each of the others, and the level of its activity. Both
are judged against how far they wandered within the training recording.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from torchfilter.decoding.units import levels

MOST_REFERENCES = 256
_WINDOW, _PARTS, _ROUNDS = 0.25, 4, 6  # The window is in seconds.
# Costs are logs of ratios to the usual wander. A unit is lost if every match costs more than
# _LOST, and its own column is cheaper by _LOYALTY.
_LOST, _LOYALTY = 1.2, 1.0
# A unit moves only to a column with so many spikes, whose signature is within so many times its own
# wander. In the recordings of docs/scores.md with units swapped, true moves are within 2.4. False
# ones are to columns of up to 52 spikes, or, on an array 16 days later, from 4.5 away.
FEWEST_SPIKES, _MOST_MISFIT = 60, 3.0
# The correlations of the two recordings must themselves correlate by this much.
_LIKENESS = 0.35
# Sparse units have too few spikes for that. They are in place if their correlations are so many
# standard deviations more alike than in so many shuffles of the columns.
_SIGNIFICANT, _SHUFFLES = 6.0, 30
_ABSENT = -70.0  # The level of a unit that has no data.


class Match(NamedTuple):
    columns: np.ndarray  # For each unit, or -1 if it is lost.
    gains: np.ndarray  # The factors that bring them back to their levels.


class _Windows(NamedTuple):
    standardised: Tensor  # [n, U], each column of length 1.
    levels: Tensor  # The log of each unit's mean, or of each feature's spread.

    @classmethod
    def of(cls, values: Tensor, dt: float, continuous: bool) -> "_Windows":
        window = max(1, min(round(_WINDOW / dt), len(values) // 2))
        blocks = values[: len(values) // window * window].split(1024 * window)
        x = torch.cat([x.unflatten(0, (-1, window)).nanmean(1) for x in blocks]).cpu().double()
        spread = (x - x.nanmean(0)).square().nanmean(0).sqrt()
        if continuous:
            level = spread + 1e-30
        else:
            level = x.nanmean(0) + 1 / len(values)
        if not continuous:
            x = x.sqrt()
        x = (x - x.nanmean(0)).nan_to_num()
        return cls(x / x.norm(dim=0).clamp_min(1e-30), level.log().nan_to_num(_ABSENT))

    def correlations(self, references: Tensor) -> Tensor:
        """`[U, references]`, with 0 for a unit and itself."""
        found = self.standardised.T @ self.standardised[:, references]
        found[references, torch.arange(len(references))] = 0
        return found


def _references(units: int) -> Tensor:
    return torch.linspace(0, units - 1, min(units, MOST_REFERENCES)).round().long()


def measure(values: Tensor, dt: float, continuous: bool) -> Tensor:
    """For `values` `[T, U]`, a row a unit: correlations, level, and the wander of each of those."""
    references = _references(values.shape[1])
    whole = _Windows.of(values, dt, continuous)
    usual = whole.correlations(references)
    parts = []
    for part in values.chunk(_PARTS):
        windows = _Windows.of(part, dt, continuous)
        moved = (windows.correlations(references) - usual).square().mean(1)
        wanders = torch.stack([moved, (windows.levels - whole.levels).square()], dim=1)
        parts.append(wanders.masked_fill((windows.levels == _ABSENT)[:, None], torch.nan))
    wander = torch.stack(parts).nanmean(0).nan_to_num()
    return torch.cat([usual, whole.levels[:, None], wander], dim=1)


def measured(signatures: Tensor) -> np.ndarray:
    """Whether each unit had any data to take its signature from."""
    return (signatures[:, -3] != _ABSENT).numpy()


def level_changes(
    signatures: Tensor, values: Tensor, columns: np.ndarray, dt: float, continuous: bool
) -> tuple[Tensor, Tensor]:
    """The change of each unit's log-level in its column, NaN if it has none; and its wander."""
    level, _, variance = signatures[:, -3:].T
    later = _Windows.of(values, dt, continuous).levels[columns]
    unknown = torch.from_numpy(columns < 0) | (later == _ABSENT) | (level == _ABSENT)
    change = (later - level).masked_fill(unknown, torch.nan)
    return change, levels.wander(level, variance, len(values), continuous)


def are_in_place(
    signatures: Tensor, values: Tensor, columns: np.ndarray, dt: float, continuous: bool
) -> bool:
    """A permutation test of whether the units, taken together, are those in their `columns`."""
    references = _references(len(signatures))
    present = torch.from_numpy(columns[references] >= 0)
    places = torch.from_numpy(columns)[references[present]]
    before = signatures[references[present], :-3][:, present]
    after = _Windows.of(values, dt, continuous).correlations(places)[places]
    generator = torch.Generator().manual_seed(0)
    orders = [torch.randperm(len(places), generator=generator) for _ in range(_SHUFFLES)]
    chance = torch.stack([(before * after[order][:, order]).sum() for order in orders])
    return bool((before * after).sum() > chance.mean() + _SIGNIFICANT * chance.std())


def match(
    signatures: Tensor, values: Tensor, columns: np.ndarray, dt: float, continuous: bool
) -> Match | None:
    """Find the units among `values` `[T, J]`, where `columns` says that they should be.

    Returns None if the population as a whole is not recognised.
    """
    old = signatures[:, :-3]
    level, wander, level_wander = signatures[:, -3:].T
    later = _Windows.of(values, dt, continuous)
    units = np.arange(len(old))
    references = _references(len(old)).numpy()
    found = columns
    fewest = measured(signatures).sum() / 2
    own_wander = levels.wander(level, level_wander, len(values), continuous)[:, None]
    change = later.levels - level[:, None]
    sound = columns >= 0
    active = (later.levels.exp() * len(values) > FEWEST_SPIKES) | continuous
    for turn in range(_ROUNDS):
        known = units[found >= 0]
        trusted = sound[references]
        if len(known) < fewest or not trusted.any():
            return None
        before = old[:, trusted]
        after = later.correlations(torch.from_numpy(found[references][trusted]))
        misfit = torch.cdist(before, after).square() / (wander[:, None] + 0.2 * wander.median())
        supported = (misfit < _MOST_MISFIT * before.shape[1]) & active
        supported &= misfit < misfit.median(1, keepdim=True).values / 2  # Not just any would do.
        supported[units[columns >= 0], columns[columns >= 0]] = True
        misfit = (misfit + 1e-12) / (misfit[known, found[known]].median() + 1e-12)
        scatter = (change / own_wander)[known, found[known]].abs().median() / levels.MEDIAN_SIZE
        shifted = (
            (change - change[known, found[known]].median()) / own_wander / scatter.clamp_min(1)
        )
        costs = (misfit.log() + (shifted.square() / 4).log1p() / 2).nan_to_num()
        costs[(change.abs() > levels.MOST_CHANGE) & (shifted.abs() > 4)] = 2 * _LOST
        costs[units[columns >= 0], columns[columns >= 0]] -= _LOYALTY
        if turn >= _ROUNDS // 2:  # Before that, units in the wrong column spoil every misfit.
            costs[~supported] = 2 * _LOST
        spare = np.full((len(units), len(units)), _LOST)
        _, chosen = linear_sum_assignment(np.hstack([costs.numpy(), spare]))
        found = np.where(chosen < values.shape[1], chosen, -1)
        # A unit in the wrong column spoils the others' signatures, so at first few are trusted.
        fits = np.where(found < 0, np.inf, misfit.numpy()[units, found])
        last_trusted = 2 * len(fits) // 3 if turn < _ROUNDS // 2 else -1
        sound = (found >= 0) & (fits <= np.sort(fits)[last_trusted])
    known = units[found >= 0]
    likeness = torch.cosine_similarity(before[known].flatten(), after[found[known]].flatten(), 0)
    if len(known) < fewest or not likeness > _LIKENESS:
        return None
    changes = level_changes(signatures, values, found, dt, continuous)
    return Match(found, np.where(found < 0, 0.0, levels.follow(*changes, continuous).gains))
