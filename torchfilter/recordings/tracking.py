"""Behaviour, from its own time stamps to the bins."""

import numpy as np

from torchfilter.recordings import arrays
from torchfilter.recordings.sources import Behaviour

# A hole in the time stamps is bridged up to this many usual intervals.
_BRIDGE = 8
_SLOWEST = 2.0


def clean(behaviour: Behaviour, max_still: float) -> tuple[np.ndarray, np.ndarray]:
    """Rising times and their values. Of samples with the same stamp, the first stays."""
    stamps = arrays.vector("times", behaviour.times)
    values = arrays.time_first(
        "state", arrays.numbers("state", behaviour.values), len(stamps), "times"
    )
    arrays.forbid("state", values, np.isinf(values), "a finite number, or NaN if untracked")
    known = np.isfinite(stamps)
    times, first = np.unique(stamps[known], return_index=True)
    if len(times) < 2:
        raise ValueError(f"the behaviour has {len(times)} time stamps; expected a tracked path")
    if len(times) < known.sum() / 4:
        raise ValueError(
            f"the behaviour has {len(times)} distinct time stamps for {known.sum()} samples; "
            "expected one clock that runs on, with enough digits, and not one for each trial"
        )
    if (usual := np.median(np.diff(times))) > _SLOWEST:
        raise ValueError(
            f"the behaviour's time stamps are {usual:.4g} apart; expected seconds: if they count "
            "milliseconds or samples, give the ticks a second with --behaviour-clock"
        )
    values = values[known][first]
    moved = np.flatnonzero(np.r_[True, (values[1:] != values[:-1]).any(1)])
    ends = np.r_[moved[1:], len(times)]
    durations = times[ends - 1] - times[moved]
    if (frozen := durations > max_still).any() and len(moved) > 1:
        values[np.repeat(frozen, ends - moved)] = np.nan
        arrays.notify(
            f"the behaviour is frozen for {durations[frozen].sum():.0f} s in all, which counts as "
            "lost tracking; --max-still sets how long it may stand still"
        )
    return times, values


def sample(times: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Interpolate linearly, but not over a hole, nor over a leap such as an angle's wrap."""
    usual = np.median(np.diff(times))
    after = np.searchsorted(times, at).clip(1, len(times) - 1)
    left, right, span = values[after - 1], values[after], times[after] - times[after - 1]
    share = ((at - times[after - 1]) / span).clip(0, 1)
    nearer = after - (share < 0.5)
    extent = np.fmax.reduce(values) - np.fmin.reduce(values)
    smooth = (np.abs(right - left) <= extent / 2) & (span <= _BRIDGE * usual)[:, None]
    found = np.where(smooth, left + share[:, None] * (right - left), values[nearer])
    outside = (span > _BRIDGE * usual) | (at < times[0]) | (at > times[-1])
    found[outside & (np.abs(at - times[nearer]) > usual)] = np.nan
    return found
