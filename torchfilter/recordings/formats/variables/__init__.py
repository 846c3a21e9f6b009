"""Finding spikes and behaviour among the named arrays of a NumPy, MATLAB or HDF5 file."""

import re
from collections.abc import Mapping

import numpy as np

from torchfilter.recordings import names
from torchfilter.recordings.formats.variables import behaviour, neural
from torchfilter.recordings.formats.variables.pool import Pool, Value, is_numeric, length
from torchfilter.recordings.intervals import Intervals
from torchfilter.recordings.sources import Counts, Request, Source, SpikeTimes


def interpret(
    variables: Mapping[str, Value], request: Request, spikes: SpikeTimes | Counts | None = None
) -> Source:
    """`spikes` are those that the caller has found by a convention of its own."""
    pool = Pool(variables)
    if spikes is None and request.wants_spikes:
        spikes = neural.find(pool, request)
    named = _intervals(pool)
    name = names.find(named, ("epochs",))
    if name:
        named[""] = named[name]
        pool.free.pop(name, None)
    name = names.find(named, names.TRIAL_TABLES)
    if name:
        pool.free.pop(name, None)
    return Source(spikes, request.behaviour(lambda: behaviour.find(pool, request, spikes)), named)


def _intervals(pool: Pool) -> dict[str, Intervals]:
    """Arrays `[n, 2]`, and pairs of vectors such as trial_start and trial_stop."""
    found = {}
    numeric = {n: v for n, v in pool.free.items() if is_numeric(v)}
    for name, value in numeric.items():
        if value.shape[-1:] == (2,) and value.ndim <= 2:
            bounds = value.reshape(-1, 2)
            found[name] = Intervals(
                bounds if names.ticks(name) == 1 else bounds / names.ticks(name)
            )
        elif (start := re.search("(?i)[._/]?start", name)) and length(value):
            twins = [name.casefold().replace("start", end) for end in ("stop", "end")]
            for other in (n for n in numeric if n.casefold() in twins):
                if numeric[other].size == value.size:
                    bounds = np.c_[value.ravel(), numeric[other].ravel()] / names.ticks(name)
                    found[name[: start.start()] or name] = Intervals(bounds)
    return found
