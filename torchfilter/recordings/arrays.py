"""Checks that every source of a recording shares."""

import warnings
from collections import Counter
from collections.abc import Iterable

import numpy as np

from torchfilter.ops.arrays import as_array

# Ten hours of 2,000 units in 50 ms bins take 5.4 GiB as float32.
SIZE_LIMIT = 16 * 2**30


def require_fits(what: str, size: float, cure: str = "use a part of the recording") -> None:
    if size > SIZE_LIMIT:
        found = size / 2**30
        limit = SIZE_LIMIT / 2**30
        raise ValueError(f"{what} would take {found:.3g} GiB; expected at most {limit:.3g}: {cure}")


def numbers(
    name: str, values: object, dtype: type = np.float64, *, missing: bool = True
) -> np.ndarray:
    """Floats, with NaN for entries that are masked or missing."""
    return np.asarray(as_array(name, values, missing=missing), dtype=dtype, order="C")


def vector(name: str, values: object) -> np.ndarray:
    """A row or a column, as `[n]`."""
    array = numbers(name, values)
    if sum(size > 1 for size in array.shape) > 1:
        raise ValueError(f"{name} has shape {list(array.shape)}; expected one row or column")
    return array.reshape(-1)


def positive(name: str, value: object, meaning: str) -> float:
    array = numbers(name, value)
    if array.size != 1 or not 0 < array.item() < np.inf:
        if array.size == 1:
            found = array.item()
        else:
            found = f"an array of shape {list(array.shape)}"
        raise ValueError(f"{name} is {found}; expected one positive number, {meaning}")
    return array.item()


def time_first(name: str, values: np.ndarray, length: int | None, other: str = "") -> np.ndarray:
    """`values` as `[length, n]`, transposed if need be. `other` is what has that length."""
    table = values[:, None] if values.ndim == 1 else values
    if table.ndim == 2 and length is not None and len(table) != length:
        if table.shape[1] != length:
            raise ValueError(
                f"{name} has shape {list(values.shape)} and {other} has {length} entries; "
                "expected one axis of that length"
            )
        table = np.ascontiguousarray(table.T)
    if table.ndim != 2 or table.shape[1] == 0:
        raise ValueError(f"{name} has shape {list(values.shape)}; expected a table, a row a time")
    return table


def forbid(name: str, values: np.ndarray, bad: np.ndarray, expected: str, first: int = 0) -> None:
    """Raise on the first entry that `bad` marks. `values` begins at row `first` of the whole."""
    if bad.any():
        index = np.argwhere(bad)[0].tolist()
        found = values[tuple(index)]
        place = [index[0] + first, *index[1:]]
        raise ValueError(f"{name}{place} is {found:g}; expected {expected}")


def text(label: object) -> str:
    return (label.decode(errors="replace") if isinstance(label, bytes) else str(label)).strip()


def unit_id(label: object) -> str:
    """One spelling for 7, 7.0, "07" and b"7", and for "TT1" and "tt1"."""
    whole, _, fraction = text(label).partition(".")
    if whole.removeprefix("-").isdecimal() and not fraction.strip("0"):
        return str(int(whole))
    return text(label).casefold()


def unit_ids(labels: Iterable[object]) -> tuple[str, ...]:
    ids = tuple(map(unit_id, labels))
    repeated = [name for name, count in Counter(ids).items() if count > 1]
    if repeated:
        raise ValueError(f"the unit id {repeated[0]!r} appears twice; expected distinct ids")
    return ids


def listing(names: Iterable[str], most: int = 12) -> str:
    every = list(names)
    return ", ".join(every[:most]) + (", ..." if len(every) > most else "") or "nothing"


def notify(message: str) -> None:
    """Tell of a choice that was made for the user."""
    warnings.warn(message, UserWarning, stacklevel=3)
