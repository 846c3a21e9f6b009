"""Variables that are stored by trial: which axis is which, and their ids."""

import itertools

import numpy as np

from torchfilter.recordings import arrays, names, stacks
from torchfilter.recordings.formats.variables.pool import Pool, Value, is_numeric, leaves, length
from torchfilter.recordings.sources import Request

_AXES = ("trials", "time", "units")
# The axes of the trials, of time and of the units, from the most usual order to the least.
_ORDERS = ((0, 1, 2), (0, 2, 1), (2, 1, 0), (2, 0, 1), (1, 2, 0), (1, 0, 2))


def adopt(pool: Pool, count: int, request: Request) -> np.ndarray:
    """The ids of `count` trials: the file's own if they are distinct, or else from 0."""
    offered = [name for name in pool.sized(count) if isinstance(pool.free[name], np.ndarray)]
    name = request._replace(trials=request.trials or None).trial_labels(offered)
    pool.trials = np.arange(count)
    if isinstance(request.trials, str):
        asked = names.key(request.trials)
    else:
        asked = None
    if name is None and asked not in (None, *names.TRIAL_TABLES):
        raise ValueError(f"it is stored by trial already; leave out --trials {request.trials}")
    if name is not None:
        ids = stacks.of_rows(np.ravel(pool.free.pop(name)))
        if len(np.unique(ids)) == count and stacks.NO_TRIAL not in ids.tolist():
            pool.trials = ids
    return pool.trials


def end_to_end(value: Value) -> np.ndarray:
    return np.concatenate([part.ravel() for part in leaves(value) if part.size] or [np.zeros(0)])


def outer_axis(pool: Pool, name: str, outer: int, inner: int, request: Request) -> str | None:
    """Whether a list of `outer` lists of `inner` trains is by "trials" or by "units" first.

    None if nothing shows that there are trials. A list of plain trains has an `inner` of 0.
    """
    if "trials" in request.axes:
        return next(axis for axis in request.axes if axis != "time")
    path = [word.removesuffix("s") for word in names.words(name)]
    if "trial" in path:
        before = {*path[: path.index("trial")]}
        if inner and before & {"unit", "neuron", "cell", "cluster"}:
            return "units"
        return "trials"
    paths = [v for v in pool.free.values() if isinstance(v, list) and not isinstance(v[0], list)]
    sizes = {len(v) for v in paths} | {length(pool.free[n]) for n in pool.free if _is_ids(n)}
    if not inner or len({outer, inner} & sizes) != 1 or outer == inner:
        return None
    return "trials" if outer in sizes else "units"


def time_second(pool: Pool, name: str, value: Value, request: Request) -> stacks.Stack:
    """Trials of `[T, units]`. Arrays that go with them are turned likewise."""
    listed = isinstance(value, list)
    given = stacks.read(name, value, np.float32)
    if isinstance(given, list):
        return given
    if given.ndim < 3:
        return given.reshape(len(given), -1, 1)
    if given.ndim > 3:
        raise ValueError(f"{name} has shape {list(given.shape)}; expected trials, time and units")
    order = _order(pool, name, given.shape, listed, request)
    trial, time, _ = order
    sizes = given.shape[trial], given.shape[time]
    for other, array in pool.free.items():
        if is_numeric(array) and array.ndim == 3:
            fits = (array.shape[trial], array.shape[time]) == sizes
            pool.free[other] = array.transpose(order) if fits else array
        elif is_numeric(array) and time < trial and array.shape == sizes[::-1]:
            pool.free[other] = array.T
    return given.transpose(order)


def _is_ids(name: str) -> bool:
    return names.key(name) in names.TRIALS


def _order(
    pool: Pool, name: str, shape: tuple[int, ...], listed: bool, request: Request
) -> tuple[int, int, int]:
    """The order of axes that fits the file's times, ids and behaviour."""
    if request.axes:
        axes = ("trials", *request.axes) if listed and len(request.axes) == 2 else request.axes
        if len(axes) != 3 or (listed and axes[0] != "trials"):
            found = f"--axes is {' '.join(request.axes)}, and {name} has shape {list(shape)}"
            raise ValueError(f"{found}; expected trials, time and units in the order of those axes")
        return axes.index("trials"), axes.index("time"), axes.index("units")
    orders = [order for order in _ORDERS if not (listed and order[0])]
    shapes = {other: _shape(value) for other, value in pool.free.items()}
    for axis, role in enumerate((names.TRIALS, names.TIMES, names.UNITS)):
        sizes = {max(s) for n, s in shapes.items() if names.key(n) in role and len(s) == 1}
        orders = [order for order in orders if shape[order[axis]] in sizes] or orders
    pairs = {pair for s in shapes.values() for pair in itertools.permutations(s, 2)}
    fitting = [order for order in orders if (shape[order[0]], shape[order[1]]) in pairs]
    orders = fitting or orders
    if len(orders) == 1 or (orders[0] == _ORDERS[0] and (fitting or not listed)):
        return orders[0]
    best = max(orders, key=lambda order: shape[order[1]])
    if len({(shape[order[0]], shape[order[1]]) for order in orders}) > 1:
        axes_found = " ".join(_AXES[best.index(axis)] for axis in range(3))
        arrays.notify(f"taking {name} {list(shape)} to be {axes_found}; --axes gives another order")
    return best


def _shape(value: Value) -> tuple[int, ...]:
    if isinstance(value, list):
        whole = (len(value), *_shape(value[0]))
    else:
        whole = value.shape
    return tuple(size for size in whole if size != 1)
