"""Binned spikes, with the behaviour that went with them."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torchfilter.ops.arrays import Values, as_array
from torchfilter.recordings import arrays

_BLOCK = 4096


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Recording:
    """Spike counts and behaviour in bins of equal width.

    Args:
        counts: `[T, units]`, NaN where missing. `[units, T]` is turned if `state` or `times`
            shows it to be so.
        state: The behaviour `[T, D]` or `[T]`, NaN where tracking was lost; None if there is none.
        dt: The width of a bin, in seconds.
        times: The middle of each bin, rising; by default the first bin starts at 0. A step of
            more than 1.5 `dt` is a gap, after which a decoder starts afresh.
        units: An id for each unit, by which a decoder finds it in other recordings.
    """

    counts: np.ndarray
    state: np.ndarray
    dt: float
    times: np.ndarray
    units: tuple[str, ...] | None

    def __init__(
        self,
        counts: ArrayLike | Values,
        state: ArrayLike | None,
        dt: ArrayLike,
        *,
        times: ArrayLike | None = None,
        units: Iterable[Any] | None = None,
    ) -> None:
        width = arrays.positive("dt", dt, "the bin width in seconds")
        spikes = arrays.numbers("counts", counts, np.float32)
        behaviour = None if state is None else arrays.numbers("state", state)
        clock = None if times is None else arrays.vector("times", times)
        if clock is not None:
            spikes = arrays.time_first("counts", spikes, len(clock), "times")
        elif behaviour is not None and behaviour.ndim:
            shared = {*spikes.shape} & {*behaviour.shape[:2]} - {1} or {len(behaviour)}
            spikes = arrays.time_first("counts", spikes, max(shared), "state")
        spikes = arrays.time_first("counts", spikes, None)
        check_counts(spikes)
        if behaviour is not None:
            behaviour = arrays.time_first("state", behaviour, len(spikes), "counts")
            expected = "a finite number, or NaN if untracked"
            arrays.forbid("state", behaviour, np.isinf(behaviour), expected)
        clock = width * (np.arange(len(spikes)) + 0.5) if clock is None else clock
        early = ~(np.diff(clock, prepend=-np.inf) > width / 2) | np.isinf(clock)
        arrays.forbid("times", clock, early, f"each about dt = {width:g} or more after the last")
        ids = None if units is None else arrays.unit_ids(units)
        if ids is not None and len(ids) != spikes.shape[1]:
            raise ValueError(f"units has {len(ids)} ids; expected {spikes.shape[1]}, one a unit")
        vars(self).update(counts=spikes, state=behaviour, dt=width, times=clock, units=ids)

    def __len__(self) -> int:
        return len(self.counts)

    def __repr__(self) -> str:
        state = "no state" if self.state is None else f"state {list(self.state.shape)}"
        return f"Recording(counts {list(self.counts.shape)}, {state}, dt={self.dt:g})"

    def __getitem__(self, bins: slice | np.ndarray) -> "Recording":
        """The bins of a slice, or of a mask `[T]`."""
        bins = bins if isinstance(bins, slice) else as_array("the mask of bins", bins)
        if (bins.step or 1) < 0 if isinstance(bins, slice) else bins.dtype != bool:
            raise ValueError("a recording is indexed by a rising slice or by a mask of its bins")
        part, state = copy.copy(self), None if self.state is None else self.state[bins]
        vars(part).update(counts=self.counts[bins], state=state, times=self.times[bins])
        return part

    @property
    def tracked(self) -> np.ndarray:
        """Whether each bin has behaviour."""
        return np.zeros(len(self), bool) if self.state is None else np.isfinite(self.state).all(1)

    @property
    def starts(self) -> np.ndarray:
        """The first bin of each stretch without a gap."""
        return np.flatnonzero(np.diff(self.times, prepend=-np.inf) > 1.5 * self.dt)

    def split(self, share: float) -> tuple["Recording", "Recording"]:
        """The bins that hold the first `share` of the behaviour, and the rest."""
        if not 0 < share < 1:
            raise ValueError(f"share is {share}; expected a number between 0 and 1")
        bins = np.flatnonzero(self.tracked) if self.tracked.any() else np.arange(len(self) + 1)
        cut = int(bins[int(min(len(bins), len(self)) * share + 1e-9)])
        return self[:cut], self[cut:]


def check_counts(counts: np.ndarray) -> None:
    for first in range(0, len(counts), _BLOCK):
        part = counts[first : first + _BLOCK]
        bad = (part < 0) | np.isinf(part) | (np.floor(part) < part)
        arrays.forbid("counts", part, bad, "a whole number of spikes, not a rate", first)
