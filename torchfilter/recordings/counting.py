"""Spike times, counted in bins."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchfilter.recordings import arrays, clocks, intervals, marks, sources, stacks, tracking
from torchfilter.recordings.intervals import ROUNDING, Intervals
from torchfilter.recordings.recording import Recording
from torchfilter.recordings.sources import SpikeTimes
from torchfilter.recordings.tracking import Path

# A silence of all units is a pause in the recording if it lasts so many seconds and usual spikes.
_PAUSE_SECONDS, _PAUSE_SPIKES = 60, 500


class Bins(NamedTuple):
    centres: np.ndarray
    trials: np.ndarray | None = None

    def only(self, kept: np.ndarray) -> "Bins":
        return Bins(self.centres[kept], None if self.trials is None else self.trials[kept])


class SpikeSummary(NamedTuple):
    start: float
    stop: float
    spikes: int
    units: int  # Those that fire.
    pauses: np.ndarray  # [n, 2]


def count(
    spikes: SpikeTimes,
    path: Path | None,
    dt: float,
    epochs: np.ndarray | None,
    trials: Intervals | None,
) -> Recording:
    """Bins lie between multiples of dt, so that any two readings of a file share them.

    Those of `trials` begin at each one's start.
    """
    activity = _summary(spikes)
    units = len(spikes.units)
    start = activity.start
    stop = activity.stop
    if path is not None and path.span is not None:
        clocks.require_shared(start, stop, *path.span)
        start = max(start, path.span[0])
        stop = min(stop, path.span[1])
    elif stop - start > 10_000 and activity.spikes < 0.02 * (stop - start) * activity.units:
        found = f"the spike times run to {stop:.6g}, with under 0.02 spikes a second in a unit"
        raise ValueError(f"{found}; expected seconds: {clocks.CURE}")
    if spikes.trials is not None:
        bins = _of_trials(_own_trials(spikes, spikes.trials, path, dt), dt, units)
    else:
        clocks.require_plausible(
            activity.spikes, activity.units, activity.stop - activity.start, dt
        )
        if trials is not None:
            recorded = (trials.bounds[:, 1] > activity.start) & (
                trials.bounds[:, 0] <= activity.stop
            )
            bins = _of_trials(trials, dt, units, recorded)
        else:
            if epochs is not None:
                start = max(start, epochs.min())
                stop = min(stop, epochs.max())
            first = _bin_of(start, dt)
            last = _bin_of(stop, dt)
            _require_room(last - first, units)
            bins = Bins((np.arange(int(first), int(last) + 1) + 0.5) * dt)
        bins = bins.only(~intervals.inside(bins.centres, activity.pauses + np.array([dt, -dt])))
    if epochs is not None:
        bins = bins.only(intervals.inside(bins.centres, epochs))
    counts = np.zeros((len(bins.centres), units), np.float32)
    placed = [np.zeros((3, 0), np.intp)]
    for rows, columns, which in _place(spikes, bins, dt):
        np.add.at(counts.reshape(-1), rows * units + columns, np.float32(1))
        if spikes.marks is not None:
            placed.append(np.stack([rows, columns, which]))
    for unit, seen in enumerate(spikes.observed or ()):
        # A unit with spikes and no intervals has had them left unstated.
        if len(seen) or not (spikes.columns == unit).any():
            partial = intervals.covered(bins.centres, dt, seen) < 1 - intervals.SLIVER
            counts[partial, unit] = np.nan
    if path is None:
        state = None
    else:
        state = tracking.at(path, bins.centres, bins.trials)
    rows, columns, which = np.concatenate(placed, axis=1)
    if spikes.marks is None:
        kept = None
    else:
        kept = marks.arrange(spikes.marks[which], rows, columns, counts)
    return Recording(
        counts, state, dt, times=bins.centres, units=spikes.units, trials=bins.trials, marks=kept
    )


def _summary(spikes: SpikeTimes) -> SpikeSummary:
    runs = []
    total = 0
    fires = np.zeros(len(spikes.units), bool)
    for chunk in sources.chunks(len(spikes.times)):
        times = spikes.times[chunk]
        arrays.forbid("spike_times", times, np.isinf(times), "a time in seconds", chunk.start)
        real = ~np.isnan(times)
        fires[spikes.columns[chunk][real]], total = True, total + int(real.sum())
        times = np.sort(times[real])
        if len(times):
            breaks = np.diff(times) > _PAUSE_SECONDS
            runs.append(np.c_[times[np.r_[True, breaks]], times[np.r_[breaks, True]]])
    if not total:
        raise ValueError("it has no spikes; expected at least one unit that fires")
    starts, stops = np.sort(np.concatenate(runs), axis=0).T
    silences = np.c_[stops[:-1], starts[1:]][starts[1:] - stops[:-1] > _PAUSE_SECONDS]
    lengths = np.diff(silences)[:, 0]
    steps = total - 1 - len(silences)
    if steps:
        usual = (stops[-1] - starts[0] - lengths.sum()) / steps
    else:
        usual = np.inf
    pauses = silences[lengths > _PAUSE_SPIKES * usual]
    return SpikeSummary(starts[0], stops[-1], total, int(fires.sum()), pauses)


def _own_trials(spikes: SpikeTimes, labels: np.ndarray, path: Path | None, dt: float) -> Intervals:
    """A trial that its spikes name lasts as long as its behaviour, or else as its spikes."""
    bounds, ids = intervals.spans(spikes.times, labels)
    edges = dict(zip(np.asarray(ids).tolist(), _bin_of(bounds, dt) + np.array([0, 1]), strict=True))
    for trial, (times, _) in path.trials.items() if path and path.span else ():
        edges[trial] = np.array([np.ceil(times[0] / dt - 0.5), np.floor(times[-1] / dt + 0.5)])
    order = sorted(edges, key=lambda trial: (isinstance(trial, str), trial))
    return Intervals(dt * np.array([edges[trial] for trial in order]), np.array(order))


def _of_trials(trials: Intervals, dt: float, units: int, kept: np.ndarray | bool = True) -> Bins:
    starts, stops = trials.bounds.T
    lengths = np.where(kept, np.floor((stops - starts) / dt + 1e3 * ROUNDING), 0)
    _require_room(lengths.sum(), units)
    lengths = lengths.astype(np.intp)
    ids = np.arange(len(starts)) if trials.ids is None else trials.ids
    centres = np.repeat(starts, lengths) + (stacks.places(lengths) + 0.5) * dt
    return Bins(centres, np.repeat(ids, lengths))


def _require_room(bins: float, units: int) -> None:
    arrays.require_fits(
        "the counts", 4 * bins * max(units, 8), "use wider bins, or choose --epochs"
    )


def _bin_of(times: np.ndarray | float, dt: float) -> np.ndarray:
    return np.floor(np.divide(times, dt) + ROUNDING)


def _place(spikes: SpikeTimes, bins: Bins, dt: float) -> Iterator[tuple[np.ndarray, ...]]:
    """Some spikes' bins, columns and indices. In stretches that overlap, a spike counts in each."""
    centres = bins.centres
    if not len(centres):
        return
    gaps = np.diff(centres, prepend=-np.inf) > 1.5 * dt
    rows = np.flatnonzero(gaps | stacks.firsts(bins.trials, len(centres)))
    lengths = np.diff(rows, append=len(centres))
    starts = centres[rows] - dt / 2
    shift = None
    if spikes.trials is not None and bins.trials is not None:
        # Trials with their own clocks are laid out one after another.
        ids = np.unique(np.r_[np.unique(spikes.trials), bins.trials[rows]])
        ends = np.r_[np.nanmin(spikes.times), np.nanmax(spikes.times), centres.min(), centres.max()]
        shift = (np.ptp(ends) + 2 * dt) * np.arange(len(ids))
        starts += shift[np.searchsorted(ids, bins.trials[rows])]
    starts -= ROUNDING * dt
    for chunk in sources.chunks(len(spikes.times)):
        times = spikes.times[chunk]
        if shift is not None and spikes.trials is not None:
            times = times + shift[np.searchsorted(ids, spikes.trials[chunk].astype(ids.dtype))]
        order = np.argsort(times, kind="stable")
        times = times[order]
        columns = spikes.columns[chunk][order]
        low, high = np.searchsorted(times, [starts, starts + lengths * dt])
        for k in np.flatnonzero(high > low):
            part = slice(low[k], high[k])
            row = rows[k] + np.minimum(((times[part] - starts[k]) / dt).astype(int), lengths[k] - 1)
            yield row, columns[part], chunk.start + order[part]
