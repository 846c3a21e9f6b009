"""Neurodata Without Borders files, through pynwb."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from torchfilter.recordings import arrays, names, sources
from torchfilter.recordings.sources import Behaviour, Request, Source, SpikeTimes


def read(path: Path, request: Request) -> Source:
    try:
        import pynwb
    except ImportError:
        raise ValueError("reading NWB files needs pynwb: pip install pynwb") from None
    try:
        with pynwb.NWBHDF5IO(str(path), "r") as io:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # They are about the schema, not the data.
                file = io.read()
            invalid = None if file.invalid_times is None else _intervals(file.invalid_times)
            spikes = _spikes(file, request) if request.wants_spikes else None
            behaviour = _behaviour(file, request) if request.wants_behaviour else None
            return Source(spikes, behaviour, _epochs(file), invalid)
    except ValueError:
        raise
    except Exception as error:  # h5py and hdmf have many types for a damaged file.
        reason = str(error).strip()[-160:]
        raise ValueError(f"it is truncated, damaged or not an NWB file ({reason})") from None


def _objects(file: Any, kind: type) -> dict[str, Any]:
    """The objects of a type, by paths such as behavior/Position/led."""

    def path(node: Any) -> str:
        return node.name if node.parent is file else f"{path(node.parent)}/{node.name}"

    found = {path(node): node for node in file.objects.values() if isinstance(node, kind)}
    return dict(sorted(found.items()))


def _spikes(file: Any, request: Request) -> SpikeTimes:
    from pynwb.misc import Units

    tables = {n: t for n, t in _objects(file, Units).items() if "spike_times" in t.colnames}
    if not tables:
        raise ValueError("it has no table of units with spike_times; expected sorted spikes")
    default = "units" if "units" in tables or len(tables) > 1 else next(iter(tables))
    table = tables[names.chosen(tables, request.spikes or default, "--spikes")]
    arrays.require_fits("its spikes", 16 * len(table["spike_times"].target.data))
    spikes = sources.spike_trains(_ragged(table["spike_times"]), table.id[:])
    if "obs_intervals" not in table.colnames:
        return spikes
    return spikes._replace(observed=_ragged(table["obs_intervals"]))


def _ragged(column: Any) -> list[np.ndarray]:
    return np.split(np.asarray(column.target.data[:]), np.asarray(column.data[:], np.int64))[:-1]


def _behaviour(file: Any, request: Request) -> Behaviour:
    from pynwb import TimeSeries
    from pynwb.behavior import SpatialSeries

    every = _objects(file, TimeSeries)
    plain = [
        name
        for name, series in every.items()
        if type(series) is TimeSeries and series.data.dtype.kind in "iuf" and series.data.ndim <= 2
    ]
    spatial = [name for name, series in every.items() if isinstance(series, SpatialSeries)]
    candidates = spatial + [name for name in plain if not spatial or "behavio" in name.casefold()]
    picked = [names.chosen(every, name, "--state") for name in request.state]
    picked = picked or names.behaviour(candidates, [*every, *["units"] * (file.units is not None)])
    parts = []
    for name in picked:
        series = every[name]
        arrays.require_fits(name, 8 * series.data.size)
        times = arrays.vector(f"the timestamps of {name}", series.get_timestamps()[:])
        values = arrays.numbers(name, series.data[:]) * series.conversion + series.offset
        parts.append(Behaviour(arrays.time_first(name, values, len(times), "its clock"), times))
    if not all(np.array_equal(part.times, times, equal_nan=True) for part in parts):  # type: ignore[arg-type]
        raise ValueError(f"{' and '.join(picked)} have different time stamps; choose one")
    return Behaviour(np.hstack([part.values for part in parts]), times)


def _intervals(table: Any) -> np.ndarray:
    return np.column_stack([table["start_time"].data[:], table["stop_time"].data[:]])


def _epochs(file: Any) -> dict[str, np.ndarray]:
    """Each table of intervals by its name, and the epochs by their tags too."""
    found = {name: _intervals(table) for name, table in file.intervals.items()}
    if file.epochs is not None and "tags" in file.epochs.colnames:
        whole, tags = _intervals(file.epochs), [list(row) for row in file.epochs["tags"][:]]
        for tag in sorted({tag for row in tags for tag in row}):
            found[str(tag)] = whole[[tag in row for row in tags]]
    return found
