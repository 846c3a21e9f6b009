"""MATLAB files. A field of a struct is named as in MATLAB, such as `session.pos`."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torchfilter.recordings import arrays
from torchfilter.recordings.formats import hdf5, matclust, suite2p, variables
from torchfilter.recordings.formats.variables.pool import Tree, flatten
from torchfilter.recordings.sources import Counts, Request, Source, SpikeTimes

if TYPE_CHECKING:
    import h5py


def read(path: Path, request: Request) -> Source:
    with path.open("rb") as stream:
        hierarchical = stream.read(10) == b"MATLAB 7.3"
    tree = _read_hdf5(path) if hierarchical else _read_classic(path)
    spikes: SpikeTimes | Counts | None = matclust.take(tree, request)
    found = dict(flatten(tree))
    if spikes is None and request.wants_spikes and (spikes := suite2p.from_matlab(found, request)):
        found = {name: value for name, value in found.items() if not suite2p.is_output(name)}
    return variables.interpret(found, request, spikes)


def _damaged(error: Exception) -> ValueError:
    return ValueError(f"it is truncated, damaged or not a MATLAB file ({error})")


def _read_classic(path: Path) -> dict[str, Tree]:
    from scipy import io

    # SciPy's reader fails on a damaged file with errors of almost any type.
    try:
        shapes = [shape for _, shape, _ in io.whosmat(path)]
    except Exception as error:
        raise _damaged(error) from None
    # Cells and structs do not tell their size, which is at least that of the file.
    size = max(sum(4 * math.prod(shape) for shape in shapes), path.stat().st_size)
    arrays.require_fits("its arrays", size)
    try:
        contents = io.loadmat(path)
    except Exception as error:
        raise _damaged(error) from None
    return {name: _convert(name, v) for name, v in contents.items() if not name.startswith("__")}


def _convert(name: str, value: np.ndarray) -> Tree:
    if hasattr(value, "toarray"):
        arrays.require_fits(name, 8 * math.prod(value.shape))
        return value.toarray()
    if type(value) is not np.ndarray:  # An object, such as a table, or a function.
        return np.zeros(0)
    fields = value.dtype.names
    if fields:
        items: list[Tree] = [
            {field: _convert(name, item[field]) for field in fields} for item in value.ravel("F")
        ]
        return items[0] if len(items) == 1 else items
    if value.dtype == object:
        return _cells([_convert(name, item) for item in value.ravel("F")], value.shape)
    return np.squeeze(value) if value.size else np.zeros(0)


def _cells(items: list[Tree], shape: tuple[int, ...]) -> list[Tree]:
    """A cell array from its items, column by column. A grid of vectors stays a list of rows."""
    vectors = all(isinstance(item, np.ndarray) and item.ndim < 2 for item in items)
    if len(shape) == 2 and min(shape) > 1 and vectors:
        return [items[row :: shape[0]] for row in range(shape[0])]
    return items


def _read_hdf5(path: Path) -> dict[str, Tree]:
    from scipy.sparse import csc_array

    def convert(node: h5py.Group | h5py.Dataset) -> Tree:
        if "MATLAB_sparse" in node.attrs:
            shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
            budget.spend(8 * math.prod(shape))
            if "data" not in node:
                return np.zeros(shape)
            parts = tuple(budget.read(node[part]) for part in ("data", "ir", "jc"))
            return csc_array(parts, shape=shape).toarray()
        if hdf5.is_group(node):
            fields = {n: child for n, child in hdf5.children(node) if not n.startswith("#")}
            found = {name: convert(child) for name, child in fields.items()}
            # The fields of a struct array are references, with no class of their own.
            bare = [c for c in fields.values() if "MATLAB_class" not in c.attrs and _refers(c)]
            if not bare or len(bare) < len(fields):
                return found
            columns = [column for column in found.values() if isinstance(column, list)]
            return [dict(zip(found, row, strict=True)) for row in zip(*columns, strict=False)]
        if node.attrs.get("MATLAB_empty") or "MATLAB_object_decode" in node.attrs:
            return np.zeros(0)
        values = budget.read(node)
        if node.attrs.get("MATLAB_class") == b"char":
            return np.array("".join(map(chr, values.ravel())))
        if _refers(node):
            items = [convert(file[reference]) for reference in values.ravel()]
            if "MATLAB_class" in node.attrs:
                return _cells(items, values.shape[::-1])
            return items
        return np.squeeze(values.T)  # MATLAB stores columns first.

    budget = hdf5.Budget()
    with hdf5.opened(path, "a MATLAB file") as file:
        return {n: convert(child) for n, child in hdf5.children(file) if not n.startswith("#")}


def _refers(node: h5py.Group | h5py.Dataset) -> bool:
    return not hdf5.is_group(node) and node.dtype == object
