"""Recordings from what is in memory already."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from torchfilter.recordings import arrays, binning, sources
from torchfilter.recordings.formats import pynapple, unsorted
from torchfilter.recordings.recording import Recording
from torchfilter.recordings.sources import Behaviour, Counts, Source, SpikeTimes


def bin_spikes(
    spike_times: ArrayLike | Iterable[ArrayLike] | Mapping[Any, ArrayLike],
    spike_units: ArrayLike | None = None,
    *,
    times: ArrayLike | None = None,
    state: ArrayLike | None = None,
    dt: float | None = None,
    epochs: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    max_still: float = binning.MAX_STILL,
    marks: ArrayLike | Iterable[ArrayLike] | Mapping[object, ArrayLike] | None = None,
) -> Recording:
    """Count spikes in bins of `dt` seconds, by default 0.05, and bring the behaviour to them.

    Args:
        spike_times: In seconds: an array for each unit, in a list or a dict by id; or one array
            for all, with the unit of each spike in `spike_units`.
        times: The time stamps of `state`, the behaviour `[n, D]`.
        trials: Pairs of start and stop, in seconds. They may touch or overlap.
        epochs, max_still: As for `read_recording`.
        marks: For spikes that were not sorted, the features `[spikes, M]` of each, in the form of
            `spike_times`. The units are then electrodes.
    """
    given: Any = list(spike_times) if isinstance(spike_times, Iterator) else spike_times
    if marks is not None:
        spikes = _unsorted(given, spike_units, marks)
    elif spike_units is not None:
        spikes = sources.labelled_spikes(given, spike_units)
    elif isinstance(given, Mapping):
        spikes = sources.spike_trains(given.values(), given)
    elif any(np.ndim(train) == 0 for train in given):
        raise ValueError("spike_times is one array; expected spike_units with it, or one a unit")
    else:
        spikes = sources.spike_trains(given)
    if (times is None) != (state is None):
        raise ValueError("only one of times and state is given; expected both or neither")
    behaviour = None if state is None else Behaviour(state, times)  # type: ignore[arg-type]
    return binning.to_recording(Source(spikes, behaviour), dt, epochs, max_still, trials)


def _unsorted(times: Iterable[object], electrodes: ArrayLike | None, marks: object) -> SpikeTimes:
    if isinstance(times, Mapping):
        if not isinstance(marks, Mapping) or marks.keys() != times.keys():
            raise ValueError("spike_times is a dict; expected marks as a dict with the same keys")
        return unsorted.by_electrode([*times.values()], [marks[key] for key in times], times)
    if electrodes is not None or np.ndim(next(iter(times), 0)) == 0:  # type: ignore[arg-type]
        return unsorted.labelled(times, electrodes, marks)
    return unsorted.by_electrode([*times], [*cast(Iterable[object], marks)])


def from_pynapple(
    spikes: Any,
    behaviour: Any = None,
    *,
    dt: float | None = None,
    epochs: Any = None,
    trials: Any = None,
    continuous: bool = False,
    max_still: float = binning.MAX_STILL,
) -> Recording:
    """From a `TsGroup` of spikes or a `TsdFrame` of counts, and a `Tsd` or `TsdFrame`.

    `epochs` is an `IntervalSet`; by default, the time support of the behaviour, or else of the
    spikes. Bins not wholly inside the time support of the spikes are missing. `trials` is an
    `IntervalSet` too. With `continuous`, the first is a `TsdFrame` or a `TsGroup` of traces.
    """
    found: SpikeTimes | Counts
    if isinstance(spikes, Mapping) and hasattr(spikes, "time_support"):
        members = [spikes[unit] for unit in spikes]
        has_values = all(getattr(member, "values", None) is not None for member in members)
        if has_values:
            values = [np.asarray(member.values) for member in members]
        else:
            values = None
        times = [np.asarray(member.t) for member in members]
        found = pynapple.group([*spikes], times, values, spikes.time_support.values, continuous)
    elif hasattr(spikes, "columns") and hasattr(spikes, "t"):
        counts = arrays.numbers("counts", spikes.values, np.float32)
        found = Counts(
            counts, np.asarray(spikes.t), None, arrays.unit_ids(spikes.columns), continuous
        )
    else:
        raise ValueError(f"spikes is a {type(spikes).__name__}; expected a TsGroup or TsdFrame")
    if behaviour is not None and not (hasattr(behaviour, "t") and hasattr(behaviour, "values")):
        raise ValueError(f"behaviour is a {type(behaviour).__name__}; expected a Tsd or TsdFrame")
    axes = list(getattr(behaviour, "columns", ()))
    if axes and all(isinstance(axis, str) for axis in axes):
        named = tuple(axes)
    else:
        named = None
    if behaviour is None:
        tracked = None
    else:
        tracked = Behaviour(behaviour.values, behaviour.t, named)
    if epochs is None:
        epochs = (spikes if behaviour is None else behaviour).time_support
    bounds = getattr(epochs, "values", epochs)
    return binning.to_recording(Source(found, tracked), dt, bounds, max_still, trials)
