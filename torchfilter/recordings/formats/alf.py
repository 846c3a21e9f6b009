"""ALF folders, as the International Brain Laboratory shares them: object.attribute.npy."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchfilter.recordings import arrays, names, sources, tracking
from torchfilter.recordings.formats import npz
from torchfilter.recordings.intervals import Intervals
from torchfilter.recordings.sources import Behaviour, Counts, Request, Source, SpikeTimes

# The files of each dataset, by a name such as probe00/spikes.times. Several are its parts.
Datasets = dict[str, list[Path]]
_NAME = re.compile(r"(_[a-zA-Z0-9]+_)?([a-zA-Z0-9]+\.(?:_[a-z]+_)?\w+)((?:\.[\w-]+)*)\.npy")
_UUID = re.compile(r"\.[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_CLOCKS, _DEEPEST = ("timestamps", "times"), 4
_NOT_BEHAVIOUR = re.compile(r"spikes|clusters|templates|channels|trials|drift|mpci|ephys|.*Moves$")


def is_part(path: Path) -> bool:
    return (
        path.name.startswith("spikes.") and bool(_NAME.fullmatch(path.name)) and holds(path.parent)
    )


def holds(folder: Path) -> bool:
    return any(_NAME.fullmatch(path.name) for path in _files(folder))


def read(path: Path, request: Request) -> Source:
    own = _datasets(path)
    # The behaviour lies above the folder of a probe.
    above = [folder for folder in path.resolve().parents[: _DEEPEST - 1] if folder.name == "alf"]
    every = _datasets(above[0]) if above else own
    spikes: SpikeTimes | Counts | None = None
    if request.wants_spikes:
        if request.features is None:
            spikes = _spikes(own, request)
        else:
            spikes = _features(own, request)
    behaviour = request.behaviour(lambda: _behaviour(every, request))
    named = {}
    for name in every:
        if name.endswith(".intervals"):
            bounds = arrays.numbers(name, npz.load(*every[name]))
            if bounds.ndim == 2 and bounds.shape[1] == 2:
                named[name.removesuffix(".intervals")] = Intervals(bounds)
    return Source(spikes, behaviour, named)


def _files(folder: Path) -> Iterator[Path]:
    root = folder / "alf" if (folder / "alf").is_dir() else folder
    return (path for depth in range(_DEEPEST) for path in root.glob("*/" * depth + "*.npy"))


class _Entry(NamedTuple):
    """A file, as collection/#revision#/_namespace_object.attribute.part.npy."""

    collection: str
    revision: str
    namespace: str
    dataset: str
    part: str
    path: Path

    @classmethod
    def of(cls, path: Path, root: Path) -> "_Entry | None":
        match = _NAME.fullmatch(path.name)
        if not match:
            return None
        folders = [part for part in path.relative_to(root).parent.parts if part != "alf"]
        if folders and folders[-1].startswith("#"):
            revision = folders.pop()
        else:
            revision = ""
        collection = "".join(f"{name}/" for name in folders)
        part = _UUID.sub("", match[3])
        return cls(collection, revision.strip("#"), match[1] or "", match[2], part, path)


def _datasets(folder: Path) -> Datasets:
    """Of each dataset, the newest revision: that in the last of the folders named #date#."""
    versions: dict[str, dict[str, dict[str, Path]]] = {}
    entries = [x for path in sorted(_files(folder)) if (x := _Entry.of(path, folder)) is not None]
    spaces: dict[tuple[str, str], set[str]] = {}
    for entry in entries:
        spaces.setdefault((entry.collection, entry.dataset), set()).add(entry.namespace)
    # An object keeps its namespace only where two namespaces have the same dataset.
    shared = {(at, name.split(".")[0]) for (at, name), found in spaces.items() if len(found) > 1}
    for entry in entries:
        is_shared = (entry.collection, entry.dataset.split(".")[0]) in shared
        name = entry.collection + entry.namespace * is_shared + entry.dataset
        versions.setdefault(name, {}).setdefault(entry.revision, {})[entry.part] = entry.path
    newest = {name: found[max(found)] for name, found in versions.items()}
    return {
        n: [parts[p] for p in sorted(parts, key=sources.natural)] for n, parts in newest.items()
    }


