"""The tables that DeepLabCut saves through pandas. pandas would unpickle, so it is not used."""

from __future__ import annotations

import pickletools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from torchfilter.recordings import arrays

if TYPE_CHECKING:
    import h5py

_CURE = "expected a DeepLabCut table: save others as CSV"
_LAYOUT = ("MARK", "LIST", "EMPTY_LIST", "APPEND", "APPENDS", "STOP", "PROTO", "FRAME")
Read = Callable[["h5py.Dataset"], np.ndarray]


def read(frame: h5py.Group, load: Read) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The columns by names such as snout/x, without the scorer's level, and the index."""
    if "table" in frame:
        blocks, index = _from_table(frame, load)
    else:
        blocks, index = _from_fixed(frame, load)
    columns = {}
    for labels, values in blocks:
        if any(len(label) < 3 for label in labels) or values.shape != (len(index), len(labels)):
            raise ValueError(f"it is a pandas table without body parts; {_CURE}")
        for label, column in zip(labels, values.T, strict=True):
            columns["/".join(label[1:])] = arrays.numbers(label[-1], column)
    if not columns or index.dtype.kind not in "iuf":
        raise ValueError(f"it is a pandas table without numbered frames; {_CURE}")
    return columns, index.astype(np.float64)


Blocks = list[tuple[list[tuple[str, ...]], np.ndarray]]


def _from_table(frame: h5py.Group, load: Read) -> tuple[Blocks, np.ndarray]:
    rows = load(frame["table"])
    labels = frame["table"].attrs
    fields = [field for field in rows.dtype.names or () if field.startswith("values_block")]
    blocks = [(_tuples(bytes(labels[f"{field}_kind"])), rows[field]) for field in fields]
    return blocks, rows["index"]


def _from_fixed(frame: h5py.Group, load: Read) -> tuple[Blocks, np.ndarray]:
    blocks: Blocks = []
    for block in range(int(frame.attrs.get("nblocks", 0))):
        items = f"block{block}_items"
        levels = []
        for level in range(int(frame.attrs.get(f"{items}_nlevels", 0))):
            words, codes = (load(frame[f"{items}_{part}{level}"]) for part in ("level", "label"))
            levels.append([*map(arrays.text, words[codes].tolist())])
        blocks.append(([*zip(*levels, strict=True)], load(frame[f"block{block}_values"])))
    return blocks, load(frame["axis1"]) if "axis1" in frame else np.zeros(0)


def _tuples(stream: bytes) -> list[tuple[str, ...]]:
    """The tuples of text in a pickled list. Its instructions are only listed, never carried out."""
    found = []
    words = list[str]()
    memo = dict[int, str]()
    last = None
    for instruction, argument, _ in pickletools.genops(stream):
        kind = instruction.name
        word = None
        if "UNICODE" in kind or "STRING" in kind:
            word = str(argument)
            words.append(word)
        elif kind.endswith("GET") and argument in memo:
            words.append(memo[argument])
        elif kind.endswith("PUT") or kind == "MEMOIZE":
            memo[len(memo) if argument is None else argument] = last or ""
        elif kind.startswith("TUPLE"):
            found.append(tuple(words))
            words = []
        elif kind not in _LAYOUT:
            raise ValueError(f"the names of its columns are not plain text; {_CURE}")
        last = word
    return found
