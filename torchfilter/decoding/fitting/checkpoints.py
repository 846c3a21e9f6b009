"""Training checkpoints: whole or absent, and read without running code."""

import io
import pickle
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch

from torchfilter.decoding.writing import whole_file

FORMAT = 1
# The subfolder for the second fit of forward validation. Its name is a part of the format.
FORWARD_VALIDATION = "rehearsal"
# The latent model's first stage of training, in checkpoints from the release of format 2.
STEADY_STATE = "steady_state"
_DAMAGE = RuntimeError, OSError, EOFError, pickle.UnpicklingError, KeyError, TypeError, IndexError


def save(path: Path, fingerprint: str, contents: dict[str, Any]) -> None:
    # torch's own writer would turn a full disk into a RuntimeError that names no cause.
    stream = io.BytesIO()
    torch.save({"format": FORMAT, "fingerprint": fingerprint, **contents}, stream)
    with whole_file(path) as partial:
        partial.write_bytes(stream.getbuffer())


def load(path: Path, fingerprint: str) -> dict[str, Any]:
    try:
        contents = torch.load(path, map_location="cpu", weights_only=True)
        version = contents["format"]
        made_for = contents["fingerprint"]
    except _DAMAGE:
        raise ValueError(f"{path} is damaged or no checkpoint; remove it to start afresh") from None
    if version != FORMAT:
        raise ValueError(f"{path} has format {version}; expected {FORMAT}: upgrade torchfilter")
    if made_for != fingerprint:
        raise ValueError(
            f"{path} is from other data, settings or seed; expected those it began with"
        )
    return contents


def remove(folder: Path, methods: Iterable[str]) -> None:
    """Delete the methods' checkpoints, and the folder too if nothing else is in it."""
    for place in (folder / FORWARD_VALIDATION, folder):
        for method in (*methods, STEADY_STATE):
            (place / f"{method}.pt").unlink(missing_ok=True)
        if place.is_dir() and not any(place.iterdir()):
            place.rmdir()
