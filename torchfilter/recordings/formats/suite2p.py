"""The output of suite2p. ops.npy and stat.npy are pickles, so they are never opened."""

import functools
from collections.abc import Callable, Collection, Mapping
from pathlib import Path

import numpy as np

from torchfilter.recordings import arrays, names, sources
from torchfilter.recordings.formats import npz
from torchfilter.recordings.sources import Counts, Request, Source

_NEUROPIL = 0.7  # suite2p's own default.
_TRACES = ("F", "Fneu", "spks", "F_chan2", "Fneu_chan2")


def is_part(path: Path) -> bool:
    return path.name in ("F.npy", "iscell.npy", "ops.npy", "stat.npy") and _is_plane(path.parent)


def holds(folder: Path) -> bool:
    return bool(_planes(folder))


def read(path: Path, request: Request) -> Source:
    request.lacks_behaviour("a suite2p folder")
    planes, parts, ids = _planes(path), [], list[str]()
    files = [{f.stem: f for f in plane.glob("*.npy")} for plane in planes]
    size = sum(found["F"].stat().st_size for found in files)
    arrays.require_fits("its traces", 2 * size)
    for plane, found in zip(planes, files, strict=True):
        traces, rois = _cells(found, functools.partial(_load, found), request)
        parts.append(traces)
        ids += [f"{plane.name}/{roi}" if len(planes) > 1 else str(roi) for roi in rois]
    lengths = sorted(part.shape[1] for part in parts)
    # A recording that stops within a volume leaves its last planes one frame short.
    if lengths[-1] - lengths[0] > 1:
        found_frames = f"its planes have from {lengths[0]} to {lengths[-1]} frames"
        raise ValueError(f"{found_frames}; expected as many in each: name the folder of one")
    return Source(_features(np.hstack([part[:, : lengths[0]].T for part in parts]), ids, None))


def from_matlab(variables: Mapping[str, object], request: Request) -> Counts | None:
    """The features in Fall.mat, whose settings are plain data; None for any other file."""
    if not {"F", "Fneu", "iscell"} <= variables.keys() or request.spikes is not None:
        return None
    if request.features is not None and not names.matching(_TRACES, request.features):
        return None

    def setting(name: str, meaning: str) -> float | None:
        found = names.find([n for n in variables if n.startswith(("ops.", "settings."))], [name])
        return None if found is None else arrays.numbers(meaning, variables[found]).item()

    share = setting("neucoeff", "the neuropil coefficient")
    share = _NEUROPIL if share is None else share
    traces, rois = _cells(variables, variables.__getitem__, request, share)
    rate = setting("fs", "the frame rate")
    dt = None if rate is None else 1 / arrays.positive("fs", rate, "the frame rate")
    return _features(traces.T, [*map(str, rois)], dt)


def is_output(name: str) -> bool:
    """Whether a variable of Fall.mat is suite2p's own, and so no behaviour."""
    return name.split(".")[0] in (*_TRACES, "iscell", "redcell", "stat", "ops", "settings", "db")


def _is_plane(folder: Path) -> bool:
    return (folder / "F.npy").is_file()


def _planes(folder: Path) -> list[Path]:
    """Of several planes, `combined` holds all, and has the labels that were set in suite2p."""
    for root in (folder, folder / "suite2p"):
        if _is_plane(root) or _is_plane(root := root / "combined"):
            return [root]
        if planes := [plane for plane in root.parent.glob("plane*") if _is_plane(plane)]:
            return sorted(planes, key=lambda plane: sources.natural(plane.name))
    return []


def _load(files: Mapping[str, Path], name: str) -> np.ndarray:
    return npz.load(files[name])


def _cells(
    present: Collection[str],
    load: Callable[[str], object],
    request: Request,
    share: float = _NEUROPIL,
) -> tuple[np.ndarray, np.ndarray]:
    """The traces `[cells, frames]` of the regions that are cells, and the regions' numbers."""
    if request.spikes is not None:
        raise ValueError("suite2p has continuous traces and no counts; name them with --features")
    offered = [name for name in _TRACES if name in present]
    name = (
        "F" if request.features is None else names.chosen(offered, request.features, "--features")
    )
    traces = np.atleast_2d(arrays.numbers(name, load(name), np.float32))
    if traces.ndim != 2:
        raise ValueError(f"{name} has shape {list(traces.shape)}; expected [regions, frames]")
    rois = np.arange(len(traces))
    if "iscell" in present:
        marks = np.atleast_1d(arrays.numbers("iscell", load("iscell")))
        marks = marks[None] if len(traces) == 1 and marks.shape == (2,) else marks
        if len(marks) != len(traces):
            found = f"iscell has {len(marks)} rows, and {name} has {len(traces)}"
            raise ValueError(f"{found}; expected one for each region in both")
        if not len(rois := rois[marks.reshape(len(marks), -1)[:, 0] > 0]):
            raise ValueError(
                "iscell marks no region as a cell; expected some: label them in suite2p"
            )
    shape, traces = traces.shape, traces[rois]
    if request.features is None and "Fneu" in present:
        neuropil = np.atleast_2d(arrays.numbers("Fneu", load("Fneu"), np.float32))
        if neuropil.shape != shape:
            raise ValueError(f"Fneu has shape {list(neuropil.shape)}; expected F's, {list(shape)}")
        for row, roi in enumerate(rois):
            traces[row] -= np.float32(share) * neuropil[roi]
    return traces, rois


def _features(table: np.ndarray, ids: list[str], dt: float | None) -> Counts:
    return Counts(table, None, dt, arrays.unit_ids(ids), True, frames=np.arange(len(table)))
