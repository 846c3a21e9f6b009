"""The command as a process: killed and resumed, and under torchrun."""

import json
import os
import subprocess
import sys
import time

import numpy as np
import pytest
import torch

from torchfilter.decoding import Decoder
from torchfilter.recordings import simulate_place_cells

pytestmark = pytest.mark.slow


def command(folder, out, *extra, method="finite"):
    recording = simulate_place_cells(seconds=40, units=8)
    np.savez(folder / "rat.npz", counts=recording.counts, state=recording.state, dt=recording.dt)
    return [
        "-m",
        "torchfilter",
        "fit",
        folder / "rat.npz",
        "--iterations",
        "20",
        "--method",
        method,
        "--json",
        "--out",
        folder / out,
        *extra,
    ]


def test_a_killed_run_resumes_to_the_same_weights(tmp_path):
    whole = json.loads(subprocess.check_output([sys.executable, *command(tmp_path, "whole")]))
    with subprocess.Popen([sys.executable, *command(tmp_path, "killed")]) as process:
        while not (tmp_path / "killed/checkpoints/finite.pt").exists() and process.poll() is None:
            time.sleep(0.05)
        process.kill()
    assert torch.load(tmp_path / "killed/checkpoints/finite.pt")["iteration"] < 20
    resumed = json.loads(
        subprocess.check_output([sys.executable, *command(tmp_path, "killed", "--resume")])
    )
    assert resumed == {**whole, "out": resumed["out"]}
    first, second = (Decoder.load(tmp_path / name).state_dict() for name in ("whole", "killed"))
    assert all(map(torch.equal, first.values(), second.values()))


@pytest.mark.parametrize("method", ["finite", "latent"])
def test_the_same_command_runs_under_torchrun(tmp_path, method):
    launcher = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        "--local-addr=127.0.0.1",
        "--master-port=29617",
    ]
    printed = subprocess.check_output(
        [sys.executable, *launcher, *command(tmp_path, "two", method=method)],
        env={**os.environ, "GLOO_SOCKET_IFNAME": "lo"},
    )
    alone = subprocess.check_output([sys.executable, *command(tmp_path, "one", method=method)])
    two, one = (json.loads(text)["training"] for text in (printed, alone))
    assert any(stage["best_loss"] < stage["initial_loss"] for stage in two.values())
    for name, stage in one.items():
        assert two[name] == pytest.approx(stage, rel=1e-3)
