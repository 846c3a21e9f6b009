"""MatClust's files, and the nested cells that its export writes: {day}{epoch}{tetrode}{cluster}."""

from collections.abc import Iterator

import numpy as np

from torchfilter.recordings import arrays, names, sources
from torchfilter.recordings.formats.variables.pool import Tree, is_numeric
from torchfilter.recordings.sources import Request, SpikeTimes

Place = tuple[int, ...]  # Indices from 1, as in MATLAB.
Columns = dict[str, np.ndarray]


def take(tree: dict[str, Tree], request: Request) -> SpikeTimes | None:
    """The spikes, which leave `tree`. Positions by day and epoch become plain variables in it."""
    if "clustdata" in tree and "clustattrib" in tree and request.wants_spikes:
        return _from_session(tree.pop("clustdata"), tree.pop("clustattrib"), request)
    nested: dict[str, dict[Place, Columns]] = {}
    for name, value in [*tree.items()]:
        found = {place: _columns(item) for place, item in _structs(value, ())}
        depths = {len(place) for place in found}
        if len(depths) != 1 or min(depths) < 2 or not any("time" in c for c in found.values()):
            continue
        depth = min(depths)
        spiking = "spike" in name.casefold() or min(depths) > 2
        if not spiking and not any("x" in columns for columns in found.values()):
            continue
        del tree[name]
        if depth == (4 if spiking else 2):
            days = sorted({place[0] for place in found})
        else:
            days = [0]
        for day in days:
            label = f"{name}.day{day}" if len(days) > 1 else name
            part = {place: columns for place, columns in found.items() if day in (0, place[0])}
            if spiking:
                nested[label] = part
            else:
                tree[label] = _joined([columns for columns in part.values() if "time" in columns])
    if not (nested and request.wants_spikes) or request.features is not None:
        return None
    if request.spikes is None and len(nested) > 1:
        raise ValueError(
            f"it has several sets of spikes ({arrays.listing(nested)}); choose with --spikes"
        )
    if request.spikes is not None and not names.matching(nested, request.spikes) and tree:
        return None
    if request.spikes:
        chosen = names.chosen(nested, request.spikes, "--spikes")
    else:
        chosen = min(nested)
    return _from_cells(nested[chosen], request)


def _structs(tree: Tree, place: Place) -> Iterator[tuple[Place, dict[str, Tree]]]:
    if isinstance(tree, dict):
        yield place, tree
    elif isinstance(tree, list):
        for k, item in enumerate(tree, 1):
            yield from _structs(item, (*place, k))


def _columns(struct: dict[str, Tree]) -> Columns:
    """A struct has a vector of times, or a table `data` whose columns `fields` names."""
    data = struct.get("data")
    fields = struct.get("fields")
    if is_numeric(data) and isinstance(fields, np.ndarray) and data.ndim <= 2:
        columns = zip(str(fields).split(), np.atleast_2d(data).T, strict=False)
        return dict(columns) if data.size else {"time": np.zeros(0)}
    clock = names.find(struct, (*names.SPIKE_TIMES, *names.TIMES))
    times = struct.get(clock or "")
    return {"time": np.ravel(times)} if is_numeric(times) else {}


def _joined(epochs: list[Columns]) -> Tree:
    used = [columns for columns in epochs if len(columns["time"])] or epochs
    shared = [name for name in used[0] if all(name in columns for columns in used)]
    return {name: np.concatenate([columns[name] for columns in used]) for name in shared}


def _from_cells(found: dict[Place, Columns], request: Request) -> SpikeTimes:
    """A unit for each tetrode and cluster. In an epoch where it has no struct, it is missing."""
    units: dict[Place, dict[Place, np.ndarray]] = {}
    spans: dict[Place, tuple[float, float]] = {}
    for place, columns in found.items():
        times = arrays.vector("time", columns.get("time", ())) / request.spike_clock.given
        units.setdefault(place[-2:], {})[place[:-2]] = times
        first, last = spans.get(place[:-2], (np.inf, -np.inf))
        spans[place[:-2]] = np.nanmin(times, initial=first), np.nanmax(times, initial=last)
    trains = [np.concatenate([*units[unit].values()]) for unit in sorted(units)]
    spikes = sources.spike_trains(
        trains, [f"{tetrode}/{cluster}" for tetrode, cluster in sorted(units)]
    )
    epochs = sorted(
        (epoch for epoch in spans if np.isfinite(spans[epoch][0])), key=spans.__getitem__
    )
    # An epoch reaches halfway to the next, so that its first and last bins are whole.
    bounds = np.array([spans[epoch] for epoch in epochs]).reshape(-1, 2)
    edges = np.r_[-np.inf, (bounds[:-1, 1] + bounds[1:, 0]) / 2, np.inf]
    observed = [
        np.array([edges[k : k + 2] for k, epoch in enumerate(epochs) if epoch in units[unit]])
        for unit in sorted(units)
    ]
    return spikes._replace(observed=observed if len(epochs) > 1 else None)


def _from_session(data: Tree, attributes: Tree, request: Request) -> SpikeTimes:
    """One tetrode, as MatClust saves it: each cluster lists its rows of the table `params`."""
    if not (isinstance(data, dict) and isinstance(attributes, dict) and "params" in data):
        raise ValueError("clustdata has no params; expected a file that MatClust saved")
    stated = arrays.positive("UnitsPerSec", data.get("UnitsPerSec", 1.0), "the ticks in a second")
    ticks = np.atleast_2d(arrays.numbers("params", data["params"]))[:, 0]
    times = ticks / request.spike_clock.rate(stated, "UnitsPerSec")
    trains = {}
    for place, cluster in _structs(attributes.get("clusters", []), ()):
        rows = arrays.vector("index", cluster.get("index", ()))
        outside = ~((rows >= 1) & (rows <= len(times)))
        arrays.forbid("a cluster's index", rows, outside, "a row of params")
        trains[place[-1] if place else 1] = times[rows.astype(np.intp) - 1]
    return sources.spike_trains(trains.values(), trains)
