"""The commands on a file of spike times, electrodes and amplitudes."""

import json

import numpy as np
import pytest

from tests.cli.conftest import refused
from tests.decoding.methods.test_marked import WHOLE
from torchfilter.cli.main import main
from torchfilter.recordings import marks

QUICK = ["--iterations", "0", "--dt", "0.2", "--json"]
BINS, ELECTRODES = marks.owners(WHOLE.counts)
TIMES = WHOLE.times[BINS] + np.random.default_rng(0).uniform(-0.09, 0.09, len(BINS))
TRACKING = {"times": WHOLE.times, "position": WHOLE.state}


@pytest.mark.slow
def test_fit_on_arrays_then_decode_a_table(capsys):
    np.savez(
        "rat.npz", spike_times=TIMES, electrodes=ELECTRODES, amplitudes=WHOLE.marks, **TRACKING
    )
    assert main(["fit", "rat.npz", *QUICK, "--out", "fitted"]) == 0
    assert json.loads(capsys.readouterr().out)["members"] == {"marked": 1.0}
    table, header = np.c_[TIMES, ELECTRODES, WHOLE.marks], "time,probe,w1,w2,w3,w4"
    np.savetxt("spikes.csv", table, "%.4f", ",", header=header, comments="")
    decode = ["decode", "fitted", "spikes.csv", "--out", "path.npz"]
    assert main([*decode, "--marks", "w", "--electrodes", "probe"]) == 0
    assert np.median(np.abs(np.load("path.npz")["mean"] - WHOLE.state)) < 8


def test_the_marked_method_needs_marks(capsys, tmp_path):
    np.savez("rat.npz", spike_times=TIMES, spike_units=ELECTRODES, **TRACKING)
    line = refused(capsys, "evaluate", "rat.npz", "--method", "marked", "--out", "out")
    assert "name them with --marks" in line
    assert not (tmp_path / "out").exists()
