"""The variable with the spikes or features, and spike times in each of their layouts."""

import numpy as np

from torchfilter.recordings import arrays, names, sources
from torchfilter.recordings.formats import unsorted
from torchfilter.recordings.formats.variables import counts, trials
from torchfilter.recordings.formats.variables.pool import Pool, Value, is_numeric, leaves, length
from torchfilter.recordings.sources import Counts, Request, SpikeTimes

_LABELS = (*names.SPIKE_UNITS, *names.UNITS)


def find(pool: Pool, request: Request) -> SpikeTimes | Counts:
    name, continuous = _choose(pool, request)
    value = pool.free.pop(name)
    spikes = None
    if not continuous:
        spikes = _marked(pool, name, value, request) or _spike_times(pool, name, value, request)
    if spikes is not None:
        return spikes._replace(times=request.spike_clock.seconds(spikes.times, name))
    return counts.read(pool, name, value, continuous, request)


def _choose(pool: Pool, request: Request) -> tuple[str, bool]:
    """The variable's name, and whether it holds continuous features."""
    free = pool.free
    if request.features is not None:
        return names.chosen(free, request.features, "--features"), True
    if request.spikes is not None:
        return names.chosen(free, request.spikes, "--spikes"), False
    name = names.find(free, (names.COUNTS[0], *names.SPIKE_TIMES, *names.COUNTS[1:]))
    features = names.find(free, names.FEATURES)
    if features:
        if name is None:
            return features, True
        arrays.notify(f"decoding from {name} and not {features}; choose with --features")
    timed = [n for n in free if isinstance(free[n], list) and "time" in n.casefold()]
    timed += [n for n in free if names.key(n) in ("times", "ts") and "spike" in n.casefold()]
    # CellExplorer has the same spikes in samples too, as `ts` beside `times`.
    timed = [n for n in timed if not (n.endswith("ts") and f"{n[:-2]}times" in timed)]
    alone = [n for n in free if len(free) == 1 and _rises(free[n])]
    found = [name] if name else [*{*timed}] or alone
    if len(found) == 1:
        return found[0], False
    raise ValueError(
        f"it has no spikes (it holds {arrays.listing(pool.every)}); expected counts, or "
        "spike_times and spike_units: name the variable with --spikes, or one of continuous "
        "signals with --features"
    )


def _rises(value: Value) -> bool:
    """Whether each vector in it could be a train of spikes: in order, with few repeats."""
    steps = [np.diff(v.ravel().astype(float)) for v in leaves(value) if is_numeric(v) and length(v)]
    return bool(steps) and 10 * sum((s <= 0).sum() for s in steps) <= sum(map(len, steps))


def _marked(pool: Pool, name: str, times: Value, request: Request) -> SpikeTimes | None:
    """Unsorted spikes, if the user asks for them or the file plainly has no others."""
    free = pool.free
    if request.marks is not None:
        found: str | None = names.chosen(free, request.marks, "--marks")
    elif request.unsorted:
        found = names.find(free, unsorted.MARKS + unsorted.AMPLITUDES)
        if found is None:
            holds = arrays.listing(pool.every)
            raise ValueError(f"it has no marks (it holds {holds}); name them with --marks")
    else:
        if names.key(name) in names.SPIKE_TIMES:
            found = _own_marks(pool, times)
        else:
            found = None
    if found is None:
        return None
    values = free.pop(found)
    electrodes = unsorted.electrode_name(free, request)
    if electrodes is None:
        ids = None
    else:
        ids = np.ravel(np.asarray(free.pop(electrodes)))
    if isinstance(times, list):
        return unsorted.by_electrode([*leaves(times)], [*leaves(values)], ids)
    if ids is None:
        unsorted.without_electrodes()
    pool.take(_LABELS, pool.sized(times.size))
    return _with_trials(pool, unsorted.labelled(times, ids, values), request)


def _own_marks(pool: Pool, times: Value) -> str | None:
    """Sorted units may come with amplitudes and tetrodes too, so those alone settle nothing."""
    if isinstance(times, list):
        return names.find(pool.sized(len(times)), unsorted.MARKS)
    alike = pool.sized(times.size)
    if names.find(alike, _LABELS):
        return None
    role = unsorted.MARKS + unsorted.AMPLITUDES * bool(names.find(alike, unsorted.ELECTRODES))
    fitting = [
        n for n, value in pool.free.items() if is_numeric(value) and times.size in value.shape
    ]
    return names.find(fitting, role)


