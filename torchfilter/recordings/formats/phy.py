"""The folders that Kilosort and Phy write. params.py is read as text and never run."""

import re
from pathlib import Path

import numpy as np

from torchfilter.recordings import arrays, names, sources
from torchfilter.recordings.formats import npz, text
from torchfilter.recordings.sources import Request, Source


def read(path: Path, request: Request) -> Source:
    clusters = [n for n in ("spike_clusters.npy", "spike_templates.npy") if (path / n).is_file()]
    if not (clusters and (path / "spike_times.npy").is_file()):
        raise ValueError(
            "it is a folder without spike_times.npy and spike_clusters.npy; expected a file, or "
            "the output of Kilosort or Phy"
        )
    if request.wants_behaviour:
        raise ValueError(
            "a Kilosort or Phy folder has no behaviour; name its file with --behaviour"
        )
    samples = arrays.vector("spike_times.npy", _load(path / "spike_times.npy"))
    arrays.forbid("spike_times.npy", samples, samples % 1 != 0, "the index of a sample")
    spikes = sources.labelled_spikes(samples / _sample_rate(path), _load(path / clusters[0]))
    noise = _noise(path / "cluster_group.tsv")
    good = np.array([unit not in noise for unit in spikes.units], bool)
    kept, units = good[spikes.columns], tuple(u for u in spikes.units if u not in noise)
    columns = (np.cumsum(good) - 1)[spikes.columns[kept]]
    return Source(sources.SpikeTimes(spikes.times[kept], columns, units))


def _load(path: Path) -> np.ndarray:
    arrays.require_fits(path.name, path.stat().st_size)
    with path.open("rb") as stream:
        array = npz.read_array(path.name, stream)
    if array is None:
        raise ValueError(f"{path.name} holds Python objects; expected numbers")
    return array


def _sample_rate(folder: Path) -> float:
    if not (path := folder / "params.py").is_file():
        raise ValueError(
            "it has no params.py; expected one with a line such as sample_rate = 30000"
        )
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


def _noise(path: Path) -> set[str]:
    """The clusters that were marked as noise."""
    if not path.is_file():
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
