"""Binned spikes, with the behaviour that went with them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True, init=False, eq=False)
class Recording:
    """Spike counts `[T, units]` and behaviour `[T, D]` in bins of `dt` seconds.

    NaN marks a count that is missing, or a bin in which tracking was lost.
    """

    counts: np.ndarray
    state: np.ndarray
    dt: float

    def __init__(self, counts: ArrayLike, state: ArrayLike, dt: ArrayLike) -> None:
        spikes, behaviour = (
            _numbers("counts", counts, np.float32),
            _numbers("state", state, np.float64),
        )
        width = _numbers("dt", dt, np.float64)
        if width.size != 1 or not 0 < width.item() < np.inf:
            found = width.item() if width.size == 1 else f"an array of shape {list(width.shape)}"
            raise ValueError(f"dt is {found}; expected one positive number, the bin width in s")
        behaviour = behaviour[:, None] if behaviour.ndim == 1 else behaviour
        for name, values, axis in (("counts", spikes, "units"), ("state", behaviour, "D")):
            if values.ndim != 2 or values.shape[1] == 0:
                raise ValueError(f"{name} has shape {list(values.shape)}; expected [T, {axis}]")
        if len(spikes) != len(behaviour):
            turned = spikes.shape[1] in behaviour.shape or len(spikes) == behaviour.shape[1]
            hint = " (transpose an array that has time second)" if turned else ""
            raise ValueError(
                f"counts has {len(spikes)} bins and state has {len(behaviour)}; "
                f"expected the same number{hint}"
            )
        with np.errstate(invalid="ignore"):
            not_count = (spikes < 0) | np.isinf(spikes) | (spikes % 1 > 0)
        _forbid("counts", spikes, not_count, "a whole number of spikes, not a rate")
        _forbid("state", behaviour, np.isinf(behaviour), "a finite number, or NaN if untracked")
        for name, value in (("counts", spikes), ("state", behaviour), ("dt", width.item())):
            object.__setattr__(self, name, value)

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, bins: slice) -> "Recording":
        return Recording(self.counts[bins], self.state[bins], self.dt)

    def split(self, share: float) -> tuple["Recording", "Recording"]:
        """The first `share` of the bins, and the rest."""
        cut = int(len(self) * share + 1e-9)
        return self[:cut], self[cut:]


def _numbers(name: str, values: ArrayLike, dtype: type) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} has dtype {array.dtype}; expected real numbers")
    return np.asarray(array, dtype=dtype, order="C")


def _forbid(name: str, values: np.ndarray, bad: np.ndarray, expected: str) -> None:
    if bad.any():
        index = np.argwhere(bad)[0].tolist()
        raise ValueError(f"{name}{index} is {values[tuple(index)]:g}; expected {expected}")
