"""Finding spikes and behaviour among the named arrays of a NumPy or MATLAB file."""

from typing import Any

import numpy as np

from torchfilter.recordings import arrays, names, sources
from torchfilter.recordings.sources import Behaviour, Counts, Request, Source, SpikeTimes

_MOST_AXES = 64


def interpret(variables: dict[str, Any], request: Request) -> Source:
    """`variables` holds arrays, and lists of arrays where the file has one for each unit."""
    free = dict(variables)
    spikes = _spikes(free, request, variables) if request.wants_spikes else None
    epochs = {
        name: value.reshape(-1, 2)
        for name, value in free.items()
        if _is_numeric(value) and value.shape[-1:] == (2,) and value.ndim <= 2
    }
    if name := names.find(epochs, ("epochs",)):
        epochs[""] = epochs[name]
        del free[name]
    behaviour = _behaviour(free, request, spikes, variables) if request.wants_behaviour else None
    return Source(spikes, behaviour, epochs)


def _is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "biuf"


def _length(value: Any) -> int:
    """The length of a list, row or column; otherwise 0."""
    if isinstance(value, list):
        return len(value)
    return value.size if max(value.shape, default=1) == value.size else 0


def _take(free: dict[str, Any], role: tuple[str, ...], length: int | None = None) -> Any:
    name = names.find([n for n in free if length in (None, _length(free[n]))], role)
    return None if name is None else free.pop(name)


def _spikes(free: dict[str, Any], request: Request, every: dict[str, Any]) -> SpikeTimes | Counts:
    if request.spikes is not None:
        name: str | None = names.chosen(free, request.spikes, "--spikes")
    else:
        name = names.find(free, (names.COUNTS[0], *names.SPIKE_TIMES, *names.COUNTS[1:]))
        lists = [n for n in free if isinstance(free[n], list) and "time" in n.casefold()]
        name = name or (lists[0] if len(lists) == 1 else None)
    if name is None:
        raise ValueError(
            f"it has no spikes (it holds {arrays.listing(every)}); expected counts, or spike_times "
            "and spike_units: name the variable with --spikes"
        )
    value = free.pop(name)
    if isinstance(value, list):
        trains = sources.spike_trains(value, _take(free, names.UNITS, len(value)))
        return trains._replace(times=trains.times * names.seconds(name))
    value = arrays.numbers(name, value, np.float64 if _length(value) else np.float32)
    labels = _take(free, (*names.SPIKE_UNITS, *names.UNITS), value.size)
    if labels is not None and value.size == _length(value):
        return _labelled(value * names.seconds(name), labels, free)
    if names.key(name) in names.SPIKE_TIMES:
        raise ValueError(
            f"{name} has shape {list(value.shape)}; expected a time for each spike, beside "
            f"spike_units of the same length (it holds {arrays.listing(every)})"
        )
    return _counts(value, free, request)


def _labelled(times: np.ndarray, labels: np.ndarray, free: dict[str, Any]) -> SpikeTimes:
    units, count = _take(free, names.UNITS), _take(free, ("nunits", "numunits"))
    spikes = sources.labelled_spikes(times, labels, None if units is None else np.ravel(units))
    if units is None and count is not None:
        # The count adds the units that never fired, if the ids are indices.
        total = int(arrays.positive("n_units", count, "the number of units"))
        arrays.require_fits("n_units", total * 2**14, "check its value")
        if {*spikes.units} <= {*map(str, range(total))}:
            return sources.labelled_spikes(times, labels, range(total))
    return spikes


def _counts(counts: np.ndarray, free: dict[str, Any], request: Request) -> Counts:
    fitting = [n for n in free if _length(free[n]) in counts.shape and _length(free[n]) > 1]
    clock = names.find(fitting, ("bintimes", "bincenters", "bincentres", *names.TIMES))
    if request.times and (name := names.chosen(free, request.times, "--times")) in fitting:
        clock = name
    width, units = names.find(free, names.BIN_WIDTH), names.find(fitting, names.UNITS)
    dt = None if width is None else arrays.positive(width, free.pop(width), "the bin width")
    return Counts(
        counts,
        None if clock is None else arrays.vector(clock, free[clock]) * names.seconds(clock),
        None if dt is None else dt * names.seconds(width or ""),
        None if units is None else arrays.unit_ids(np.ravel(free.pop(units))),
    )


def _behaviour(
    free: dict[str, Any], request: Request, spikes: Any, every: dict[str, Any]
) -> Behaviour:
    tables = {n: v for n, v in free.items() if _is_numeric(v) and 1 <= v.ndim <= 2 and v.size > 1}
    clocks = [n for n, v in tables.items() if _length(v) and _is_clock(n, v)]
    if request.times is not None:
        clocks = [names.chosen(tables, request.times, "--times")]
    bins = {max(spikes.counts.shape, default=0)} if isinstance(spikes, Counts) else set()
    lengths = {tables[n].size for n in clocks} | bins
    fitting = [
        n
        for n, v in tables.items()
        if n not in clocks and any(k in v.shape and v.size <= k * _MOST_AXES for k in lengths)
    ]
    # One that is called so is the behaviour even if it fits nothing; that is then the error.
    called = [n for n in free if names.key(n) in ("state", "position") and n not in fitting]
    picked = [names.chosen(free, name, "--state") for name in request.state]
    picked = picked or names.behaviour(fitting + called, every)
    values = [arrays.numbers(name, free[name]) for name in picked]
    matching = [n for n in clocks if tables[n].size in values[0].shape]
    if len(matching) > 1:
        own = [n for n in matching if names.words(n)[0] == names.words(picked[0])[0]]
        if len(matching := own or matching) > 1:
            raise ValueError(
                f"it has several clocks ({arrays.listing(matching)}); choose with --times"
            )
    if not matching and not bins:
        raise ValueError(
            f"{picked[0]} has shape {list(values[0].shape)}, and no time stamps of that length "
            f"are among {arrays.listing(every)}; name them with --times"
        )
    if not matching and len(values) == 1:
        return Behaviour(values[0])
    clock = matching[0] if matching else "counts"
    length = tables[clock].size if matching else max(bins)
    state = np.hstack(
        [arrays.time_first(n, v, length, clock) for n, v in zip(picked, values, strict=True)]
    )
    if not matching:
        return Behaviour(state)
    return Behaviour(state, arrays.vector(clock, tables[clock]) * names.seconds(clock))


def _is_clock(name: str, values: np.ndarray) -> bool:
    """A name such as reward_times is not enough: those values must also run on."""
    if names.key(name) in ("post", *names.TIMES):
        return True
    timed = any(word in names.TIMES for word in names.words(name))
    spiking = names.key(name).startswith(("spike", "spk"))
    return timed and not spiking and (np.diff(values.ravel()) < 0).mean() < 0.01
