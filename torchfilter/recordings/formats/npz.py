"""NumPy's files. Nothing in them is unpickled."""

import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError
from typing import IO

import numpy as np

from torchfilter.recordings import arrays
from torchfilter.recordings.formats import variables
from torchfilter.recordings.sources import Request, Source


def read(path: Path, request: Request) -> Source:
    found, pickled = {}, []
    try:
        with zipfile.ZipFile(path) as archive:
            members = [m for m in archive.infolist() if m.filename.lower().endswith(".npy")]
            arrays.require_fits("its arrays", sum(member.file_size for member in members))
            for member in members:
                name = member.filename[:-4]
                with archive.open(member) as stream:
                    if (array := read_array(name, stream)) is None:
                        pickled.append(name)
                    else:
                        found[name] = array
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
        raise ValueError(f"it is truncated, damaged or not a .npz file ({error})") from None
    try:
        return variables.interpret(found, request)
    except ValueError as error:
        if not pickled:
            raise
        reason = "holds Python objects, and loading those could run code; save plain arrays"
        raise ValueError(f"{error}. {pickled[0]} {reason}") from None


def read_array(name: str, stream: IO[bytes]) -> np.ndarray | None:
    """The array in a .npy stream, or None if it holds Python objects."""
    try:
        return np.lib.format.read_array(stream, allow_pickle=False)
    except (ValueError, MemoryError, SyntaxError, TokenError) as error:
        if "allow_pickle" in str(error):
            return None
        raise ValueError(f"{name} is truncated or damaged ({error})") from None
