"""Carrying a fitted decoder over to a later recording of the same subject."""

from typing import NamedTuple

import numpy as np
import torch

from torchfilter.decoding.units import matching, signatures
from torchfilter.decoding.units.faults import UnitWatch
from torchfilter.recordings import Recording, arrays

# With behaviour, a new fit to this share of the later recording is tried against the old one.
TRIAL_SHARE = 0.75
FEWEST_SECONDS = 20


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


def find_units(watch: UnitWatch, recording: Recording, index: np.ndarray) -> signatures.Match:
    """Where the watch's units are in `recording`, whose ids put them at `index`."""
    if (seconds := len(recording) * recording.dt) < FEWEST_SECONDS:
        raise ValueError(
            f"the recording lasts {seconds:g} s; expected at least {FEWEST_SECONDS} s to adapt to"
        )
    if not watch.signatures.any():
        raise ValueError(
            "the decoder was saved before decoders kept their units' signatures, so it cannot "
            "recognise them; fit it again, or adapt it to a recording with behaviour"
        )
    values = torch.from_numpy(matching.take(recording.counts, range(recording.counts.shape[1])))
    known = watch.signatures.cpu().double()
    found = signatures.match(known, values, index, recording.dt, recording.continuous)
    if found is None:
        raise ValueError(
            "the units of the recording do not fire together as they did in training, so over "
            "half have changed or the recording is too short; adapt to one with behaviour"
        )
    return found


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
