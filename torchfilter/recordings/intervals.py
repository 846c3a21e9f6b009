"""Epochs and trials, as pairs of start and stop."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from torchfilter.recordings import arrays, names, stacks

Epochs: TypeAlias = ArrayLike | str | Sequence[str] | None
# A time on an edge belongs to the later bin, however it was rounded. This is a share of a bin.
ROUNDING = 1e-7
SLIVER = 1e-2  # A bin may lack this share of its time, and still count as whole.


class Intervals(NamedTuple):
    bounds: np.ndarray  # [n, 2], in seconds.
    ids: np.ndarray | None = None


def epochs(wanted: Epochs, named: Mapping[str, Intervals]) -> np.ndarray | None:
    """The chosen epochs `[n, 2]`. The file's own, which are named "", apply by default."""
    if wanted is None:
        return checked("epochs", named[""].bounds) if "" in named else None
    labels = list(wanted) if np.iterable(wanted) and not isinstance(wanted, str) else [wanted]
    if labels and all(isinstance(label, str) for label in labels):
        wanted = np.concatenate([_named(str(label), named, "--epochs").bounds for label in labels])
    return checked("epochs", wanted)


def trials(wanted: ArrayLike | str | bool, named: Mapping[str, Intervals]) -> Intervals:
    """The chosen trials with their ids. True stands for the file's table of trials."""
    table = names.find(named, names.TRIAL_TABLES) if wanted is True else None
    if table:
        wanted = table
    if wanted is True:
        holds = arrays.listing(name for name in named if name)
        raise ValueError(
            f"it has no table of trials (its intervals are: {holds}); give --trials a name, or "
            "pairs of start and stop"
        )
    if not isinstance(wanted, str):
        bounds = checked("trials", getattr(wanted, "values", wanted))
        return Intervals(bounds, np.arange(len(bounds)))
    bounds, ids = _named(wanted, named, "--trials")
    if ids is None:
        ids = np.arange(len(bounds))
    # A trial that was broken off may have no stop, or one that equals its start.
    whole = np.isfinite(bounds).all(1) & (bounds[:, 0] != bounds[:, 1])
    if not whole.all():
        arrays.notify(f"trials {arrays.listing(map(str, ids[~whole]))} have no span; left out")
    return Intervals(checked("trials", bounds[whole]), ids[whole])


def checked(name: str, given: object) -> np.ndarray:
    bounds = arrays.numbers(name, given)
    if not bounds.size or bounds.size % 2 or (bounds.ndim > 1 and bounds.shape[-1] != 2):
        raise ValueError(f"{name} has shape {list(bounds.shape)}; expected pairs of start and stop")
    bounds = bounds.reshape(-1, 2)
    for start, stop in bounds[~(bounds[:, 0] < bounds[:, 1])]:
        one = "an epoch" if name == "epochs" else "a trial"
        raise ValueError(f"{one} runs from {start:g} to {stop:g}; expected its start first")
    return bounds


def inside(times: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    starts, stops = np.sort(bounds.reshape(-1, 2), axis=0).T
    return np.searchsorted(starts, times, "right") > np.searchsorted(stops, times, "right")


def covered(centres: np.ndarray, dt: float, bounds: np.ndarray) -> np.ndarray:
    """The share of each bin that lies within the intervals, which may touch or overlap."""
    if not len(centres) or not np.size(bounds):
        return np.zeros(len(centres))
    pairs = np.reshape(bounds, (-1, 2)).clip(centres.min() - dt, centres.max() + dt)
    starts, stops = np.sort(pairs[~np.isnan(pairs).any(1)], axis=0).T
    starts = np.maximum(starts, np.r_[-np.inf, stops[:-1]])
    totals = np.cumsum(stops - starts)
    edges = np.c_[starts, stops].ravel()
    seconds = np.c_[totals - (stops - starts), totals].ravel()
    if not len(edges):
        return np.zeros(len(centres))
    before, after = (np.interp(centres + half, edges, seconds) for half in (-dt / 2, dt / 2))
    return (after - before) / dt


def spans(times: np.ndarray, labels: np.ndarray) -> Intervals:
    """The first and the last time of each label."""
    ids, index = np.unique(labels, return_inverse=True)
    bounds = np.full((2, len(ids)), np.nan)
    np.fmin.at(bounds[0], index, times)
    np.fmax.at(bounds[1], index, times)
    known = ~np.isnan(bounds[0]) & (ids != stacks.NO_TRIAL)
    return Intervals(bounds.T[known], ids[known])


def have_own_clocks(times: np.ndarray, labels: np.ndarray) -> bool:
    """Whether most trials overlap the next by over half, as when each starts at 0."""
    bounds = spans(times, labels).bounds
    starts, stops = bounds[np.argsort(bounds[:, 0])].T
    return len(starts) > 1 and bool(np.mean(2 * starts[1:] < (starts + stops)[:-1]) > 0.5)


def _named(wanted: str, named: Mapping[str, Intervals], flag: str) -> Intervals:
    return named[names.chosen([name for name in named if name], wanted, flag)]
