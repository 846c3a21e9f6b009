"""DeepLabCut's pose tables, of one animal or several. Columns are named like mouse1/snout/x."""

from collections.abc import Callable, Sequence

import numpy as np

from torchfilter.recordings import arrays, names
from torchfilter.recordings.sources import Behaviour, Request, Source

_AXES = ("x", "y", "z")


def interpret(
    columns: Sequence[str],
    values: Callable[[str], np.ndarray],
    frames: np.ndarray,
    request: Request,
) -> Source:
    """`values` gives a column by its name, and `frames` is the number of each row's frame."""
    request.lacks_spikes("a DeepLabCut table")
    arrays.forbid("frame", frames, ~(frames >= 0), "the number of a frame")
    points: dict[str, dict[str, str]] = {}
    for column in columns:
        point, _, coordinate = column.rpartition("/")
        points.setdefault(point, {})[coordinate.casefold()] = column
    points = {point: found for point, found in points.items() if found.keys() & {*_AXES}}
    for point, found in points.items():
        if not {"x", "y"} <= found.keys():
            raise ValueError(f"{point} has only {arrays.listing(found)}; expected x and y")
    every = [(point, axis) for point in points for axis in _AXES if axis in points[point]]
    picked = []
    for wanted in request.state or names.behaviour([*points], columns):
        single = names.matching((f"{point}/{axis}" for point, axis in every), wanted)
        if len(single) == 1 and not names.matching(points, wanted):
            picked += [(point, axis) for point, axis in every if f"{point}/{axis}" in single]
        else:
            chosen = names.members(points, wanted, "--state")
            picked += [(point, axis) for point, axis in every if point in chosen]
    state = np.column_stack([values(points[point][axis]) for point, axis in picked])
    for k, (point, _) in enumerate(picked):
        if "likelihood" in points[point]:
            drop_unlikely(point, state[:, k], values(points[point]["likelihood"]), request)
    labels = tuple(f"{point.replace('/', '_')}_{axis}" for point, axis in picked)
    # Points that were triangulated are in the unit of the calibration board, which is not stated.
    if any(axis == "z" for _, axis in every):
        units = None
    else:
        units = ("px",) * len(picked)
    return Source(None, Behaviour(state, None, labels, units, frames=frames))


def drop_unlikely(name: str, values: np.ndarray, likelihood: np.ndarray, request: Request) -> None:
    """Mark as lost, in place, the rows of `values` in which the tracker was unsure."""
    values[likelihood < request.min_likelihood] = np.nan
    if np.isnan(values).all():
        raise ValueError(
            f"{name} is never found with a likelihood of {request.min_likelihood:g}; choose "
            "another point with --state, or lower --min-likelihood"
        )
