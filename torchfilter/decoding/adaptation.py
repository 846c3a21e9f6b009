"""Carrying a fitted decoder over to a later recording of the same subject."""

import warnings
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchfilter.decoding.decoded import Decoded
from torchfilter.decoding.fitting.folds import FEWEST_BINS
from torchfilter.decoding.scores import score
from torchfilter.decoding.space import Period
from torchfilter.decoding.units import matching, signatures
from torchfilter.decoding.units.faults import FaultDetector
from torchfilter.recordings import Recording, arrays

# With behaviour, a new fit to this share of the later recording is tried against the old one.
TRIAL_SHARE = 0.75
FEWEST_SECONDS = 20
# Without signatures, a unit is lost if its rate is off by this factor, given so many spare spikes.
_FACTOR, _SPARE = 2.0, 30


class Adaptation(NamedTuple):
    """What `Decoder.adapt` did. Units are named by their ids, or else by their columns.

    Attributes:
        moved: The units that were found in another column, and the name of that column.
        lost: The units that were not found. They count as missing from now on.
        scaled: The units whose activity has changed in size, and the gain that makes up for it.
        refitted: Whether a new fit to the later behaviour did better, and took the old one's place.
    """

    moved: dict[str, str]
    lost: list[str]
    scaled: dict[str, float]
    refitted: bool = False


class _Fitted(Protocol):
    def predict(self, recording: Recording) -> Decoded: ...


def refit_is_better(
    later: Recording,
    axes: int,
    period: Period,
    follow_units: Callable[[Recording], _Fitted],
    refit: Callable[[Recording], _Fitted],
) -> bool:
    """Whether a new fit to `later` beats following the units of a decoder of so many `axes`."""
    if later.tracked.sum() * TRIAL_SHARE < FEWEST_BINS:
        return False
    if not axes:
        return True
    if later.state.shape[1] != axes:
        found = f"the behaviour has {later.state.shape[1]} axes"
        raise ValueError(f"{found}; expected {axes}, as in training")
    past, future = later.split(TRIAL_SHARE)
    try:
        with warnings.catch_warnings(action="ignore"):
            rivals = follow_units(past), refit(past)
            old, new = (score(future.state, d.predict(future), period) for d in rivals)
    except ValueError:  # If the units cannot be recognised, the new fit has no rival.
        return True
    return not old.mean_error <= new.mean_error


def find_units(
    watch: FaultDetector, rates: Tensor, recording: Recording, index: np.ndarray
) -> signatures.Match:
    """Where the units with these mean `rates` are in `recording`, whose ids put them at `index`."""
    seconds = len(recording) * recording.dt
    if seconds < FEWEST_SECONDS:
        raise ValueError(
            f"the recording lasts {seconds:g} s; expected at least {FEWEST_SECONDS} s to adapt to"
        )
    if not watch.signatures.any():
        return _by_rate(rates, recording, index)
    values = torch.from_numpy(matching.take(recording.counts, range(recording.counts.shape[1])))
    known = watch.signatures.cpu().double()
    found = signatures.match(known, values, index, recording.dt, recording.continuous)
    if found is None:
        raise ValueError(
            "the units of the recording do not fire together as they did in training, so over "
            "half have changed or the recording is too short; adapt to one with behaviour"
        )
    return found


def _by_rate(rates: Tensor, recording: Recording, index: np.ndarray) -> signatures.Match:
    arrays.notify(
        "the decoder is of format 1, which knows its units only by their mean rates, so none can "
        "be followed to another column; fit it again to get that"
    )
    counts = matching.take(recording.counts, index)
    expected = (~np.isnan(counts)).sum(0) * rates.cpu().numpy()
    change = np.log((np.nansum(counts, axis=0) + _SPARE) / (expected + _SPARE))
    kept = (index >= 0) & (np.abs(change) < np.log(_FACTOR))
    return signatures.Match(np.where(kept, index, -1), kept.astype(float))


def report(
    names: list[str], recording: Recording, index: np.ndarray, found: signatures.Match
) -> Adaptation:
    later = matching.names(recording.units, range(recording.counts.shape[1]))
    rows = list(zip(names, index, *found, strict=True))
    done = Adaptation(
        {name: later[now] for name, before, now, _ in rows if now not in (before, -1)},
        [name for name, _, now, _ in rows if now < 0],
        {name: float(gain) for name, _, now, gain in rows if now >= 0 and gain != 1},
    )
    if done.lost:
        arrays.notify(f"units {arrays.listing(done.lost)} were not found, and count as missing")
    return done
