"""Plain values in a pickled .npy file, read from its opcodes. Nothing is built and nothing runs."""

import io
import itertools
import pickletools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchfilter.recordings import arrays

_STORES, _FETCHES = ("MEMOIZE", "PUT", "BINPUT", "LONG_BINPUT"), ("GET", "BINGET", "LONG_BINGET")
_ARRAY_OPCODES = 60  # NumPy's bytes come within so many of an array's start.


def numbers(path: Path, key: str) -> list[float]:
    """What follows each use of `key` in a dict, or NaN where that is no plain number."""
    pairs = itertools.pairwise(_values(path, key))
    found = [value for before, value in pairs if before == key]
    return [float(x) if isinstance(x, (int, float)) else np.nan for x in found]


def flags(path: Path, key: str, length: int) -> np.ndarray | None:
    """The array of `length` booleans under `key`, or None."""
    after = itertools.dropwhile(lambda value: value != key, _values(path, key))
    for value in itertools.islice(after, _ARRAY_OPCODES):
        if isinstance(value, bytes) and len(value) == length:
            return np.frombuffer(value, np.uint8) > 0
    return None


def _values(path: Path, key: str) -> Iterator[object]:
    """The argument of each opcode that makes a value. A file without the `key` gives none."""
    if not path.is_file():
        return
    arrays.require_fits(path.name, path.stat().st_size)
    if key.encode() not in (raw := path.read_bytes()):
        return
    memo: dict[object, object] = {}
    last: object = None
    try:
        # The header of a .npy file ends with its first line break.
        for opcode, argument, _ in pickletools.genops(io.BytesIO(raw[raw.index(b"\n", 10) + 1 :])):
            if opcode.name in _STORES:
                if last == key:
                    memo[len(memo) if argument is None else argument] = last
                else:
                    memo[len(memo) if argument is None else argument] = None
            elif opcode.name != "FRAME":
                last = memo.get(argument) if opcode.name in _FETCHES else argument
                yield last
    except ValueError as error:
        raise ValueError(f"{path.name} is truncated or damaged ({error})") from None
