"""The commands on spikes alone, on features and trials, and `adapt`."""

import csv
import json

import numpy as np
import pytest
from matplotlib import image

from tests.cli.conftest import refused
from tests.decoding.methods.test_latent import rotating
from tests.decoding.test_adaptation import LATER, SWAP, old
from torchfilter.cli.main import main
from torchfilter.decoding import Decoder

LATENT = ["--method", "latent", "--latent-size", "2", "--iterations", "1"]


def report(capsys, *arguments):
    capsys.readouterr()
    assert main([*arguments, "--json"]) == 0
    printed = capsys.readouterr()
    return json.loads(printed.out), printed.err


def test_evaluate_without_behaviour_scores_and_draws_the_rates(capsys):
    np.savez("spikes.npz", counts=rotating()[0][:300], dt=0.05)
    found, said = report(capsys, "evaluate", "spikes.npz", "--iterations", "0", "--out", "out")
    assert "read 24 units" in said
    assert "so the latent method scores its rates" in said
    assert found["bits_per_spike"] > 0.1
    assert image.imread("out/rates.png").std() > 0


def test_fit_on_spikes_alone_then_decode_rates(capsys, tmp_path):
    counts = rotating()[0][:300].copy()
    np.savez("spikes.npz", counts=counts, dt=0.05)
    assert "no behaviour" in refused(capsys, "fit", "spikes.npz", "--out", "d")
    assert main(["fit", "spikes.npz", *LATENT, "--out", "d"]) == 0
    assert not (tmp_path / "d" / "checkpoints").exists()
    counts[:, 5] = np.nan
    np.savez("later.npz", counts=counts, dt=0.05)
    assert main(["decode", "d", "later.npz", "--rates", "--out", "rates.npz"]) == 0
    with np.load("rates.npz") as out:
        assert out["latent"].shape == (300, 2)
        assert np.corrcoef(out["rates"][:, 5], rotating()[2][:300, 5])[0, 1] > 0.7
        assert out["rates"].mean() == pytest.approx(np.nanmean(counts) / 0.05, rel=0.2)


@pytest.mark.slow
def test_features_in_trials_go_from_a_table_to_a_table(capsys):
    counts, state, _ = (x[:300] for x in rotating())
    columns = np.c_[np.arange(300) * 0.05, np.arange(300) // 20, np.sqrt(counts) - 1, state]
    header = ",".join(["time", "trial", *(f"feature_{k}" for k in range(24)), "x (cm)", "y (cm)"])
    np.savetxt("data.csv", columns, "%.4f", ",", header=header, comments="")
    found, said = report(capsys, "evaluate", "data.csv", *LATENT, "--out", "out")
    assert "24 continuous features" in said
    assert found["r2"] > 0.5
    assert found["hidden_r2"] > 0.1
    assert main(["fit", "data.csv", "--method", "kalman", "--iterations", "0", "--out", "d"]) == 0
    assert "--method latent" in refused(
        capsys, "decode", "d", "data.csv", "--rates", "--out", "a.csv"
    )
    assert main(["decode", "d", "data.csv", "--out", "out.csv"]) == 0
    with open("out.csv", newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert [int(row["trial"]) for row in rows] == columns[:, 1].tolist()
    assert np.corrcoef([float(row["y (cm)"]) for row in rows], state[:, 1])[0, 1] > 0.8


def test_a_decoder_reads_the_signal_that_it_was_fitted_on(capsys):
    counts, state, _ = (x[:500] for x in rotating())
    wanted, other = np.sqrt(counts), np.sqrt(counts[::-1])
    np.savez("both.npz", power=wanted, features=other, state=state, dt=0.05)
    np.savez("renamed.npz", features=wanted, dt=0.05)
    np.savez("later.npz", power=wanted, features=other, dt=0.05)
    fit = ["fit", "both.npz", "--features", "power", "--method", "kalman", "--iterations", "0"]
    assert main([*fit, "--out", "d"]) == 0
    assert main(["adapt", "d", "later.npz", "--out", "adapted"]) == 0
    said = refused(capsys, "decode", "d", "renamed.npz", "--out", "a.npz")
    assert "read with --features power, as for the fit" in said
    expected = Decoder.load("d").predict(wanted).mean
    for words in ("d both.npz", "adapted both.npz", "d renamed.npz --features features"):
        assert main(["decode", *words.split(), "--out", "a.npz", "--overwrite"]) == 0
        with np.load("a.npz") as out:
            np.testing.assert_allclose(out["mean"], expected, atol=1e-3)


def test_adapt_writes_a_new_decoder_and_leaves_the_old(capsys, tmp_path):
    old().save("old")
    before = {path: path.read_bytes() for path in (tmp_path / "old").iterdir()}
    np.savez("later.npz", counts=LATER.counts[:, SWAP], dt=0.25)
    found, _ = report(capsys, "adapt", "old", "later.npz", "--out", "new")
    assert len(found["moved"]) == 6
    assert Decoder.load("new").active == np.argsort(SWAP).tolist()
    assert "--overwrite" in refused(capsys, "adapt", "old", "later.npz", "--out", "new")
    assert "itself" in refused(capsys, "adapt", "old", "later.npz", "--out", "old", "--overwrite")
    assert before == {path: path.read_bytes() for path in (tmp_path / "old").iterdir()}


def test_a_flag_of_another_method_is_refused(capsys):
    assert "expected latent" in refused(capsys, "evaluate", "--filter", "extended")


@pytest.mark.slow
def test_every_shared_layout_is_fitted_and_decoded(data, tmp_path, monkeypatch):
    monkeypatch.chdir(data / "layouts")
    pose = "--behaviour pose.csv --state snout"
    for k, (reading, behaviour) in enumerate(
        [
            ("trials.npz", ""),
            ("trials.mat --bin-width 0.05", ""),
            ("binned.nwb --trials", "--state finger"),
            ("binned.nwb --features band_power", "--state finger"),
            ("suite2p --frame-rate 20", pose),
            ("phy --spike-clock 30000", "--behaviour position.npy"),
            ("alf", ""),
            ("plain.h5", ""),
            ("one_cell.mat", ""),
            ("units_row.csv", ""),
        ]
    ):
        folder, out = str(tmp_path / f"decoder{k}"), tmp_path / f"{k}.npz"
        fit = ["fit", *reading.split(), *behaviour.split(), "--iterations", "2", "--out", folder]
        assert main(fit) == 0, reading
        assert main(["decode", folder, *reading.split(), "--out", str(out)]) == 0, reading
        with np.load(out) as decoded:
            assert np.isfinite(decoded["mean"]).all()
            assert abs(len(decoded["times"]) - 200) <= 2, reading


def test_fit_takes_several_recordings(capsys):
    for name, gain in (("a", 1), ("b", 3)):
        np.savez(f"{name}.npz", counts=gain * LATER.counts, state=LATER.state, dt=0.25)
    words = "fit a.npz b.npz --out both --period 360 --method kalman --iterations 0"
    found, _ = report(capsys, *words.split())
    assert found["recording"] == "a + b"
    assert Decoder.load("both").watch.days.gains[1].tolist() == pytest.approx([1 / 3] * 24, 0.12)
