"""Times in ticks or frames, and the checks that they have become seconds on one clock."""

from typing import NamedTuple

import numpy as np

from torchfilter.recordings import arrays, names

CURE = "if they count milliseconds or samples, give the ticks a second with --spike-clock"
_BEHAVIOUR_CURE = (
    "if the behaviour's stamps count frames or milliseconds, give the ticks a second with "
    "--behaviour-clock; if the spike times were divided too often, leave out --spike-clock"
)
# So many spikes in under a minute, at a rate that no neuron keeps up, were divided too often.
_MANY_SPIKES, _BRIEF, _FASTEST = 1000, 60.0, 500.0
_FEWEST_BINS = 10


class Clock(NamedTuple):
    """The ticks a second that the user gave with `flag`, or 1."""

    flag: str
    given: float = 1.0

    def rate(self, stated: float, source: str) -> float:
        """The one rate to divide by, when the file's `source` may state one too."""
        if self.given == 1:
            return stated
        if stated != 1 and not agree(stated, self.given):
            raise ValueError(
                f"{source} has {stated:g} ticks a second, and {self.flag} is {self.given:g}; "
                "expected one rate: leave out the flag, or correct the file"
            )
        if stated == 1:
            return self.given
        if abs(stated / self.given - 1) > 1e-5:
            arrays.notify(f"{self.flag} is {self.given:.8g}; taking the {stated:.8g} of {source}")
        return stated

    def seconds(self, times: np.ndarray, name: str) -> np.ndarray:
        """`times` in seconds. Their name may state a unit, as "time (ms)" does."""
        rate = self.rate(names.ticks(name), name)
        return times if rate == 1 else times / rate


def agree(found: float, expected: float) -> bool:
    """Whether two rates, or two widths of bins, differ by no more than clocks do."""
    return abs(found - expected) <= 0.01 * expected


def frame_times(frames: np.ndarray, rate: float) -> np.ndarray:
    """The middle of each frame. Frame 0 starts at time 0, as a recording's first bin does."""
    return (frames + 0.5) / rate


def require_shared(start: float, stop: float, first: float, last: float) -> None:
    """The spikes, from `start` to `stop`, must overlap the behaviour, from `first` to `last`."""
    spikes = stop - start
    tracked = last - first
    shared = min(stop, last) - max(start, first)
    if spikes > 200 * tracked or shared < 0.1 * tracked:
        cure = CURE if spikes >= tracked else _BEHAVIOUR_CURE
        raise ValueError(
            f"the spikes run from {start:.6g} to {stop:.6g} and the behaviour from {first:.6g} to "
            f"{last:.6g}; expected the same units and origin of time: {cure}"
        )


def require_plausible(spikes: int, units: int, seconds: float, dt: float) -> None:
    """Refuse thousands of spikes that fall in a few bins."""
    crowded = seconds < _BRIEF and spikes > _FASTEST * seconds * units
    if spikes >= _MANY_SPIKES and (crowded or seconds < (_FEWEST_BINS - 1) * dt):
        raise ValueError(
            f"its {spikes:,} spikes lie within {seconds:.3g} s, for bins of {dt:g} s; expected a "
            "longer time: leave out --spike-clock if the times are in seconds already, and check "
            "that --bin-width is in seconds"
        )