def _spikes(datasets: Datasets, request: Request) -> SpikeTimes:
    """All probes together. Of two sortings of one probe, the user must choose."""
    found = [n.removesuffix("spikes.times") for n in datasets if n.split("/")[-1] == "spikes.times"]
    rivals = [n for n in datasets if re.fullmatch(r"_\w+_spikes\.times", n.split("/")[-1])]
    if rivals and request.spikes is None:
        raise ValueError(
            f"it has spikes in several namespaces ({arrays.listing(rivals)}); expected one: move "
            "the others to another folder"
        )
    if not found:
        raise ValueError(
            f"it has no spikes.times.npy (it holds {arrays.listing(datasets)}); expected spikes, "
            "or signals that --features names"
        )
    if request.spikes is not None:
        folders = [prefix.rstrip("/") for prefix in found]
        found = [
            found[folders.index(n)] for n in names.members(folders, request.spikes, "--spikes")
        ]
    probes = [prefix.split("/")[0] for prefix in found]
    if len(found) > 1 and (len({*probes}) < len(found) or not all("probe" in p for p in probes)):
        sortings = arrays.listing(prefix.rstrip("/") or "." for prefix in found)
        raise ValueError(f"it holds several sortings ({sortings}); choose with --spikes")
    files = [file for prefix in found for file in datasets[f"{prefix}spikes.times"]]
    arrays.require_fits("its spikes", 2 * sum(file.stat().st_size for file in files))
    parts = []
    for prefix in found:
        clusters = f"{prefix}spikes.clusters"
        if clusters not in datasets:
            raise ValueError(f"it has no {clusters}.npy; expected the unit of each spike")
        times = _seconds(datasets, f"{prefix}spikes.times", request.spike_clock.given)
        parts.append(sources.labelled_spikes(times, npz.load(*datasets[clusters])))
    if len(parts) == 1:
        return parts[0]
    ids = [
        f"{probe}/{unit}" for probe, part in zip(probes, parts, strict=True) for unit in part.units
    ]
    kind = np.min_scalar_type(len(ids))
    before = np.cumsum([0, *(len(p.units) for p in parts)])
    columns = [part.columns.astype(kind) + int(n) for part, n in zip(parts, before, strict=False)]
    times = np.concatenate([part.times for part in parts])
    return SpikeTimes(times, np.concatenate(columns), arrays.unit_ids(ids))


def _seconds(datasets: Datasets, name: str, rate: float) -> np.ndarray:
    times = arrays.numbers(name, npz.load(*datasets[name]))
    return times if rate == 1 else times / rate


def _series(datasets: Datasets) -> dict[str, str]:
    """The attributes of the objects that have times, each with the name of those times."""
    found = {}
    for name in datasets:
        owner, _, attribute = name.rpartition(".")
        clock = next((f"{owner}.{c}" for c in _CLOCKS if f"{owner}.{c}" in datasets), None)
        if clock and not {*attribute.split("_")} & {*_CLOCKS, "intervals"}:
            found[name] = clock
    return found


def _sampled(datasets: Datasets, name: str, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """An attribute and its times. Two columns of stamps pair some samples with their times."""
    clock = _series(datasets)[name]
    values = np.atleast_1d(npz.load(*datasets[name]))
    times = _seconds(datasets, clock, 1.0)
    if times.ndim == 2 and times.shape[1] == 2 and len(times) > 1:
        samples = np.arange(len(values))
        known, stamps = times.T
        nearest = samples.clip(known[0], known[-1])
        step = (stamps[-1] - stamps[0]) / (known[-1] - known[0])
        times = np.interp(nearest, known, stamps) + (samples - nearest) * step
    times = arrays.vector(clock, times) / rate
    return arrays.time_first(name, values, len(times), clock), times


def _features(datasets: Datasets, request: Request) -> Counts:
    name = names.chosen(_series(datasets), request.features or "", "--features")
    values, times = _sampled(datasets, name, request.spike_clock.given)
    values = arrays.numbers(name, values, np.float32)
    bad = f"{name.rpartition('.')[0]}.badFrames"
    if bad in datasets:
        flags = arrays.time_first(bad, npz.load(*datasets[bad]), len(times), name)
        values[flags[:, 0] > 0] = np.nan
    return Counts(values, times, continuous=True)


def _behaviour(datasets: Datasets, request: Request) -> Behaviour:
    series = _series(datasets)
    usual = [n for n in series if not _NOT_BEHAVIOUR.match(n.split("/")[-1].split(".")[0])]
    picked = [name for wanted in request.state for name in names.members(series, wanted, "--state")]
    parts = []
    for name in picked or names.behaviour(usual, datasets):
        values, times = _sampled(datasets, name, request.behaviour_clock.given)
        label = name.split("/")[-1]
        values = arrays.numbers(name, values)
        axes = names.of_axes(label.replace(".", "_"), values.shape[1])
        if label == "wheel.position" and len(axes) == 1:
            units = ("rad",)
        else:
            units = None
        parts.append(
            Behaviour(values, times, axes, units, on_change=tracking.is_encoder(label, times))
        )
    return tracking.side_by_side(parts)
