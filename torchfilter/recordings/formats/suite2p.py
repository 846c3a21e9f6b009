"""The output of suite2p. Its pickles, such as ops.npy, are searched and never loaded."""

import functools
from collections.abc import Callable, Collection, Mapping
from pathlib import Path

import numpy as np

from torchfilter.recordings import arrays, names, sources
from torchfilter.recordings.formats import npz, pickled
from torchfilter.recordings.sources import Counts, Request, Source

_NEUROPIL = 0.7  # suite2p's own default.
_SHARES = "neuropil_coefficient", "neucoeff"  # From release 1.0, and before it.
_SETTINGS = "ops.npy", "settings.npy", "reg_outputs.npy"
_TRACES = ("F", "Fneu", "spks", "F_chan2", "Fneu_chan2")


def is_part(path: Path) -> bool:
    return path.name in ("F.npy", "iscell.npy", "ops.npy", "stat.npy") and _is_plane(path.parent)


def is_trace(path: Path) -> bool:
    """Whether it is a trace other than F, among the labels of its regions."""
    labelled = (path.parent / "iscell.npy").is_file() and _is_plane(path.parent)
    return path.suffix == ".npy" and path.stem in _TRACES[1:] and labelled


def holds(folder: Path) -> bool:
    return bool(_planes(folder))


def read(path: Path, request: Request) -> Source:
    request.lacks_behaviour("a suite2p folder")
    planes = _planes(path)
    parts = []
    ids = list[str]()
    files = [{f.stem: f for f in plane.glob("*.npy")} for plane in planes]
    size = sum(found["F"].stat().st_size for found in files)
    arrays.require_fits("its traces", 2 * size)
    for plane, found in zip(planes, files, strict=True):
        merges = np.array(pickled.numbers(plane / "stat.npy", "inmerge"))
        load = functools.partial(_load, found)
        traces, rois = _cells(found, load, request, _pickled_share(plane), merges)
        for name in _SETTINGS:
            _blank(traces, pickled.flags(plane / name, "badframes", traces.shape[1]))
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

    def setting(*keys: str) -> np.ndarray | None:
        offered = [n for n in variables if n.startswith(("ops.", "settings."))]
        found = next((n for key in keys for n in offered if n.endswith(f".{key}")), None)
        if found is None:
            return None
        return arrays.numbers(found, variables[found])

    stated = setting(*_SHARES)
    share = _NEUROPIL if stated is None else stated.item()
    marks = variables.get("stat.inmerge", [])
    merges = np.array([np.sum(mark) for mark in marks] if isinstance(marks, list) else [])
    traces, rois = _cells(variables, variables.__getitem__, request, share, merges)
    _blank(traces, setting("badframes"))
    rate = setting("fs")
    if rate is None:
        dt = None
    else:
        dt = 1 / arrays.positive("fs", rate.item(), "the frame rate")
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
        planes = [plane for plane in root.parent.glob("plane*") if _is_plane(plane)]
        if planes:
            return sorted(planes, key=lambda plane: sources.natural(plane.name))
    return []


def _pickled_share(plane: Path) -> float:
    """The neuropil coefficient that suite2p was run with."""
    found = (x for name in _SETTINGS for key in _SHARES for x in pickled.numbers(plane / name, key))
    share = next(found, _NEUROPIL)
    if np.isnan(share):
        arrays.notify(f"its neuropil coefficient is no plain number; taking {_NEUROPIL}")
        return _NEUROPIL
    return share


def _blank(traces: np.ndarray, bad_frames: np.ndarray | None) -> None:
    """Frames that could not be registered, or that the user ruled out, become missing."""
    if bad_frames is not None and bad_frames.size == traces.shape[1]:
        traces[:, bad_frames.ravel() > 0] = np.nan


def _load(files: Mapping[str, Path], name: str) -> np.ndarray:
    return npz.load(files[name])


def _cells(
    present: Collection[str],
    load: Callable[[str], object],
    request: Request,
    share: float,
    merges: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The traces `[cells, frames]` of the regions that are cells, and the regions' numbers.

    `merges` has, for each region, the one that it was merged into if that is above 0.
    """
    if request.spikes is not None:
        raise ValueError("suite2p has continuous traces and no counts; name them with --features")
    offered = [name for name in _TRACES if name in present]
    if request.features is None:
        name = "F"
    else:
        name = names.chosen(offered, request.features, "--features")
    traces = np.atleast_2d(arrays.numbers(name, load(name), np.float32))
    if traces.ndim != 2:
        raise ValueError(f"{name} has shape {list(traces.shape)}; expected [regions, frames]")
    rois = np.arange(len(traces))
    if "iscell" in present:
        marks = np.atleast_1d(arrays.numbers("iscell", load("iscell")))
        if len(traces) == 1 and marks.shape == (2,):
            marks = marks[None]
        if len(marks) != len(traces):
            found = f"iscell has {len(marks)} rows, and {name} has {len(traces)}"
            raise ValueError(f"{found}; expected one for each region in both")
        rois = rois[marks.reshape(len(marks), -1)[:, 0] > 0]
        if not len(rois):
            raise ValueError(
                "iscell marks no region as a cell; expected some: label them in suite2p"
            )
    if (merges > 0).any():
        if len(merges) != len(traces):
            raise ValueError("stat has merged regions, but not which; save it again from suite2p")
        rois = rois[~(merges[rois] > 0)]
    shape = traces.shape
    traces = traces[rois]
    if request.features is None and "Fneu" in present:
        neuropil = np.atleast_2d(arrays.numbers("Fneu", load("Fneu"), np.float32))
        if neuropil.shape != shape:
            raise ValueError(f"Fneu has shape {list(neuropil.shape)}; expected F's, {list(shape)}")
        for row, roi in enumerate(rois):
            traces[row] -= np.float32(share) * neuropil[roi]
    return traces, rois


def _features(table: np.ndarray, ids: list[str], dt: float | None) -> Counts:
    return Counts(table, None, dt, arrays.unit_ids(ids), True, frames=np.arange(len(table)))
