"""The marks of unsorted spikes: a row for each spike, in order of bin and then of electrode.

The counts therefore say which bin and electrode each row belongs to. A missing count has no rows.
"""

import numpy as np

from torchfilter.recordings import arrays, stacks


def read(given: object, spikes: int, counted: str) -> np.ndarray:
    """`[spikes, M]` in float32. Features for each channel, `[spikes, C, F]`, become one row."""
    table = arrays.numbers("marks", given, np.float32)
    if table.ndim == 3 and len(table) == spikes:
        table = table.reshape(spikes, table.shape[1] * table.shape[2])
    table = arrays.time_first("marks", table, spikes, counted)
    arrays.forbid("marks", table, np.isinf(table), "a finite number, or NaN for a missing one")
    return table


def edges(counts: np.ndarray) -> np.ndarray:
    """The first row of each bin, and then the number of rows, `[T + 1]`."""
    return np.r_[0, np.cumsum(np.nansum(counts, 1, dtype=np.float64))].astype(np.intp)


def owners(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bin and the electrode of each row."""
    bins, electrodes = np.nonzero(counts > 0)
    repeats = counts[bins, electrodes].astype(np.intp)
    return bins.repeat(repeats), electrodes.repeat(repeats)


def of_bins(marks: np.ndarray, first: np.ndarray, bins: slice | np.ndarray) -> np.ndarray:
    """The rows of some bins, given the `edges`."""
    starts = first[:-1][bins]
    stops = first[1:][bins]
    return marks[starts.repeat(stops - starts) + stacks.places(stops - starts)]


def arrange(
    marks: np.ndarray, bins: np.ndarray, columns: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Spikes in the order that `counts` implies, less those in bin -1 or with a missing count."""
    kept = np.flatnonzero((bins >= 0) & ~np.isnan(counts[bins, columns]))
    return marks[kept[np.lexsort((columns[kept], bins[kept]))]]
