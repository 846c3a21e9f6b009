"""What a reader is asked for, and what it hands on to be binned."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from torchfilter.ops.arrays import find_missing
from torchfilter.recordings import arrays


class Request(NamedTuple):
    """Which parts of a file are wanted, and their names where the user gave any."""

    wants_spikes: bool = True
    wants_behaviour: bool = True
    spikes: str | None = None
    state: tuple[str, ...] = ()
    times: str | None = None


class SpikeTimes(NamedTuple):
    times: np.ndarray
    columns: np.ndarray  # Each spike's unit, as an index into `units`.
    units: tuple[str, ...]
    # The intervals `[n, 2]` in which each unit was recorded, if they are known.
    observed: Sequence[np.ndarray] | None = None


class Counts(NamedTuple):
    """Spikes that are binned already. Time may be either axis."""

    counts: np.ndarray
    times: np.ndarray | None = None
    dt: float | None = None
    units: tuple[str, ...] | None = None


class Behaviour(NamedTuple):
    """Samples at `times`, or else one for each bin of the counts. Time may be either axis."""

    values: np.ndarray
    times: np.ndarray | None = None


class Source(NamedTuple):
    spikes: SpikeTimes | Counts | None = None
    behaviour: Behaviour | None = None
    # Intervals `[n, 2]` that the file names; "" stands for all of its epochs.
    epochs: dict[str, np.ndarray] | None = None
    invalid: np.ndarray | None = None


def labelled_spikes(
    times: ArrayLike, labels: ArrayLike, units: Iterable[Any] | None = None
) -> SpikeTimes:
    """From a time and a unit for each spike. `units` lists them all, silent ones too."""
    when, who = arrays.vector("spike_times", times), np.asarray(labels).reshape(-1)
    if len(when) != len(who):
        found = f"there are {len(when)} spike times and {len(who)} spike units"
        raise ValueError(f"{found}; expected one unit for each spike")
    if (unlabelled := find_missing(labels).reshape(-1)).any():
        for k in np.flatnonzero(unlabelled & ~np.isnan(when)):
            raise ValueError(f"spike_units[{k}] is masked or missing; expected the id of a unit")
        when, who = when[~unlabelled], who[~unlabelled]
    if who.dtype.kind == "f":
        arrays.forbid("spike_units", who, ~np.isfinite(who), "the id of a unit")
    distinct, index = np.unique(
        who.astype(str) if who.dtype == object else who, return_inverse=True
    )
    names = [arrays.unit_id(label) for label in distinct.tolist()]
    ids = tuple(sorted({*names}, key=_natural)) if units is None else arrays.unit_ids(units)
    column = {name: k for k, name in enumerate(ids)}
    if unknown := [name for name in names if name not in column]:
        raise ValueError(f"a spike has unit {unknown[0]!r}; expected one of {arrays.listing(ids)}")
    return SpikeTimes(when, np.array([column[name] for name in names], np.intp)[index], ids)


def spike_trains(trains: Iterable[ArrayLike], units: Iterable[Any] | None = None) -> SpikeTimes:
    """From the spike times of each unit."""
    each = [arrays.vector(f"spike_times[{k}]", train) for k, train in enumerate(trains)]
    ids = arrays.unit_ids(range(len(each)) if units is None else units)
    if len(ids) != len(each):
        raise ValueError(f"there are {len(ids)} unit ids; expected {len(each)}, one for each unit")
    columns = np.repeat(np.arange(len(each)), [len(train) for train in each])
    return SpikeTimes(np.concatenate([np.zeros(0), *each]), columns, ids)


def _natural(name: str) -> list[Any]:
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", name))]
