"""The commands and their flags."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import tyro


@dataclass(frozen=True, kw_only=True)
class Common:
    out: Path | None = None
    """The folder for the results. By default, a new one under runs/."""
    overwrite: bool = False
    """Allow --out to name a folder that already holds files."""
    device: str | None = None
    """Where to compute, such as cpu or cuda:1. By default, CUDA if there is one."""
    seed: int = 0
    """The same seed gives the same result."""
    json: bool = False
    """Print the scores as JSON, for programs."""
    compile: Literal["auto", "always", "never"] = "auto"
    """Whether to compile the time loop. auto does if the run is long enough to repay it."""


@dataclass(frozen=True)
class Evaluate(Common):
    """Train a decoder on the first 70% of a recording, decode the rest, and score it."""

    recording: Annotated[Path | None, tyro.conf.Positional] = None
    """A binned .npz with counts [T, units], state [T, D] and dt. By default, simulated cells."""
    iterations: int | None = None
    """Optimiser steps through the filter. By default they grow with the recording's length."""
    particles: int = 2048
    """The number of particles for decoding."""
    resume: bool = False
    """Go on from the checkpoint of an interrupted run, whose folder --out names."""


@dataclass(frozen=True)
class Run(Common):
    """Simulate and filter an experiment, print a table, and write its figure."""

    config: Annotated[Path, tyro.conf.Positional]
    """A TOML file, or the name of a bundled one, such as double_well."""
