"""The commands and their flags."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import tyro


@dataclass(frozen=True, kw_only=True)
class Basic:
    device: str | None = None
    """Where to compute, such as cpu or cuda:1. By default, CUDA if there is one."""
    seed: int = 0
    """The same seed gives the same result."""
    json: bool = False
    """Print the result as JSON, for programs."""


@dataclass(frozen=True, kw_only=True)
class Common(Basic):
    overwrite: bool = False
    """Allow --out to replace earlier results."""
    compile: Literal["auto", "always", "never"] = "auto"
    """Whether to compile the time loop. auto does if the run is long enough to repay it."""


@dataclass(frozen=True, kw_only=True)
class Spikes(Common):
    spikes: str | None = None
    """The variable, table or column with the spikes, if its name is not a usual one."""
    features: str | None = None
    """The variable, series or columns with continuous signals, to use in place of spikes."""
    marks: str | None = None
    """The variable or columns with each spike's amplitudes or the like, to decode it unsorted."""
    electrodes: str | None = None
    """The variable or column with each such spike's electrode, if its name is not a usual one."""
    trials: Annotated[tuple[str, ...] | None, tyro.conf.arg(metavar="[STR ...]")] = None
    """Cut into trials. Alone, by the file's table of trials; or give the name of a table or of
    trial ids, or START STOP [START STOP ...] in seconds. off ignores a file's trial ids."""
    axes: tuple[str, ...] = ()
    """The order of an array's axes where the file does not show it, such as units time trials."""
    frame_rate: float | None = None
    """The frames a second of features or counts without times, or else of such a behaviour."""
    epochs: tuple[str, ...] = ()
    """The parts to use: START STOP [START STOP ...] in seconds, or their names in the file."""
    spike_clock: float = 1.0
    """How many ticks of the spike times make a second, such as 1000 for milliseconds."""
    bin_width: Annotated[float | None, tyro.conf.arg(aliases=["--dt"])] = None
    """In seconds. By default that of the decoder or of a binned file, and otherwise 0.05."""


@dataclass(frozen=True, kw_only=True)
class Tracking(Spikes):
    behaviour: Annotated[Path | None, tyro.conf.arg(aliases=["--behavior"])] = None
    """The file with the behaviour, if the recording itself has none."""
    state: tuple[str, ...] = ()
    """The series, variables, columns or body parts to decode. By default, the position."""
    times: str | None = None
    """The variable or column with the behaviour's time stamps, if its name is not a usual one."""
    behaviour_clock: float = 1.0
    """How many ticks of those time stamps, or frames of a video, make a second."""
    min_likelihood: float = 0.6
    """A pose estimate with a lower likelihood counts as lost tracking."""
    max_still: float = 20.0
    """Behaviour that stays exactly the same for more seconds than this counts as lost tracking."""


@dataclass(frozen=True, kw_only=True)
class Learning(Tracking):
    period: tuple[float, ...] = ()
    """The behaviour is an angle with this period, such as 360. Or one for each axis, 0 for none."""
    method: Literal["auto", "finite", "kalman", "particle", "latent", "marked"] = "auto"
    """The decoder. auto chooses and combines the others on validation data. latent needs no
    behaviour. marked is for unsorted spikes, where auto takes it."""
    iterations: int | None = None
    """Optimiser steps through the filter; 0 keeps the closed-form fit. Each method has its own."""
    particles: Annotated[int | None, tyro.conf.arg(aliases=["--num-particles"])] = None
    """The number of particles, for --method particle or latent."""
    filter: Literal["feedback", "bootstrap", "extended"] | None = None
    """The filter of --method latent. By default, the feedback particle filter."""
    latent_size: int | None = None
    """The dimension of the state of --method latent. By default half the units, from 4 to 40."""
    no_faults: bool = False
    """Take every unit as sound: do not count those that seem dead or wild as missing."""
    resume: bool = False
    """Go on from the checkpoints of an interrupted run, whose folder --out names."""


@dataclass(frozen=True)
class Evaluate(Learning):
    """Train a decoder on the first 70% of a recording, decode the rest, and score it."""

    recording: Annotated[Path | None, tyro.conf.Positional] = None
    """A file or folder, as for fit. By default, simulated cells."""
    out: Path | None = None
    """The folder for the results. By default, a new one under runs/."""


@dataclass(frozen=True)
class Fit(Learning):
    """Train a decoder on all of a recording, and save it."""

    recording: Annotated[Path, tyro.conf.Positional]
    """An NWB, NumPy, MATLAB, HDF5 or text file, or a Kilosort, Phy, suite2p or ALF folder."""
    out: Path
    """The folder for the decoder."""


@dataclass(frozen=True)
class Decode(Spikes):
    """Decode the spikes of a recording with a saved decoder."""

    decoder: Annotated[Path, tyro.conf.Positional]
    """The folder that fit wrote."""
    recording: Annotated[Path, tyro.conf.Positional]
    """A file or folder, as for fit. It needs no behaviour."""
    out: Path
    """The .npz or .csv file for times, and for mean, median, lower and upper (90% intervals)."""
    smooth: bool = False
    """Let each estimate see later spikes too."""
    no_faults: bool = False
    """Take every unit as sound: do not count those that seem dead or wild as missing."""
    rates: bool = False
    """Add each unit's rate in spikes a second, and the latent path. It needs a latent decoder."""


@dataclass(frozen=True)
class Adapt(Tracking):
    """Carry a saved decoder over to a later recording of the same subject."""

    decoder: Annotated[Path, tyro.conf.Positional]
    """The folder that fit wrote. It stays as it is."""
    recording: Annotated[Path, tyro.conf.Positional]
    """A file or folder, as for fit. If it has behaviour, a new fit is tried too."""
    out: Path
    """The folder for the new decoder."""
    iterations: int | None = None
    """Optimiser steps of that new fit."""


@dataclass(frozen=True)
class Check(Basic):
    """Say what this machine can do, and test and time each path against the eager CPU result."""

    workloads: Annotated[tuple[str, ...], tyro.conf.Positional] = ()
    """Which of the benchmark's problems to run, such as latent or hmm. By default, all."""
    steps: int | None = None
    """The length of the sequences. By default, the benchmark's."""
    quick: bool = False
    """Leave out the paths that need compiling, which takes minutes."""


@dataclass(frozen=True)
class Run(Common):
    """Simulate and filter an experiment, print a table, and write its figure."""

    config: Annotated[Path, tyro.conf.Positional]
    """A TOML file, or the name of a bundled one, such as double_well."""
    out: Path | None = None
    """The folder for the results. By default, a new one under runs/."""


COMMANDS = Evaluate, Fit, Decode, Adapt, Run, Check
