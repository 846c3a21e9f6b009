"""Recordings from files."""

import zipfile
import zlib
from pathlib import Path

import numpy as np

from torchfilter.recordings.recording import Recording

_KEYS = ("counts", "state", "dt")
_LAYOUT = "counts [T, units], state [T, D] and dt"
# Ten hours of 2,000 units in 50 ms bins take 5.4 GiB as float32.
SIZE_LIMIT = 16 * 2**30


def read_recording(path: str | Path) -> Recording:
    """Read a binned .npz with the arrays `counts`, `state` and `dt`, in any letter case."""
    path = Path(path)
    if not path.is_file():
        problem = "is a folder" if path.is_dir() else "does not exist"
        raise ValueError(f"{path} {problem}; expected a .npz file with {_LAYOUT}")
    try:
        return Recording(**_read_arrays(path))
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise ValueError(
            f"{path} is truncated, damaged or not a .npz file ({error}); "
            f"expected one written by numpy.savez with {_LAYOUT}"
        ) from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _read_arrays(path: Path) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        arrays = {}
        for key in _KEYS:
            matches = [m for m in members if m.filename.lower() == f"{key}.npy"]
            if len(matches) != 1:
                names = (
                    ", ".join(m.filename.removesuffix(".npy") for m in members[:12]) or "nothing"
                )
                problem = "more than one" if matches else "no"
                raise ValueError(
                    f"it has {problem} array {key!r} (it holds {names}); expected {_LAYOUT}"
                )
            if (size := matches[0].file_size) > SIZE_LIMIT:
                raise ValueError(
                    f"{key} takes {size / 2**30:.0f} GiB; expected at most {SIZE_LIMIT >> 30} GiB: "
                    "use wider bins or a part of the recording"
                )
            with archive.open(matches[0]) as stream:
                try:
                    arrays[key] = np.lib.format.read_array(stream, allow_pickle=False)
                except (ValueError, MemoryError) as error:
                    raise ValueError(f"{key} is not a plain array of numbers ({error})") from None
    return arrays
