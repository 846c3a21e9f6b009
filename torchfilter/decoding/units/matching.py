"""Finding a decoder's units among those of another recording."""

from collections.abc import Iterable, Sequence

import numpy as np

from torchfilter.recordings import Recording, arrays, binning

# A recording whose units fire this many times more or less is on another clock.
_RATE_FACTOR = 30
# So many stretches this brief are warned of, and so are so many seconds running without any data.
_MANY_GAPS, _BRIEF_SECONDS, _BLIND_SECONDS = 10, 10.0, 2.0


def names(units: tuple[str, ...] | None, columns: Iterable[int]) -> list[str]:
    return [units[k] if units else str(k) for k in columns]


def require_kind(recording: Recording, continuous: bool) -> None:
    if recording.continuous and not continuous:
        raise ValueError("the recording has continuous features; expected spikes, as in training")
    if continuous and not recording.continuous:
        raise ValueError(
            "the recording has spike counts; expected continuous features, as in training: "
            "name them with --features, or give continuous=True"
        )


def in_bins_of(recording: Recording, dt: float) -> Recording:
    """The recording in a decoder's bins of `dt`, which must hold a whole number of its own."""
    factor = round(dt / recording.dt)
    if factor < 1 or not binning.same_width(factor * recording.dt, dt):
        raise ValueError(
            f"the recording has bins of {recording.dt:g} s, which cannot make the decoder's "
            f"{dt:g} s; bin the spike times again at {dt:g} s, or fit a decoder on bins of "
            f"{max(factor, 1) * recording.dt:g} s"
        )
    wider = binning.widen(recording, dt)
    if factor > 1:
        arrays.notify(
            f"the recording's {len(recording)} bins of {recording.dt:g} s are joined into the "
            f"decoder's {len(wider)} of {dt:g} s; the result's `times` say where those lie"
        )
    return wider


def note_gaps(recording: Recording, index: np.ndarray) -> None:
    """Warn of the two ways in which gaps in a recording cost accuracy."""
    starts = recording.starts
    dt = recording.dt
    if len(starts):
        seconds = np.median(np.diff(starts, append=len(recording))) * dt
    else:
        seconds = 0
    if len(starts) >= len(recording.trial_starts) + _MANY_GAPS and seconds < _BRIEF_SECONDS:
        arrays.notify(
            f"the recording has {len(starts)} stretches of about {seconds:.2g} s, and decoding "
            "starts afresh at each; if they were cut out with a mask, decode the whole recording "
            "and apply the mask to the result"
        )
    blind = np.flatnonzero(np.isnan(recording.counts[:, index.max()]))
    blind = blind[np.isnan(take(recording.counts[blind], index)).all(1)]
    run = max(1, round(_BLIND_SECONDS / dt))
    if len(blind) > run and (blind[run:] - blind[:-run] == run).any():
        note_blindness(f" in {len(blind) * dt:.3g} s of the recording")


def note_blindness(when: str) -> None:
    arrays.notify(
        f"every unit is missing{when}, so the estimate there rests on no data, and its "
        "intervals widen to the behaviour's own range"
    )


def require_marks(recording: object) -> np.ndarray:
    if not isinstance(recording, Recording) or recording.marks is None:
        raise ValueError(
            "the spikes have no marks; expected a recording with the electrode and the marks of "
            "each spike: name them with --marks, or give marks= to read_recording or bin_spikes"
        )
    return recording.marks


def note_marks(recording: Recording, used: bool) -> None:
    if recording.marks is not None and not used:
        arrays.notify(
            "this decoder counts each electrode's spikes and ignores their marks; to use those, "
            "fit a MarkedDecoder (--method marked)"
        )


def columns(
    recording: Recording,
    units: tuple[str, ...] | None,
    count: int,
    active: list[int],
    *,
    quiet: bool = False,
    days: np.ndarray | None = None,
) -> np.ndarray:
    """The column of each `active` unit in the recording, or -1 where it has none.

    `days` `[days, U]` says which units each recording of training had. Those of one are enough.
    """
    found = recording.counts.shape[1]
    if units is None or recording.units is None:
        if found != count:
            whose = "the decoder's" if units is None else "its"
            raise ValueError(
                f"the recording has {found} units; expected {count}, in the order of training, "
                f"since {whose} units have no ids"
            )
        return np.array(active)
    place = {unit: k for k, unit in enumerate(recording.units)}
    index = np.array([place.get(units[k], -1) for k in active])
    expected = np.array(active)
    if days is not None:
        shares = (days & (index >= 0)).sum(1) / days.sum(1).clip(1)
        expected = expected[days[shares.argmax()]]
    absent = [units[k] for k in expected if units[k] not in place]
    if 2 * len(absent) > len(expected):
        raise ValueError(
            f"the recording lacks {len(absent)} of the decoder's {len(expected)} units "
            f"({arrays.listing(absent)}); expected the same unit ids as in training"
        )
    if quiet:
        return index
    if absent:
        arrays.notify(
            f"units {arrays.listing(absent)} are not in the recording, and count as missing"
        )
    known = set(units)
    unknown = [unit for unit in recording.units if unit not in known]
    if unknown:
        arrays.notify(f"units {arrays.listing(unknown)} are new to the decoder, and are left out")
    return index


def take(counts: np.ndarray, columns: np.ndarray | Sequence[int]) -> np.ndarray:
    """Those `columns`, with NaN for -1. All columns in their order are not copied."""
    index = np.asarray(columns)
    plain = counts.flags.writeable and counts.flags.c_contiguous
    if plain and np.array_equal(index, np.arange(counts.shape[1])):
        return counts
    taken = np.take(counts, index, axis=1)
    taken[:, index < 0] = np.nan
    return taken


def compare_rates(recording: Recording, index: np.ndarray, rates: np.ndarray) -> None:
    """Warn of a population that is far quieter or busier than it was in training."""
    sample = take(recording.counts[:: 1 + len(recording) // 2048], index)
    found = np.nansum(sample)
    expected = (~np.isnan(sample)).sum(0) @ rates
    if expected > 200 and not 1 / _RATE_FACTOR < found / expected < _RATE_FACTOR:
        arrays.notify(
            f"the units fire {found / expected:.2g} times as much as in training; check that the "
            "spike times are in seconds (--spike-clock)"
        )
