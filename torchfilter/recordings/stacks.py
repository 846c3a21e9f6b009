"""Trials, as an array `[trials, T, n]` or a ragged list, joined end to end."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from torchfilter.ops.arrays import UnequalLengths, find_missing
from torchfilter.recordings import arrays

Stack: TypeAlias = np.ndarray | list[np.ndarray]
NO_TRIAL = -1


def read(name: str, values: object, dtype: type = np.float64) -> Stack:
    """An array, or a list of arrays if their shapes differ."""
    try:
        return arrays.numbers(name, values, dtype)
    except UnequalLengths as error:
        return [arrays.numbers(name, part, dtype) for part in error.parts]


def has_trials(values: Stack) -> bool:
    return isinstance(values, list) or values.ndim == 3


def join(name: str, trials: Stack, guide: Stack | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The table `[T, n]` and each trial's length. Time is the axis that varies or fits `guide`."""
    for k, trial in enumerate(trials):
        if trial.ndim not in (1, 2):
            raise ValueError(f"{name}[{k}] has shape {list(trial.shape)}; expected [T, units]")
    shapes = [trial.shape for trial in trials if trial.size]
    if not shapes:
        raise ValueError(f"{name} has only empty trials; expected some bins")
    tables = [shape for shape in shapes if len(shape) == 2] or [(0, 1), (1, 1)]
    axes = [axis for axis in (0, 1) if len({shape[1 - axis] for shape in tables}) == 1]
    if not axes:
        found = arrays.listing(dict.fromkeys(str(list(shape)) for shape in tables), 3)
        raise ValueError(f"the trials of {name} have shapes {found}; expected the same units")
    if len(axes) == 2 and guide is not None and np.iterable(guide) and len(guide):
        seen = guide[0].shape if has_trials(guide) else np.shape(guide)[-1:]
        axes = [axis for axis in axes if tables[0][axis] in seen] or axes
    width = tables[0][1 - axes[0]]
    for k, trial in enumerate(trials):
        if trial.ndim == 1 and width > 1 and len(trial) not in (0, width):
            raise ValueError(f"{name}[{k}] has shape {list(trial.shape)}; expected [T, {width}]")
    if isinstance(trials, np.ndarray) and trials.ndim == 3 and not axes[0]:
        return trials.reshape(-1, width), np.full(len(trials), trials.shape[1])
    parts = [(trial.T if axes[0] else trial).reshape(-1, width) for trial in trials]
    return np.ascontiguousarray(np.concatenate(parts)), np.array([len(part) for part in parts])


def follow(name: str, values: Stack, lengths: np.ndarray) -> np.ndarray:
    """`values` with a row for each bin, from trials, from a joined table, or from a row a trial."""
    total = int(lengths.sum())
    count = len(lengths)
    if isinstance(values, np.ndarray) and values.ndim < 3:
        if values.ndim == 2 and len(values) == count and (lengths == values.shape[1]).all():
            return values.reshape(-1, 1)
        if total not in values.shape and count in values.shape:
            return np.repeat(arrays.time_first(name, values, count), lengths, axis=0)
        return arrays.time_first(name, values, total, "counts")
    if len(values) != count:
        raise ValueError(f"{name} has {len(values)} trials; expected {count}, as counts has")
    used = [(k, values[k], int(lengths[k])) for k in np.flatnonzero(lengths)]
    turned = any(part.ndim == 2 and len(part) != length for _, part, length in used)
    parts = []
    for k, part, length in used:
        if length == 1 and part.ndim < 2:
            table = part[None]
        elif turned:
            table = part.T
        else:
            table = part
        if table.ndim and length not in table.shape:
            table = part  # The error gives the shape that the user knows.
        parts.append(arrays.time_first(f"{name}[{k}]", np.atleast_1d(table), length, "its trial"))
        if parts[-1].shape[1] != parts[0].shape[1]:
            found = f"{name}[{k}] has {parts[-1].shape[1]} axes"
            raise ValueError(f"{found}; expected {parts[0].shape[1]}, as in the other trials")
    return np.concatenate(parts)


def clock(times: Stack | None, lengths: np.ndarray, dt: float) -> np.ndarray:
    """The time of each bin. One trial's times serve for all, and by default each starts at 0."""
    if times is None:
        return dt * (places(lengths) + 0.5)
    if isinstance(times, np.ndarray) and times.size == lengths.max() == max(times.shape or [1]):
        return times.reshape(-1)[places(lengths)]
    return arrays.vector("times", follow("times", times, lengths))


def places(lengths: np.ndarray) -> np.ndarray:
    """Each bin's index within its trial."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


def ids(labels: object, bins: int, lengths: Sequence[int] | np.ndarray | None = None) -> np.ndarray:
    """Each bin's trial, as integers or text, from a label for each bin or for each trial."""
    if hasattr(labels, "__array__"):
        given = labels
    else:
        given = np.array(labels, object)
    found = np.asarray(given).reshape(-1)
    absent = find_missing(given).reshape(-1)
    if found.dtype == object and not absent.any():
        found = np.array(found.tolist())
    for k in np.flatnonzero(absent | ~np.isfinite(found) if found.dtype.kind == "f" else absent):
        raise ValueError(f"trials[{k}] is missing; expected the id of a trial")
    if found.dtype.kind in "biu" or (found.dtype.kind == "f" and not (found % 1).any()):
        found = found.astype(np.int64)
    else:
        found = found.astype(str)
    if lengths is None:
        if len(found) != bins:
            raise ValueError(f"trials has {len(found)} ids; expected {bins}, one for each bin")
        return found
    if len(found) == bins != len(lengths):
        return found
    if len(found) != len(lengths) or len(np.unique(found)) < len(found):
        raise ValueError(
            f"trials has {len(np.unique(found))} distinct ids among {len(found)}; expected "
            f"{len(lengths)}, one for each trial"
        )
    return np.repeat(found, lengths)


def of_rows(labels: np.ndarray) -> np.ndarray:
    """A file's trial ids, in which NaN marks the rows between trials."""
    if labels.dtype.kind == "f":
        known = np.nan_to_num(labels, nan=NO_TRIAL)
    else:
        known = labels
    return ids(known, labels.size)


def firsts(trials: np.ndarray | None, bins: int) -> np.ndarray:
    """Whether each bin is the first of its trial. Without trials, only the very first is."""
    first = np.arange(bins) == 0
    if trials is not None:
        first[1:] = trials[1:] != trials[:-1]
    return first