def _spike_times(pool: Pool, name: str, value: Value, request: Request) -> SpikeTimes | None:
    """None if the variable holds counts."""
    timed = names.key(name) in names.SPIKE_TIMES
    if isinstance(value, list):
        parts = [part for part in leaves(value) if part.size and is_numeric(part)]
        whole = all(part.dtype.kind != "f" or not (part % 1 > 0).any() for part in parts)
        tables = any(not length(part) for part in parts)
        if not timed and (tables or (parts and whole and not _rises(value))):
            return None
        return _from_lists(pool, name, value, request)
    if length(value) or not value.size:
        labels = pool.take(_LABELS, pool.sized(value.size))
        if labels is not None:
            return _labelled(pool, value, labels, request)
        if (timed or _rises(value)) and not _has_other_labels(pool, value.size):
            return _with_trials(pool, sources.spike_trains([value]), request)
    if timed:
        raise ValueError(
            f"{name} has shape {list(value.shape)}; expected a time for each spike, beside "
            f"spike_units of the same length (it holds {arrays.listing(pool.every)})"
        )
    return None


def _has_other_labels(pool: Pool, spikes: int) -> bool:
    """Whether the spikes may be of several units, whose ids are misnamed or of another length."""
    alike = [pool.free[n] for n in pool.sized(spikes) if names.key(n) not in names.TRIALS]
    named = [pool.free[n] for n in pool.free if names.key(n) in _LABELS]
    return any(length(value) > 1 for value in named) or any(
        is_numeric(value) and not (value % 1).any() and 1 < len(np.unique(value)) < spikes / 2
        for value in alike
    )


def _labelled(pool: Pool, times: np.ndarray, labels: np.ndarray, request: Request) -> SpikeTimes:
    units = pool.take(names.UNITS)
    count = pool.take(("nunits", "numunits"))
    beside = [n for n in pool.sized(times.size) if names.key(n) in (*names.GROUPS, *names.CHANNELS)]
    if beside and units is None:
        groups = {name: np.ravel(np.asarray(pool.free.pop(name))) for name in beside}
        labels = sources.within_groups(np.ravel(labels), groups)
    spikes = sources.labelled_spikes(times, labels, None if units is None else np.ravel(units))
    if units is None and count is not None:
        # The count adds the units that never fired, if the ids are indices.
        total = int(arrays.positive("n_units", count, "the number of units"))
        arrays.require_fits("n_units", total * 2**14, "check its value")
        if {*spikes.units} <= {*(ids := tuple(map(str, range(total))))}:
            column = np.array([*map(int, spikes.units)], np.min_scalar_type(total))
            spikes = SpikeTimes(spikes.times, column[spikes.columns], ids)
    return _with_trials(pool, spikes, request)


def _with_trials(pool: Pool, spikes: SpikeTimes, request: Request) -> SpikeTimes:
    name = request.trial_labels(pool.sized(len(spikes.times)))
    if name is None:
        return spikes
    return sources.by_trial(spikes, np.ravel(pool.free.pop(name)), request)


def _from_lists(pool: Pool, name: str, value: list[Value], request: Request) -> SpikeTimes:
    """A train for each unit; or for each trial its trains, or its spikes beside their units."""
    sizes = [sum(part.size for part in leaves(item)) for item in value]
    twins = [n for n in pool.sized(len(value)) if isinstance(pool.free[n], list)]
    twins = [n for n in twins if [np.size(item) for item in leaves(pool.free[n])] == sizes]
    labels = names.find(twins, _LABELS)
    if labels:
        times, units = (trials.end_to_end(part) for part in (value, pool.free.pop(labels)))
        ids = trials.adopt(pool, len(value), request)
        return sources.labelled_spikes(times, units)._replace(trials=np.repeat(ids, sizes))
    width = max(len(item) if isinstance(item, list) else 0 for item in value)
    first = trials.outer_axis(pool, name, len(value), width, request)
    if first is None:
        trains = [*leaves(value)]
        if width:
            arrays.notify(
                f"each cell of {name} counts as a unit; if one axis is trials, give --axes"
            )
        return sources.spike_trains(trains, pool.take(names.UNITS, pool.sized(len(trains))))
    rows = [[*leaves(item)] for item in value]
    rows = [row if sum(map(np.size, row)) else [np.zeros(0)] * max(width, 1) for row in rows]
    if len({*map(len, rows)}) > 1:
        raise ValueError(f"the items of {name} differ in size; expected each unit in each trial")
    by_unit = [list(row) for row in (zip(*rows, strict=True) if first == "trials" else rows)]
    ids = trials.adopt(pool, len(by_unit[0]), request)
    trains = [trials.end_to_end(list(unit)) for unit in by_unit]
    spikes = sources.spike_trains(trains, pool.take(names.UNITS, pool.sized(len(trains))))
    sizes = [train.size for unit in by_unit for train in unit]
    return spikes._replace(trials=np.repeat(np.tile(ids, len(by_unit)), sizes))
