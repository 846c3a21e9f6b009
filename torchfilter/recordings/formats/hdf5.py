"""Plain HDF5 files. A dataset or attribute is named by its path, such as `session/pos`."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torchfilter.recordings import arrays, names, sources
from torchfilter.recordings.formats import deeplabcut, nwb, pandas_hdf5, variables
from torchfilter.recordings.formats.variables.pool import Tree, flatten
from torchfilter.recordings.sources import Request, Source

if TYPE_CHECKING:
    import h5py

_NUMBERED = re.compile(r"([^\W\d_]*)[ _-]?(\d+)")


class Budget:
    """Holds what is read from one file to the size limit, before it is read."""

    def __init__(self) -> None:
        self.total = 0

    def spend(self, size: int) -> None:
        self.total += size
        arrays.require_fits("its arrays", self.total)

    def read(self, dataset: h5py.Dataset) -> np.ndarray:
        if dataset.external or dataset.is_virtual:
            raise ValueError(f"{dataset.name} is stored in other files; expected it in this one")
        if dataset.shape is None:
            return np.zeros(0)
        self.spend(max(dataset.nbytes, dataset.id.get_storage_size()))
        return np.asarray(dataset[()])


def read(path: Path, request: Request) -> Source:
    with opened(path, "an HDF5 file") as file:
        budget = Budget()
        is_nwb = "nwb_version" in file.attrs
        if {"tracks", "node_names", "track_occupancy"} <= file.keys():
            raise ValueError(
                "it is an analysis file of SLEAP, which is not read; export the poses as CSV or NWB"
            )
        frames = [node for _, node in children(file) if "pandas_type" in node.attrs]
        if frames:
            columns, index = pandas_hdf5.read(frames[0], budget.read)
            return deeplabcut.interpret([*columns], columns.__getitem__, index, request)
        tree = {} if is_nwb else _group(file, budget, ())
    if is_nwb:
        return nwb.read(path, request)
    return variables.interpret(dict(flatten(tree, mark="/")), request)


@contextmanager
def opened(path: Path, kind: str) -> Iterator[h5py.File]:
    try:
        import h5py
    except ImportError:
        raise ValueError("reading HDF5 and MATLAB 7.3 files needs h5py: pip install h5py") from None
    try:
        with h5py.File(path, "r") as file:
            yield file
    except (OSError, KeyError, RuntimeError, TypeError, IndexError) as error:
        raise ValueError(f"it is truncated, damaged or not {kind} ({error})") from None


def is_group(node: h5py.Group | h5py.Dataset) -> bool:
    return hasattr(node, "keys")


def children(group: h5py.Group) -> Iterator[tuple[str, h5py.Group | h5py.Dataset]]:
    """The groups and datasets in a group, by their numbers. Links are not followed."""
    import h5py

    for name in sorted(group, key=sources.natural):
        own = isinstance(group.get(name, getlink=True), h5py.HardLink)
        if own and not isinstance(node := group[name], h5py.Datatype):
            yield name, node


def _group(group: h5py.Group, budget: Budget, above: tuple[h5py.Group, ...]) -> dict[str, Tree]:
    found: dict[str, Tree] = {**_attributes(group)}
    for name, node in children(group):
        if is_group(node):
            if node not in (*above, group):
                found[name] = _group(node, budget, (*above, group))
        elif node.ndim <= 3:  # More axes are a film.
            stated = _attributes(node)
            unit = names.unit(stated.get("units", stated.get("unit")))
            if unit.casefold() in names.TICKS and names.ticks(name) == 1:
                name = f"{name} ({unit})"
            found[name] = _values(budget.read(node))
            found |= {f"{name}/{key}": value for key, value in stated.items()}
    return _with_lists(found, group.name.rpartition("/")[2])


def _attributes(node: h5py.Group | h5py.Dataset) -> dict[str, np.ndarray]:
    values = {name: _values(np.asarray(value)) for name, value in node.attrs.items()}
    return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}


def _values(array: np.ndarray) -> Tree:
    """Records become fields, and arrays of varying length a list."""
    if array.dtype.names:
        return {field: _values(array[field]) for field in array.dtype.names}
    if array.dtype != object:
        return array
    if all(isinstance(item, (str, bytes)) for item in array.flat):
        return np.array([*map(arrays.text, array.flat)]).reshape(array.shape)
    items: list[Tree] = [item for item in array.flat if isinstance(item, np.ndarray)]
    if array.ndim == 2 and min(array.shape) > 1:
        width = array.shape[-1]
    else:
        width = 0
    if width:
        return [items[k : k + width] for k in range(0, len(items), width)]
    return items


def _with_lists(found: dict[str, Tree], owner: str) -> dict[str, Tree]:
    """Members such as trial_0 and trial_1, or unit_3 and unit_7, become a list with their ids."""
    members: dict[str, dict[str, int]] = {}
    for name in found:
        match = _NUMBERED.fullmatch(name)
        if match:
            members.setdefault(match[1], {})[name] = int(match[2])
    for stem, numbers in members.items():
        word = names.key(stem or owner)
        of_trials = "trial" in word
        if len(numbers) < 2 or not (
            of_trials or word in (*names.UNITS, *names.SPIKE_TIMES, "spikes")
        ):
            continue
        items = [found.pop(name) for name in numbers]
        if of_trials or isinstance(items[0], dict):
            label = owner or stem
        else:
            label = "spike_times"
        found[stem if stem and isinstance(items[0], dict) else label] = items
        found.setdefault("trial_ids" if of_trials else "unit_ids", np.array([*numbers.values()]))
    return found
