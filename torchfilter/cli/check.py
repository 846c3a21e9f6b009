"""`torchfilter check`: what this machine can do, as a report that can be sent to us."""

import importlib.metadata
import os
import platform
import shutil

import torch

from torchfilter.cli import common, config
from torchfilter.cli.arguments import Check
from torchfilter.cli.probes import Probe
from torchfilter.cli.workloads import WORKLOADS
from torchfilter.compiler.cuda import device as gpu
from torchfilter.ops import checks

_ROW = "{:<14}{:<16}{:<11}{:<9}{:<10}{:<12}{:<10}{}"
_HEADINGS = "workload", "path", "verdict", "means", "gradient", "first call", "seconds", ""
_KEY = """
The gaps are from the eager result on the CPU with the same noise: the means' in standard deviations
of the posterior, and the gradient's as a share of its length. The first call includes compiling."""


def check(options: Check) -> None:
    device = common.choose_device(options)
    for name in options.workloads:
        if name not in WORKLOADS:
            raise ValueError(f"the workload is {name!r}; {config.nearest(name, WORKLOADS)}")
    if options.steps is not None:
        checks.require_count("--steps", options.steps)

    def say(line: str) -> None:
        if not options.json:
            print(line.rstrip(), flush=True)  # Line by line, since compiling takes minutes.

    machine = _machine(device)
    rows = []
    choices = {}
    say("\n".join(f"{key:<14}{value}" for key, value in machine.items()))
    say("\n" + _ROW.format(*_HEADINGS))
    for name in options.workloads or WORKLOADS:
        probe = Probe(WORKLOADS[name], options.seed, options.steps)
        for path in _paths(probe, device, options.quick):
            finding = probe.examine(path, device)
            rows.append({"workload": name, "path": path, **finding._asdict()})
            say(_ROW.format(name, path, *map(_cell, finding)))
        if device.type == "cuda" and not options.quick:
            choices[name] = probe.choice(device)
            say(f"{name:<14}compile() takes {choices[name]}")
    say(_KEY)
    if options.json:
        print(common.to_json({"machine": machine, "rows": rows, "choices": choices}))
    faults = [row for row in rows if row["verdict"] in ("DIFFERS", "FAILS")]
    if faults:
        names = ", ".join(f"{row['path']} on {row['workload']}" for row in faults)
        raise ValueError(f"these paths are not sound here: {names}; please send us this report")


def _paths(probe: Probe, device: torch.device, quick: bool) -> list[str]:
    sweeps = [kind.name for kind in reversed(probe.f.sweep_types)]
    if quick:
        return ["eager", *(name for name in sweeps if name == "sweep")]
    if device.type == "cuda":
        return ["eager", *sweeps[:1], "compiled step", "CUDA graphs", "GPU kernel"]
    return ["eager", *sweeps, "compiled step", "generated loop", *["GPU kernel"] * gpu.interprets()]


def _cell(value: str | float | None) -> str:
    if value is None:
        return "-"
    return value if isinstance(value, str) else f"{value:.3g}"


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def _machine(device: torch.device) -> dict[str, str]:
    compilers = map(shutil.which, (os.environ.get("CXX", "g++"), "clang++", "cl"))
    found = {
        **{package: _version(package) for package in ("torchfilter", "torch", "triton")},
        "python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "C++ compiler": next((os.path.basename(path) for path in compilers if path), "none"),
        "CPU": f"{torch.backends.cpu.get_cpu_capability()}, threads: {torch.get_num_threads()}",
        "device": str(device),
    }
    if device.type != "cuda":
        return found
    card = torch.cuda.get_device_properties(device)
    size = f"{card.multi_processor_count} processors, {card.total_memory / 2**30:.0f} GB"
    return found | {
        "GPU": f"{card.name}, sm_{card.major}{card.minor}, {size}",
        "CUDA": str(torch.version.cuda or f"ROCm {torch.version.hip}"),
    }
