"""Runs each workload for torchfilter and its peers, checks that they agree, and prints ratios."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from workloads import WORKLOADS, Arrays

HERE = Path(__file__).resolve().parent
PEERS = HERE.parents[1] / ".venv-peers" / "bin" / "python"
OURS = ("torchfilter:compiled", "torchfilter:eager")


def measure(name: str, contender: str, device: str) -> Arrays:
    python = sys.executable if contender in OURS else PEERS
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "result.npz"
        done = subprocess.run(
            [python, HERE / "worker.py", name, contender, device, out],
            capture_output=True,
            text=True,
        )
        if done.returncode:
            sys.exit(f"{contender} failed on {name}:\n{done.stderr}")
        with np.load(out) as result:
            return dict(result)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"of {', '.join(WORKLOADS)}; by default all")
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    if unknown := set(options.workloads) - set(WORKLOADS):
        parser.error(f"no such workload: {', '.join(sorted(unknown))}")
    agreed = True
    for name in options.workloads or WORKLOADS:
        workload = WORKLOADS[name]
        print(f"\n{name} ({workload.unit})")
        print(f"{'':22}{'time':>9}{'/ ours':>8}{'first call s':>14}{'peak MB':>9}  RMS gaps")
        ours = None
        for contender in (*OURS, *workload.peers):
            result = measure(name, contender, options.device)
            ours = ours or result
            gaps = [
                np.sqrt(np.mean((result[k].ravel() - ours[k].ravel()) ** 2))
                for k in ("arr_0", "arr_1")
            ]
            agrees = all(gap <= limit for gap, limit in zip(gaps, workload.tolerance, strict=True))
            agreed &= agrees
            print(
                f"{contender:22}{result['warm'] * workload.units_per_second:9.1f}"
                f"{result['warm'] / ours['warm']:8.2f}{result['first']:14.1f}{result['peak']:9.0f}"
                f"  {gaps[0]:.2g}, {gaps[1]:.2g}{'' if agrees else '  DISAGREES'}",
                flush=True,
            )
    sys.exit(0 if agreed else "the answers disagree, so the times mean nothing")


if __name__ == "__main__":
    main()
