"""The folders that Kilosort and Phy write. params.py is read as text and never run."""

import re
from pathlib import Path

import numpy as np

from torchfilter.recordings import arrays, names, sources
from torchfilter.recordings.formats import npz, text
from torchfilter.recordings.sources import Request, Source

_CLUSTERS = ("spike_clusters.npy", "spike_templates.npy")
_GROUPS = ("cluster_group.tsv", "cluster_groups.csv", "cluster_info.tsv")


def is_part(path: Path) -> bool:
    return path.name in ("params.py", "spike_times.npy", *_CLUSTERS) and _is_sorting(path.parent)


def holds(folder: Path) -> bool:
    return bool(_sortings(folder))


def read(path: Path, request: Request) -> Source:
    request.lacks_behaviour("a Kilosort or Phy folder")
    if request.features is not None:
        raise ValueError("a Kilosort or Phy folder has spikes alone; leave out --features")
    found = _sortings(path)
    if len(found) > 1:
        sortings = arrays.listing(folder.name for folder in found)
        raise ValueError(f"it holds several sortings ({sortings}); name the folder of one")
    folder = found[0]
    rate = request.spike_clock.rate(_sample_rate(folder, request), "params.py")
    times = arrays.vector("spike_times.npy", npz.load(folder / "spike_times.npy"))
    for chunk in sources.chunks(len(times)):
        part = times[chunk]
        expected = "the index of a sample"
        arrays.forbid("spike_times.npy", part, np.floor(part) != part, expected, chunk.start)
    times /= rate
    clusters = next(folder / name for name in _CLUSTERS if (folder / name).is_file())
    spikes = sources.labelled_spikes(times, npz.load(clusters))
    noise = _noise(folder)
    good = np.array([unit not in noise for unit in spikes.units], bool)
    column = (np.cumsum(good) - good).clip(max=max(good.sum() - 1, 0)).astype(spikes.columns.dtype)
    for chunk in sources.chunks(len(times)):
        spikes.times[chunk][~good[spikes.columns[chunk]]] = np.nan
        spikes.columns[chunk] = column[spikes.columns[chunk]]
    return Source(spikes._replace(units=tuple(u for u in spikes.units if u not in noise)))


def _is_sorting(folder: Path) -> bool:
    return (folder / "spike_times.npy").is_file() and any((folder / n).is_file() for n in _CLUSTERS)


def _sortings(folder: Path) -> list[Path]:
    """The folder itself, or those within it, such as kilosort4 or sorter_output."""
    if _is_sorting(folder):
        return [folder]
    return sorted(filter(_is_sorting, folder.glob("*/")))


def _sample_rate(folder: Path, request: Request) -> float:
    """The rate in params.py, or 1 if there is none and the user has given one."""
    try:
        return _stated_rate(folder / "params.py")
    except ValueError as error:
        if request.spike_clock.given == 1:
            raise ValueError(f"{error}, or give the samples a second with --spike-clock") from None
        return 1.0


def _stated_rate(path: Path) -> float:
    if not path.is_file():
        raise ValueError("it has no params.py; add one with a line such as sample_rate = 30000")
    with text.open_text(path) as stream:
        found = re.findall(r"(?m)^[ \t]*sample_rate\s*=([^#\r\n]*)", stream.read(2**20))
    try:
        rate = float(found[-1].strip().strip("'\";"))
    except (IndexError, ValueError):
        given = f"sample_rate ={found[-1]}" if found else "no sample_rate"
        raise ValueError(
            f"params.py has {given}; expected a plain number, as it is not run"
        ) from None
    return arrays.positive("sample_rate", rate, "in samples a second")


def _noise(folder: Path) -> set[str]:
    """The clusters that were marked as noise."""
    path = next((folder / n for n in _GROUPS if (folder / n).is_file()), None)
    if path is None:
        return set()
    with text.open_text(path) as stream:
        rows = [re.split(r"[\t,;]", line.replace('"', "")) for line in stream]
    keys = [[names.key(cell) for cell in row] for row in rows]
    column = next((row.index(name) for row in keys for name in names.UNITS if name in row), 0)
    noisy = (
        row
        for row, found in zip(rows, keys, strict=True)
        if "noise" in found[:column] + found[column + 1 :]
    )
    return {arrays.unit_id(row[column]) for row in noisy if len(row) > column}
