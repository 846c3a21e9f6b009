"""A full disk, a lack of memory and Ctrl-C each end in one line, and lose nothing."""

import errno
from pathlib import Path

import numpy as np
import pytest
import torch

from torchfilter.cli.main import main
from torchfilter.decoding.fitting.training import Trainer
from torchfilter.recordings import simulate_place_cells

FIT = "fit", "cells.npz", "--out", "out", "--method", "finite", "--iterations", "1"


@pytest.fixture(autouse=True)
def _recording(_in_scratch):
    cells = simulate_place_cells(seconds=30)
    np.savez("cells.npz", counts=cells.counts, state=cells.state, dt=cells.dt)


def last_line(capsys):
    assert main(FIT) == 2
    return capsys.readouterr().err.splitlines()[-1]


def failing(error):
    def fail(*_):
        raise error

    return fail


def test_no_room_for_a_checkpoint(monkeypatch, capsys):
    monkeypatch.setattr(Path, "write_bytes", failing(OSError(errno.ENOSPC, "No space left")))
    assert "No space left" in last_line(capsys)


@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_no_memory(device, monkeypatch, capsys):
    if device == "cpu":
        monkeypatch.setattr(Trainer, "step", lambda _: torch.empty(2**60, dtype=torch.uint8))
    else:
        monkeypatch.setattr(Trainer, "step", failing(torch.OutOfMemoryError("CUDA out of memory.")))
    assert "memory; use wider bins" in last_line(capsys)


@pytest.mark.parametrize("again", [(), ("--resume",)])
def test_a_run_that_was_stopped_before_its_first_checkpoint_starts_again(again, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "step", failing(KeyboardInterrupt()))
        assert main(FIT) == 130
    assert main([*FIT, *again]) == 0
    assert main([*FIT, *again]) == 2  # The decoder is there now.
