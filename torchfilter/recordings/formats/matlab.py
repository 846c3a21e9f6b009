"""MATLAB files. A field of a struct is named as in MATLAB, such as `session.pos`."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchfilter.recordings import arrays
from torchfilter.recordings.formats import variables
from torchfilter.recordings.sources import Request, Source


def read(path: Path, request: Request) -> Source:
    with path.open("rb") as stream:
        hierarchical = stream.read(10) == b"MATLAB 7.3"
    tree = _read_hdf5(path) if hierarchical else _read_classic(path)
    return variables.interpret(dict(_flatten("", tree)), request)


def _damaged(error: Exception) -> ValueError:
    return ValueError(f"it is truncated, damaged or not a MATLAB file ({error})")


def _read_classic(path: Path) -> dict[str, Any]:
    from scipy import io

    # SciPy's reader fails on a damaged file with errors of almost any type.
    try:
        shapes = [shape for _, shape, _ in io.whosmat(path)]
    except Exception as error:
        raise _damaged(error) from None
    arrays.require_fits("its arrays", sum(4 * math.prod(shape) for shape in shapes))
    try:
        contents = io.loadmat(path, simplify_cells=True)
    except Exception as error:
        raise _damaged(error) from None
    return {name: value for name, value in contents.items() if not name.startswith("__")}


def _read_hdf5(path: Path) -> dict[str, Any]:
    try:
        import h5py
    except ImportError:
        raise ValueError("reading MATLAB 7.3 files needs h5py: pip install h5py") from None
    from scipy.sparse import csc_array

    total = 0

    def convert(node: Any) -> Any:
        nonlocal total
        if "MATLAB_sparse" in node.attrs:
            shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
            return csc_array((node["data"][()], node["ir"][()], node["jc"][()]), shape=shape)
        if isinstance(node, h5py.Group):
            return {name: convert(node[name]) for name in node if not name.startswith("#")}
        if node.attrs.get("MATLAB_empty"):
            return np.zeros(0)
        arrays.require_fits("its arrays", total := total + node.nbytes)
        if node.attrs.get("MATLAB_class") == b"char":
            return "".join(map(chr, node[()].ravel()))
        if h5py.check_ref_dtype(node.dtype):
            return [convert(file[reference]) for reference in node[()].ravel()]
        return np.squeeze(node[()].T)  # MATLAB stores columns first.

    try:
        with h5py.File(path, "r") as file:
            return convert(file)
    except (OSError, KeyError, RuntimeError) as error:
        raise _damaged(error) from None


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Arrays, and lists of arrays for cell arrays and for the fields of struct arrays."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = list(value.ravel())
    if isinstance(value, dict):
        for field, item in value.items():
            yield from _flatten(f"{name}.{field}" if name else field, item)
    elif isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        for field in value[0]:
            yield from _flatten(f"{name}.{field}", [item.get(field) for item in value])
    elif isinstance(value, list):
        yield name, np.array(value) if all(isinstance(item, str) for item in value) else value
    elif hasattr(value, "toarray"):
        arrays.require_fits(name, 8 * math.prod(value.shape))
        yield name, value.toarray()
    else:
        yield name, np.asarray(value)
