"""The variables of a file, from which each part of a recording takes its own."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TypeAlias, TypeGuard

import numpy as np

from torchfilter.recordings import names

# An array, or a list where the file has a cell or a struct for each unit or trial.
Value: TypeAlias = "np.ndarray | list[Value]"
Tree: TypeAlias = "np.ndarray | list[Tree] | dict[str, Tree]"
MOST_AXES = 64


class Pool:
    """A file's variables, and what is known of its trials.

    Attributes:
        every: All variables, as the file has them.
        free: Those that no part has taken yet.
        trials: The id of each trial, if the spikes are stored by trial.
        lengths: The bins of each trial, if they are binned too.
    """

    def __init__(self, variables: Mapping[str, Value]) -> None:
        self.every = variables
        self.free = {name: _gathered(name, value) for name, value in variables.items()}
        self.trials: np.ndarray | None = None
        self.lengths: np.ndarray | None = None

    def sized(self, *sizes: int) -> list[str]:
        """The lists and vectors of these lengths."""
        return [name for name, value in self.free.items() if length(value) in sizes]

    def take(self, role: Sequence[str], among: Iterable[str] | None = None) -> np.ndarray | None:
        """The array that has a role, which is then no longer free."""
        offered = self.free if among is None else among
        name = names.find([n for n in offered if _can_serve(self.free[n])], role)
        return None if name is None else np.asarray(self.free.pop(name))


def is_numeric(value: object) -> TypeGuard[np.ndarray]:
    return isinstance(value, np.ndarray) and value.dtype.kind in "biuf"


def length(value: Value) -> int:
    """The length of a list, row or column; otherwise 0."""
    if isinstance(value, list):
        return len(value)
    if max(value.shape, default=1) == value.size:
        return value.size
    return 0


def leaves(value: Value) -> Iterator[np.ndarray]:
    if isinstance(value, list):
        for item in value:
            yield from leaves(item)
    else:
        yield value


def flatten(tree: Tree, name: str = "", mark: str = ".") -> Iterator[tuple[str, Value]]:
    """Variables by their paths. A field of many structs becomes a list, with an item for each."""
    fields = dict.fromkeys(_fields(tree))
    if fields:
        for field in fields:
            yield from flatten(_field(tree, field), f"{name}{mark}{field}" if name else field, mark)
    else:
        yield name, _plain(tree)


def _fields(tree: Tree) -> Iterator[str]:
    if isinstance(tree, list):
        for item in tree:
            yield from _fields(item)
    elif isinstance(tree, dict):
        yield from tree


def _field(tree: Tree, field: str) -> Tree:
    if isinstance(tree, list):
        return [_field(item, field) for item in tree]
    if isinstance(tree, dict):
        return tree.get(field, np.zeros(0))
    return np.zeros(0)


def _plain(tree: Tree) -> Value:
    """A list of one is its item, as MATLAB makes no difference between the two for structs."""
    if isinstance(tree, np.ndarray):
        return tree
    if isinstance(tree, list):
        items = [_plain(item) for item in tree]
    else:
        items = []
    if len(items) > 1:
        return items
    return items[0] if items else np.zeros(0)


def _gathered(name: str, value: Value) -> Value:
    """A list of single numbers or words as a vector, unless each is the one spike of a unit."""
    if isinstance(value, np.ndarray) or names.key(name) in (*names.SPIKE_TIMES, "spikes"):
        return value
    single = [item for item in value if isinstance(item, np.ndarray) and not item.ndim]
    alike = len(single) == len(value) and len({is_numeric(item) for item in single}) == 1
    return np.array(single) if alike else value


def _can_serve(value: Value) -> bool:
    """One word, as in `units = "cm"`, is a remark and no list of ids."""
    return isinstance(value, np.ndarray) and (is_numeric(value) or value.ndim > 0)
