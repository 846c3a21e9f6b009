import json

import numpy as np
import pytest
from matplotlib import image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.cli.conftest import refused
from torchfilter.cli.main import main
from torchfilter.recordings import simulate_head_direction, simulate_place_cells

QUICK = ["--method", "finite", "--iterations", "1"]


def test_evaluate_writes_scores_figures_and_logs(tmp_path, capsys):
    recording = simulate_place_cells(seconds=60, units=12)
    np.savez("rat.npz", counts=recording.counts, state=recording.state, dt=recording.dt)
    arguments = ["evaluate", "rat.npz", *QUICK, "--json", "--out", "out"]
    assert main(arguments) == 0
    printed = capsys.readouterr()
    report = json.loads(printed.out)
    assert report == json.loads((tmp_path / "out/scores.json").read_text())
    assert report["mean_error"] < min(b["mean_error"] for b in report["baselines"].values())
    assert "decoding: 100%" in printed.err
    for name in ("posterior", "tuning", "calibration"):
        assert image.imread(f"out/{name}.png").std() > 0
    tags = EventAccumulator("out/tensorboard").Reload().Tags()
    assert {"finite/loss/training", "finite/loss/validation", "test/r2"} <= set(tags["scalars"])
    assert "test/posterior" in tags["images"]
    assert "--overwrite" in refused(capsys, *arguments)


def test_fit_on_tables_then_decode_spikes_alone(tmp_path, capsys):
    recording = simulate_head_direction(seconds=60, units=10)
    bins, units = np.nonzero(recording.counts)
    repeats = recording.counts[bins, units].astype(int)
    times, ids = np.repeat(100 + recording.times[bins], repeats), np.repeat(70 - units, repeats)
    np.savetxt("spikes.csv", np.c_[times, ids], "%.3f", ",", header="time,unit", comments="")
    head = np.c_[100 + recording.times, recording.state]
    np.savetxt("head.tsv", head, "%.3f", "\t", header="Time\tHeading", comments="")
    fit = ["fit", "spikes.csv", "--behaviour", "head.tsv", "--period", "360", *QUICK, "--out", "d"]
    assert main(fit) == 0
    assert "--overwrite" in refused(capsys, *fit)

    np.savez("later.npz", spike_times=np.r_[times, 120], spike_units=np.r_[ids, 3])
    decode = ["decode", "d", "later.npz", "--out", "causal.npz"]
    assert main(decode) == 0
    assert "units 3 are new" in capsys.readouterr().err
    assert main(["decode", "d", "later.npz", "--out", "new/smooth.npz", "--smooth"]) == 0
    errors = []
    for name in ("causal.npz", "new/smooth.npz"):
        with np.load(name) as out:
            assert out["times"] == pytest.approx(head[:, 0])
            assert (out["lower"] <= out["mean"]).all()
            assert (out["mean"] <= out["upper"]).all()
            errors.append(np.abs((out["mean"] - recording.state + 180) % 360 - 180).mean())
    assert errors[1] < errors[0] < 15

    before = (tmp_path / "causal.npz").read_bytes()
    assert "--overwrite" in refused(capsys, *decode)
    assert "recording itself" in refused(capsys, *decode[:-1], "later.npz", "--overwrite")
    for flag in ("--bin-width", "--dt"):
        assert "0.05, the decoder's" in refused(capsys, *decode, "--overwrite", flag, "0.1")
    assert (tmp_path / "causal.npz").read_bytes() == before


@pytest.mark.parametrize("name", ["units_only.nwb", "clicks.npz"])
def test_a_real_file_without_behaviour_says_so(data, capsys, tmp_path, name):
    assert "it has no behaviour" in refused(capsys, "fit", str(data / "raw" / name), "--out", "d")
    assert not any(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["linear_track.npz", "linear_track.nwb", "w_maze.npz", "m1_reach.mat"]
)
def test_each_real_raw_file_decodes(data, capsys, name):
    assert main(["evaluate", str(data / "raw" / name), "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["mean_error"] < min(b["mean_error"] for b in report["baselines"].values())


def test_the_detection_of_faults_can_be_switched_off(capsys):
    recording = simulate_place_cells(seconds=60, units=12)
    np.savez("rat.npz", counts=recording.counts, state=recording.state, dt=recording.dt)
    assert main(["fit", "rat.npz", "--method", "finite", "--iterations", "0", "--out", "d"]) == 0
    wild = recording.counts.copy()
    wild[:, 3] = 30
    np.savez("wild.npz", counts=wild, dt=recording.dt)
    capsys.readouterr()
    assert main(["decode", "d", "wild.npz", "--out", "watched.npz"]) == 0
    assert "went wild" in capsys.readouterr().err
    assert main(["decode", "d", "wild.npz", "--out", "trusting.npz", "--no-faults"]) == 0
    assert "went wild" not in capsys.readouterr().err
    assert not np.allclose(np.load("watched.npz")["mean"], np.load("trusting.npz")["mean"])
