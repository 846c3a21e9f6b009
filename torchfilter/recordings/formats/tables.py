"""CSV and TSV tables: a row for each spike, for each bin, or for each sample of behaviour."""

import re
from pathlib import Path

import numpy as np

from torchfilter.recordings import arrays, names, sources
from torchfilter.recordings.formats import text
from torchfilter.recordings.sources import Behaviour, Counts, Request, Source, SpikeTimes

_UNIT = (*names.SPIKE_UNITS, *names.UNITS)
_INDEX = ("index", "frame", "frames", "sample", "row", "unnamed0")
_COUNT = re.compile(r"(unit|cell|neuron|cluster|u|n|)(\d+)")


def read(path: Path, request: Request) -> Source:
    arrays.require_fits("the table", 8 * path.stat().st_size, "save it as .npz or NWB")
    table = text.read_table(path)
    if not table.headed:
        raise ValueError(
            "it has no header; expected a first row of names, such as time,unit for spikes or "
            "time,x,y for behaviour"
        )
    holds = arrays.listing(table.columns)
    unit = names.find(table.columns, _UNIT) if request.wants_spikes else None
    given = request.spikes if unit else request.times
    clock = names.chosen(table.columns, given, "the time column") if given else None
    if (clock := clock or names.find(table.columns, text.CLOCKS)) is None:
        option = "--spikes" if unit else "--times"
        raise ValueError(f"it has no time column (it holds {holds}); name it with {option}")
    times = table.numbers(clock) * names.seconds(clock)
    if unit is not None:
        if request.wants_behaviour:
            raise ValueError("a table of spikes has no behaviour; name its file with --behaviour")
        return Source(_spike_times(table, clock, times, unit))
    rest = [n for n in table.columns if n != clock and names.key(n) not in _INDEX]
    state = [names.chosen(rest, name, "--state") for name in request.state]
    units = {
        name: match[2]
        for name in rest
        if name not in state and (match := _COUNT.fullmatch(names.key(name)))
    }
    spikes = behaviour = None
    if request.wants_spikes:
        if not units:
            raise ValueError(
                f"it has no spikes (it holds {holds}); expected a column named unit, or columns "
                "of counts named unit_0, unit_1 and so on"
            )
        counts = np.column_stack([table.numbers(name).astype(np.float32) for name in units])
        spikes = Counts(counts, times, None, arrays.unit_ids(units.values()))
    if request.wants_behaviour:
        others = [n for n in rest if n not in units and names.key(n) not in _UNIT]
        numeric = [n for n in others if table.is_numeric(n) or names.key(n) in ("x", "y")]
        state = state or names.behaviour(numeric, table.columns)
        behaviour = Behaviour(np.column_stack([table.numbers(name) for name in state]), times)
        for name in np.array(state)[np.isnan(behaviour.values).all(0)]:
            raise ValueError(f"the column {name} is empty; choose the others with --state")
    return Source(spikes, behaviour)


def _spike_times(table: text.Table, clock: str, times: np.ndarray, unit: str) -> SpikeTimes:
    if (bad := ~np.isfinite(times)).any():
        raise table.fault(clock, int(bad.argmax()), "the time of a spike")
    labels = table.columns[unit]
    if (bad := np.isin(np.char.lower(labels), (b"", b"nan", b"na", b"n/a", b"null"))).any():
        raise table.fault(unit, int(bad.argmax()), "the id of a unit")
    return sources.labelled_spikes(times, np.char.replace(labels, b",", b"."))
