"""Recordings from files."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchfilter.recordings import arrays, binning
from torchfilter.recordings.formats import matlab, npz, nwb, phy, tables
from torchfilter.recordings.recording import Recording
from torchfilter.recordings.sources import Counts, Request, Source

_READERS = {
    ".npz": npz,
    ".nwb": nwb,
    ".mat": matlab,
    ".csv": tables,
    ".tsv": tables,
    ".txt": tables,
}
_KINDS = f"a {', '.join(_READERS)} file, or a Kilosort or Phy folder"


def read_recording(
    path: str | Path,
    *,
    behaviour: str | Path | bool = True,
    state: str | Sequence[str] = (),
    spikes: str | None = None,
    times: str | None = None,
    dt: float | None = None,
    epochs: binning.Epochs = None,
    spike_clock: float = 1.0,
    behaviour_clock: float = 1.0,
    max_still: float = binning.MAX_STILL,
) -> Recording:
    """Read NWB, .npz, MATLAB, CSV or TSV, or a Kilosort or Phy folder. No code in them is run.

    Args:
        path: The file or folder with the spikes.
        behaviour: True if that has the behaviour too, the file that has it, or False for none.
        state: The series, variables or columns to decode; by default, the position.
        spikes: The variable, table or column with the spikes, if its name is not a usual one.
        times: The same for the time stamps of the behaviour.
        dt: The bin width in seconds: by default 0.05, or that of counts that are binned already.
        epochs: The parts to keep, as pairs of start and stop in seconds, or by name in the file.
        spike_clock: How many ticks of the spike times make a second, such as 1000.
        behaviour_clock: The same for the time stamps of the behaviour.
        max_still: Time-stamped behaviour that stays exactly the same for more seconds than this
            counts as lost tracking.
    """
    rates = [
        arrays.positive(name, rate, "the ticks in a second")
        for name, rate in (("--spike-clock", spike_clock), ("--behaviour-clock", behaviour_clock))
    ]
    path, wanted = Path(path), (state,) if isinstance(state, str) else tuple(state)
    source = _read(path, Request(True, behaviour is True, spikes, wanted, times))
    if not isinstance(behaviour, bool):
        other = _read(Path(behaviour), Request(False, True, None, wanted, times))
        epochs_of_both = {**(other.epochs or {}), **(source.epochs or {})}
        source = source._replace(behaviour=other.behaviour, epochs=epochs_of_both)
    source = source._replace(
        spikes=_in_seconds(source.spikes, rates[0]),
        behaviour=_in_seconds(source.behaviour, rates[1]),
    )
    with _naming(path):
        return binning.to_recording(source, dt, epochs, max_still)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _read(path: Path, request: Request) -> Source:
    if not path.exists():
        raise ValueError(f"{path} does not exist; expected {_KINDS}")
    if path.name in ("params.py", "spike_times.npy"):
        path = path.parent
    reader = phy if path.is_dir() else _READERS.get(path.suffix.lower())
    if reader is None:
        raise ValueError(f"{path} is of no known kind; expected {_KINDS}")
    with _naming(path):
        if path.is_file() and not path.stat().st_size:
            raise ValueError("it is empty; expected a recording")
        return reader.read(path, request)


def _in_seconds(part: Any, rate: float) -> Any:
    if isinstance(part, Counts) and part.dt is not None:
        part = part._replace(dt=part.dt / rate)
    return part if part is None or part.times is None else part._replace(times=part.times / rate)
