"""Spikes that were not sorted: a time, an electrode and marks for each, in any kind of file."""

import fnmatch
import re
from collections.abc import Iterable, Sequence

import numpy as np

from torchfilter.recordings import arrays, marks, names, sources
from torchfilter.recordings.sources import Request, SpikeTimes

ELECTRODES = ("spikeelectrodes", "spikeelectrode", "electrodes", "electrode", "electrodeids",
              "electrodeid", "electrodegroup", "spiketetrodes", "tetrodes", "tetrode", "tetrodeids",
              "tetrodeid", "ntrode", "tt", "shanks", "shank")  # fmt: skip
MARKS = ("spikemarks", "marks", "spikewaveformfeatures", "waveformfeatures")
AMPLITUDES = ("spikeamplitudes", "amplitudes", "peakamplitudes", "amplitude", "amps", "peaks")
_STEMS = "marks?|(?:peak)?amplitudes?|amps?|peaks?|pc"


def labelled(times: object, electrodes: object | None, values: object) -> SpikeTimes:
    """From a time, an electrode and a row of marks for each spike."""
    when = arrays.vector("spike_times", times)
    table = marks.read(values, len(when), "spike_times")
    if electrodes is None:
        who = np.zeros(len(when), int)
    else:
        who = np.asanyarray(electrodes).reshape(-1)
    if len(who) != len(when):
        found = f"there are {len(when)} spike times and {len(who)} electrodes"
        raise ValueError(f"{found}; expected the electrode of each spike")
    # A spike without a time needs no electrode, but must keep its place beside its marks.
    real = ~np.isnan(when)
    spikes = sources.labelled_spikes(when[real], who[real])
    columns = np.zeros(len(when), spikes.columns.dtype)
    columns[real] = spikes.columns
    return SpikeTimes(when, columns, spikes.units, marks=table)


def by_electrode(
    trains: Sequence[object], tables: Sequence[object], ids: Iterable[object] | None = None
) -> SpikeTimes:
    """From the times and the marks of each electrode. NaN fills up those with fewer marks."""
    if len(trains) != len(tables):
        found = f"there are spike times for {len(trains)} electrodes and marks for {len(tables)}"
        raise ValueError(f"{found}; expected both for each")
    spikes = sources.spike_trains(trains, ids)
    sizes = np.bincount(spikes.columns, minlength=len(trains))
    parts = [
        marks.read(table, size, f"spike_times[{k}]")
        for k, (table, size) in enumerate(zip(tables, sizes, strict=True))
        if size
    ]
    width = max((part.shape[1] for part in parts), default=1)
    filled = [np.pad(p, ((0, 0), (0, width - p.shape[1])), constant_values=np.nan) for p in parts]
    return spikes._replace(marks=np.concatenate([np.zeros((0, width), np.float32), *filled]))


def electrode_name(offered: Iterable[str], request: Request) -> str | None:
    """The variable or column with each spike's electrode."""
    if request.electrodes is not None:
        return names.chosen(offered, request.electrodes, "--electrodes")
    return names.find(offered, ELECTRODES)


def without_electrodes() -> None:
    arrays.notify("all spikes count as one electrode's; name their electrodes with --electrodes")


def mark_columns(columns: Sequence[str], request: Request) -> list[str]:
    """Numbered columns such as amp_1 and amp_2, in their order; or those that the user names."""
    wanted = request.marks
    if wanted is None:
        stem = _STEMS
    else:
        stem = re.escape("".join(names.words(wanted)))
    numbered = re.compile(rf"(?:{stem})(?:ch|channel)?\d*")
    keys = {name: "".join(names.words(names.unit_apart(name)[0])) for name in columns}
    found = [name for name in columns if numbered.fullmatch(keys[name].removesuffix("uv"))]
    if wanted is not None and ("*" in wanted or not found):
        found = [n for n in columns if fnmatch.fnmatchcase(n.casefold(), wanted.casefold())]
    if not found and request.unsorted:
        raise ValueError(
            f"it has no marks (it holds {arrays.listing(columns)}); expected columns such as amp_1 "
            "and amp_2: give their stem, or a pattern with *, with --marks"
        )
    return sorted(found, key=lambda name: sources.natural(keys[name]))
