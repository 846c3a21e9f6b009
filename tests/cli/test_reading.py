"""The flags that describe a recording, from the words typed to the `Recording`."""

import numpy as np
import pytest

from tests.cli.conftest import refused
from tests.recordings import session as s
from tests.recordings.formats import test_features, test_pose
from torchfilter.cli import learning
from torchfilter.cli.main import _parse


def read(*words):
    options = _parse(["fit", *map(str, words), "--out", "unused"])
    return learning.read(options.recording, options)


def read_to_decode(*words):
    options = _parse(["decode", "decoder", *map(str, words), "--out", "unused.npz"])
    return learning.read_spikes(options.recording, options, behaviour=False, dt=0.05)


@pytest.mark.parametrize("reader", [read, read_to_decode])
def test_trials_by_table_by_name_or_by_their_bounds(tmp_path, reader):
    path = s.write_npz(tmp_path, **s.RAW, trials=[[101, 102], [104, 106]], runs=[[103, 105]])
    assert reader(path).trials is None
    assert reader(path, "--trials").trials.tolist() == [0] * 20 + [1] * 40
    assert reader(path, "--trials", "runs").trials.tolist() == [0] * 40
    assert reader(path, "--trials", 101, 101.5, 102, 103).trials.tolist() == [0] * 10 + [1] * 20
    ids = np.arange(len(s.COUNTS)) // 100
    path = s.write_npz(tmp_path, counts=s.COUNTS, t=s.CENTRES, pos=s.PATH, trial=ids)
    assert np.array_equal(reader(path).trials, ids)
    assert reader(path, "--trials", "off").trials is None


@pytest.mark.parametrize("reader", [read, read_to_decode])
def test_features_with_their_axes_and_rate(tmp_path, reader):
    power = np.random.default_rng(0).normal(size=(4, 4, 4)).astype(np.float32)
    path = s.write_npz(tmp_path, power=power, state=np.arange(16.0))
    flags = ["--features", "power", "--axes", "units", "time", "trials", "--frame-rate", 20]
    found = reader(path, *flags)
    assert np.array_equal(found.features, power.T.reshape(16, 4))
    assert found.dt == 0.05


def test_calcium_beside_a_pose_table(tmp_path):
    pose = test_pose.write_csv(tmp_path, test_pose.ONE)
    folder = s.write_arrays(tmp_path / "plane0", test_features.PLANE)
    flags = [folder, "--frame-rate", 20, "--behaviour", pose, "--state", "snout"]
    np.testing.assert_array_equal(read(*flags).state, test_pose.SEEN)
    np.testing.assert_array_equal(read(*flags, "--min-likelihood", 0.2).state, s.PATH)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "not a rate: give rates and other continuous signals with --features"),
        (["--trials", "1", "x"], "--trials is 1 x; expected one name, or pairs"),
        (["--features", "dff"], "--features is 'dff'; expected one of counts"),
        (["--features", "counts", "--spikes", "counts"], "expected one of them"),
        (["--features", "counts", "--frame-rate", "30"], "--frame-rate is 30; expected one rate"),
        (["--frame-rate", "0"], "--frame-rate is 0.0; expected one positive number"),
        (["--min-likelihood", "60"], "expected a number from 0 to 1"),
        (["--axes", "cells", "time"], "expected trials, time and units"),
    ],
)
def test_a_wrong_flag_gets_one_line(tmp_path, capsys, flags, message):
    path = s.write_npz(tmp_path, counts=s.COUNTS / 3, pos=s.PATH, dt=0.05)
    assert message in refused(capsys, "fit", str(path), "--out", "new", *flags)


def test_the_shared_layouts(data, monkeypatch):
    monkeypatch.chdir(data / "layouts")
    plain, pose = read("plain.npz"), "--behaviour pose.csv --state snout --frame-rate 20"
    lost = np.where(np.arange(200)[:, None] // 10 == 8, np.nan, plain.state)
    ragged = [0, 35, 60, 110, 140]
    for words, state, starts in [
        ("trials.npz", plain.state, [*range(0, 200, 20)]),
        ("trials.mat --bin-width 0.05", plain.state, ragged),
        ("binned.nwb --state finger", plain.state, [0]),
        ("binned.nwb --state finger --trials", plain.state, ragged),
        (f"plain.npz {pose}", lost, [0]),
        ("phy --spike-clock 30000 --behaviour position.npy", plain.state, [0]),
        ("alf", plain.state[:, :1], [0]),
        ("plain.h5", plain.state, [0]),
        ("plain.h5 --behaviour position.npy", plain.state, [0]),
        ("units_row.csv", plain.state, [0]),
    ]:
        found = read(*words.split())
        np.testing.assert_array_equal(found.counts, plain.counts, words)
        np.testing.assert_allclose(found.state, state, err_msg=words)
        assert found.starts.tolist() == starts, words
    assert read("suite2p", *pose.split()).features.shape == (200, 5)
    assert read("binned.nwb", "--features", "band_power", "--state", "finger").continuous
    assert read("one_cell.mat").counts.sum(0).tolist() == [216]
    found = read_to_decode("../raw/w_maze_spikes.mat")
    assert (len(found.units), found.counts.sum()) == (35, 518_352)
