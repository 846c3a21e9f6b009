"""From what a reader found to a `Recording`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torchfilter.recordings import arrays, names, stacks, tracking
from torchfilter.recordings.recording import Recording
from torchfilter.recordings.sources import Behaviour, Counts, Source, SpikeTimes

Epochs = ArrayLike | str | Sequence[str] | None
DT, MAX_STILL = 0.05, 20.0
# A silence of all units is a pause in the recording if it lasts so many seconds and usual spikes.
_PAUSE_SECONDS, _PAUSE_SPIKES = 60, 500
_CLOCK_CURE = "if they count milliseconds or samples, give the ticks a second with --spike-clock"


def to_recording(source: Source, dt: float | None, epochs: Epochs, max_still: float) -> Recording:
    width = None if dt is None else arrays.positive("the bin width", dt, "in seconds")
    if not max_still > 0:
        raise ValueError(f"--max-still is {max_still}; expected a positive number of seconds")
    intervals = _intervals(epochs, source.epochs or {})
    if isinstance(source.spikes, SpikeTimes):
        recording = _from_times(source.spikes, source.behaviour, width or DT, intervals, max_still)
    else:
        recording = _from_counts(source.spikes, source.behaviour, width, max_still)  # type: ignore[arg-type]
    kept = (
        np.ones(len(recording), bool) if intervals is None else _inside(recording.times, intervals)
    )
    if source.invalid is not None:
        kept &= ~_inside(recording.times, source.invalid)
    if not kept.any():
        raise ValueError("no bin lies inside the epochs; expected times in seconds, as in the file")
    return recording if kept.all() else recording[kept]


def _intervals(epochs: Any, named: dict[str, np.ndarray]) -> np.ndarray | None:
    """The chosen epochs as `[n, 2]`, from their bounds or their names in the file."""
    if epochs is None:
        epochs = named.get("")
        if epochs is None:
            return None
    labels = list(epochs) if np.iterable(epochs) and not isinstance(epochs, str) else [epochs]
    if labels and all(isinstance(label, str) for label in labels):
        known = [name for name in named if name]
        epochs = np.concatenate([named[names.chosen(known, name, "--epochs")] for name in labels])
    bounds = arrays.numbers("epochs", epochs)
    if not bounds.size or bounds.size % 2 or (bounds.ndim > 1 and bounds.shape[-1] != 2):
        raise ValueError(f"epochs has shape {list(bounds.shape)}; expected pairs of start and stop")
    bounds = bounds.reshape(-1, 2)
    for start, stop in bounds[~(bounds[:, 0] < bounds[:, 1])]:
        raise ValueError(f"an epoch runs from {start:g} to {stop:g}; expected its start first")
    return bounds


def _inside(times: np.ndarray, intervals: np.ndarray) -> np.ndarray:
    starts, stops = np.sort(intervals.reshape(-1, 2), axis=0).T
    return np.searchsorted(starts, times, "right") > np.searchsorted(stops, times, "right")


def _from_times(
    spikes: SpikeTimes,
    behaviour: Behaviour | None,
    dt: float,
    intervals: np.ndarray | None,
    max_still: float,
) -> Recording:
    """Bins lie between multiples of dt, so that any two readings of a file share them."""
    real = ~np.isnan(spikes.times)  # NaN pads the trains of some files.
    arrays.forbid("spike_times", spikes.times, np.isinf(spikes.times), "a time in seconds")
    if not real.any():
        raise ValueError("it has no spikes; expected at least one unit that fires")
    times, columns, units = spikes.times[real], spikes.columns[real], len(spikes.units)
    ordered = np.sort(times)
    start, stop = ordered[0], ordered[-1]
    if behaviour is not None:
        if behaviour.times is None:
            raise ValueError("the behaviour has no time stamps; expected them beside spike times")
        stamps, values = tracking.clean(behaviour, max_still)
        _require_one_clock(start, stop, stamps[0], stamps[-1])
        start, stop = max(start, stamps[0]), min(stop, stamps[-1])
    elif stop - start > 10_000 and len(times) < 0.02 * (stop - start) * len(np.unique(columns)):
        found = f"the spike times run to {stop:.6g}, with under 0.02 spikes a second in a unit"
        raise ValueError(f"{found}; expected seconds: {_CLOCK_CURE}")
    if intervals is not None:
        start, stop = max(start, intervals.min()), min(stop, intervals.max())
    first, last = _bin_of(start, dt), _bin_of(stop, dt)
    size = 4 * (last - first) * max(units, 8)
    arrays.require_fits("the counts", size, "use wider bins, or choose --epochs")
    index = np.arange(int(first), int(last) + 1)
    silences = np.diff(ordered)
    short = silences[silences <= _PAUSE_SECONDS]
    usual = short.mean() if len(short) else np.inf
    pauses = np.flatnonzero(silences > max(_PAUSE_SECONDS, _PAUSE_SPIKES * usual))
    centres = (index + 0.5) * dt
    kept = ~_inside(centres, np.column_stack([ordered[pauses] + dt, ordered[pauses + 1] - dt]))
    if intervals is not None:
        kept &= _inside(centres, intervals)
    index, centres = index[kept], centres[kept]
    counts, place = np.zeros((len(index), units), np.float32), _bin_of(times, dt)
    row = np.searchsorted(index, place)
    hit = np.append(index, np.nan)[row] == place
    np.add.at(counts.reshape(-1), row[hit] * units + columns[hit], np.float32(1))
    for unit, seen in enumerate(spikes.observed or ()):
        if len(seen):
            counts[~_inside(centres, seen), unit] = np.nan
    state = None if behaviour is None else tracking.sample(stamps, values, centres)
    return Recording(counts, state, dt, times=centres, units=spikes.units)


def _bin_of(times: Any, dt: float) -> Any:
    """A time on an edge belongs to the later bin, however it was rounded."""
    return np.floor(times / dt + 1e-7)


def _require_one_clock(start: float, stop: float, first: float, last: float) -> None:
    spikes, tracked = stop - start, last - first
    shared = min(stop, last) - max(start, first)
    if spikes > 200 * tracked or shared < 0.1 * tracked:
        raise ValueError(
            f"the spikes run from {start:.6g} to {stop:.6g} and the behaviour from {first:.6g} to "
            f"{last:.6g}; expected the same units and origin of time: {_CLOCK_CURE}"
        )


def _from_counts(
    spikes: Counts, behaviour: Behaviour | None, dt: float | None, max_still: float
) -> Recording:
    counts, times, width = spikes.counts, spikes.times, spikes.dt
    state = behaviour.values if behaviour is not None and behaviour.times is None else None
    if times is not None:
        counts = arrays.time_first("counts", counts, len(times), "times")
        arrays.forbid("times", times, ~np.isfinite(times), "the time of a bin")
        if state is not None:
            state = arrays.time_first("state", state, len(times), "times")
        if not (np.diff(times) > 0).all():
            times, first = np.unique(times, return_index=True)
            counts, state = counts[first], None if state is None else state[first]
        if width is None and len(times) > 1:
            steps = np.diff(times)
            width = float(f"{steps[steps <= 1.5 * np.median(steps)].mean():.5g}")
    elif state is None and counts.ndim == 2:
        # With nothing to compare with, time is the longer axis.
        known = len(spikes.units) if spikes.units else min(counts.shape)
        counts = counts.T if counts.shape[1] != known else counts
    if (width := width or dt) is None:
        raise ValueError("it has counts but no dt or times; give their width with --bin-width")
    if width > 5:
        raise ValueError(f"its bins are {width:g} wide; expected seconds: {_CLOCK_CURE}")
    recording = Recording(counts, state, width, times=times, units=spikes.units)
    if behaviour is not None and behaviour.times is not None and len(recording):
        stamps, values = tracking.clean(behaviour, max_still)
        _require_one_clock(recording.times[0], recording.times[-1], stamps[0], stamps[-1])
        state = tracking.sample(stamps, values, recording.times)
        recording = Recording(
            recording.counts, state, width, times=recording.times, units=spikes.units
        )
    return recording if dt is None else widen(recording, dt)


def same_width(found: float, dt: float) -> bool:
    """Whether two widths of bins differ by no more than clocks do."""
    return abs(found - dt) <= 0.01 * dt


def widen(recording: Recording, dt: float) -> Recording:
    """The recording in bins of `dt`, a whole multiple of its own. Part-filled bins are dropped.

    Counts are summed, and features are averaged over the bins that have them.
    """
    factor = round(dt / recording.dt)
    if factor < 1 or not same_width(factor * recording.dt, dt):
        raise ValueError(
            f"the counts are in bins of {recording.dt:g} s, which cannot make bins of {dt:g} s; "
            "expected a whole multiple, or spike times"
        )
    if factor == 1:
        return recording
    lengths = np.diff(recording.starts, append=len(recording)) // factor
    first = np.repeat(recording.starts, lengths) + factor * stacks.places(lengths)
    if not len(first):
        raise ValueError(f"no trial or stretch fills a bin of {dt:g} s; choose narrower bins")
    counts = np.zeros((len(first), recording.counts.shape[1]), np.float32)
    known = np.zeros_like(counts) if recording.continuous else None
    for k in range(factor):
        part = recording.counts[first + k]
        if known is not None:
            known += ~np.isnan(part)
            np.nan_to_num(part, copy=False)
        counts += part
    if known is not None:
        with np.errstate(invalid="ignore"):
            counts /= known
    state, bins = recording.state, np.arange(len(recording))
    return dataclasses.replace(
        recording,
        counts=counts,
        state=state if state is None else tracking.sample(bins, state, first + (factor - 1) / 2),
        dt=dt,
        times=(recording.times[first] + recording.times[first + factor - 1]) / 2,
        trials=None if recording.trials is None else recording.trials[first],
    )
