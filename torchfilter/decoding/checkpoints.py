"""Training checkpoints: whole or absent, and read without running code."""

import pickle
from pathlib import Path
from typing import Any

import torch

from torchfilter.decoding.writing import whole_file

FORMAT = 1


def save(path: Path, fingerprint: str, contents: dict[str, Any]) -> None:
    with whole_file(path) as partial, partial.open("wb") as stream:
        torch.save({"format": FORMAT, "fingerprint": fingerprint, **contents}, stream)


def load(path: Path, fingerprint: str) -> dict[str, Any]:
    try:
        contents = torch.load(path, map_location="cpu", weights_only=True)
        version, made_for = contents["format"], contents["fingerprint"]
    except (
        RuntimeError,
        OSError,
        EOFError,
        pickle.UnpicklingError,
        KeyError,
        TypeError,
        IndexError,
    ):
        raise ValueError(f"{path} is damaged or no checkpoint; remove it to start afresh") from None
    if version != FORMAT:
        raise ValueError(f"{path} has format {version}; expected {FORMAT}: upgrade torchfilter")
    if made_for != fingerprint:
        raise ValueError(
            f"{path} is from other data, settings or seed; expected those it began with"
        )
    return contents
