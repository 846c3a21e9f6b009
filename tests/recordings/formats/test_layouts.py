"""ALF, MatClust, plain HDF5, single arrays and cells; their clocks, damage and size."""

import tracemalloc

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.recordings import session as s
from tests.recordings.formats import test_features, test_pose
from tests.recordings.session import cells, is_right
from torchfilter.recordings import arrays, read_recording

SPIKES = {"spikes.times": s.SPIKE_TIMES, "spikes.clusters": s.SPIKE_UNITS}
HEAD = {"_ibl_head.position": s.STATE, "_ibl_head.timestamps": s.TIMES}


def inside(folder, files):
    return {f"{folder}/{name}": array for name, array in files.items()}


def test_an_alf_session_with_revisions_parts_and_probes(tmp_path):
    uuid = "9198edcd-e8a4-4e8a-994f-d68a2e300380"
    alf = s.write_arrays(tmp_path / "alf", {
        **inside("probe00/pykilosort", {name: array[:9] for name, array in SPIKES.items()}),
        **inside("probe00/pykilosort/#2024-05-06#", SPIKES),
        "_ibl_head.position.part2": s.STATE[99:],
        "_ibl_head.position.part1": s.STATE[:99],
        f"_ibl_head.timestamps.{uuid}": np.c_[[8, 72], s.TIMES[[8, 72]]],
        "_ibl_trials.intervals": [[101.0, 102.0], [104.0, 106.0]],
        "_ibl_trials.intervals_bpod": [[1.0, 2.0], [4.0, 6.0]],
    })  # fmt: skip
    for place in (tmp_path, alf, alf / "probe00", alf / "probe00/pykilosort"):
        assert is_right(read_recording(place))
    assert read_recording(alf, trials=True).starts.tolist() == [0, 20]
    s.write_arrays(alf / "probe01", SPIKES)
    found = read_recording(alf)
    assert np.array_equal(found.counts, np.c_[s.COUNTS, s.COUNTS])
    assert found.units[2:4] == ("probe00/20", "probe01/3")
    assert is_right(read_recording(alf, spikes="probe01"))
    s.write_arrays(alf / "probe00/yass", SPIKES)
    with pytest.raises(ValueError, match=r"several sortings .* choose with --spikes"):
        read_recording(alf)


def test_a_wheel_that_stands_still_has_no_samples_and_is_not_lost(tmp_path):
    times = np.r_[99, 101 + np.cumsum(np.tile([0.001, 0.004], 100)), 111]
    angle = np.r_[0, np.arange(200), 199] / 100
    wheel = {"_ibl_wheel.timestamps": times, "_ibl_wheel.position": angle}
    found = read_recording(s.write_arrays(tmp_path, SPIKES | wheel), max_still=1)
    assert set(found.state[(found.times < 101) | (found.times > 101.6), 0]) == {0, 1.99}
    assert (found.state_names, found.state_units) == (("wheel_position",), ("rad",))


def test_nested_cells_by_day_epoch_tetrode_and_cluster(tmp_path):
    def cluster(times):
        return {"data": np.c_[times, 0 * times], "fields": "time x"}

    def epoch(first, last, lost=False):
        a, b, c = (cluster(t[(t >= first) & (t < last)]) for t in s.TRAINS)
        return cells([cells([a, [], b]), [], cells([[] if lost else c])])

    def tracked(part):
        return {"data": np.c_[s.TIMES, s.STATE][part], "fields": "time x y"}

    day = cells([epoch(0, 105), epoch(105, 200)])
    pos = cells([[], cells([tracked(slice(99)), tracked(slice(99, None))])])
    path = s.write_mat(tmp_path, spikes=cells([[], day]), pos=pos)
    assert is_right(read_recording(path), ["1/1", "1/3", "3/1"])
    other = cells([epoch(0, 105), epoch(105, 200, lost=True)])
    path = s.write_mat(tmp_path, spikes=cells([other, day]))
    with pytest.raises(ValueError, match=r"sets of spikes \(spikes.day1, spikes.day2\)"):
        read_recording(path, behaviour=False)
    found = read_recording(path, behaviour=False, spikes="day1")
    assert np.array_equal(found.counts[:90], s.COUNTS[:90])
    assert np.isnan(found.counts[110:]).all(0).tolist() == [False, False, True]


def test_a_file_that_matclust_saved(tmp_path):
    clusters = [{"index": 1 + np.flatnonzero(unit == s.SPIKE_UNITS)} for unit in s.IDS]
    path = s.write_mat(
        tmp_path,
        clustdata={"params": np.c_[1e4 * s.SPIKE_TIMES, s.SPIKE_TIMES], "UnitsPerSec": 1e4},
        clustattrib={"clusters": cells([clusters[0], [], *clusters[1:]])},
    )
    xy = s.write_arrays(tmp_path, {"xy": np.c_[s.TIMES, s.STATE]}) / "xy.npy"
    for clock in (1, 1e4):
        assert is_right(read_recording(path, behaviour=xy, spike_clock=clock), [1, 3, 4])


def test_hdf5_with_groups_attributes_and_ragged_arrays(tmp_path):
    trains = {f"spikes/unit_{unit}": train for unit, train in zip(s.IDS, s.TRAINS, strict=True)}
    path = s.write_hdf5(tmp_path, **trains, **{"rat/t": 1000 * s.TIMES, "rat/pos": s.STATE})
    with h5py.File(path, "r+") as file:
        file["rat/t"].attrs["units"], file["rat/pos"].attrs["units"] = "ms", "cm"
        file["rat/loop"], file["elsewhere"] = file["rat"], h5py.ExternalLink("absent.h5", "/")
    assert is_right(found := read_recording(path))
    assert (found.state_names, found.state_units) == (("pos_x", "pos_y"), ("cm", "cm"))
    with h5py.File(path, "w") as file:
        file.create_dataset("spike_times", data=cells(s.TRAINS), dtype=h5py.vlen_dtype(float))
        file["tracking"] = np.rec.fromarrays([s.TIMES, *s.STATE.T], names="time,x,y")
    assert is_right(read_recording(path), [0, 1, 2])
    assert is_right(read_recording(s.write_nwb(tmp_path).rename(path)))


def test_one_unit_needs_no_ids_but_several_are_not_pooled(tmp_path):
    path = s.write_mat(tmp_path, cellTS=s.TRAINS[0], post=s.TIMES, posx=s.STATE[:, 0])
    assert read_recording(path).counts.sum(0).tolist() == [200]
    path = s.write_arrays(tmp_path, {"cell7": s.TRAINS[0]}) / "cell7.npy"
    assert read_recording(path, behaviour=None).counts.sum(0).tolist() == [200]
    path = s.write_npz(tmp_path, spike_times=s.SPIKE_TIMES, who=s.SPIKE_UNITS)
    with pytest.raises(ValueError, match="beside spike_units of the same length"):
        read_recording(path, behaviour=False)


def test_a_rate_that_is_given_twice_applies_once(tmp_path):
    phy, tracking = s.write_phy(tmp_path), s.write_npz(tmp_path, t_ms=1000 * s.TIMES, pos=s.STATE)
    options = {"behaviour": tracking, "behaviour_clock": 1000}
    assert is_right(read_recording(phy, spike_clock=20_000, **options))
    with pytest.raises(ValueError, match=r"params.py has 20000 .* --spike-clock is 30000"):
        read_recording(phy, spike_clock=30_000, **options)
    (phy / "params.py").unlink()
    assert is_right(read_recording(phy, spike_clock=20_000, **options))
    with pytest.raises(ValueError, match=r"no params.py.*--spike-clock"):
        read_recording(phy, **options)
    for clock in ({"dt": 0.05}, {"dt": 50}, {"dt_ms": 50}):
        path = s.write_npz(tmp_path, counts=s.COUNTS, t=1000 * s.CENTRES, pos=s.PATH, **clock)
        assert is_right(read_recording(path, spike_clock=1000), None)


def test_thousands_of_spikes_in_a_few_bins_are_refused(tmp_path):
    times = np.linspace(0, 3600, 20_000)
    path = s.write_npz(tmp_path, spike_times=times, spike_units=np.arange(20_000) % 3)
    for options in ({"spike_clock": 1000}, {"spike_clock": 30_000}, {"dt": 500}):
        with pytest.raises(ValueError, match=r"20,000 spikes lie within .*--spike-clock"):
            read_recording(path, behaviour=False, **options)


def write_kind(folder, kind):
    """The recording, its options, and the files that it is read from."""
    spikes = {"path": s.write_npz(folder, **s.RAW), "state": "snout", "behaviour_clock": 20}
    (own := folder / "own").mkdir()
    if kind == "alf":
        options = {"path": s.write_arrays(own, SPIKES | HEAD)}
    elif kind == "suite2p":
        files = {name: test_features.PLANE[name] for name in ("F", "Fneu", "iscell")}
        options = {"path": s.write_arrays(own, files), "behaviour": False, "frame_rate": 20}
    elif kind == "npy":
        s.write_arrays(own, {"xy": np.c_[s.TIMES, s.STATE]})
        options = {"path": spikes["path"], "behaviour": own / "xy.npy"}
    elif kind == "cells":
        nest = cells([cells([{"time": train} for train in s.TRAINS])] * 2)
        options = {"path": s.write_mat(own, spikes=nest), "behaviour": False}
    else:
        options = {**spikes, "behaviour": getattr(test_pose, f"write_{kind}")(own, test_pose.ONE)}
    return options, sorted(own.iterdir())


KINDS = ["alf", "suite2p", "npy", "cells", "table", "fixed", "csv"]


@settings(max_examples=70)
@given(st.sampled_from(KINDS), st.integers(0, 11), st.floats(0, 0.999))
def test_a_truncated_file_is_refused(tmp_path_factory, kind, which, place):
    options, files = write_kind(folder := tmp_path_factory.mktemp("cut"), kind)
    whole, raw = read_recording(**options), (victim := files[which % len(files)]).read_bytes()
    victim.write_bytes(raw[: int(place**2 * len(raw))])
    try:
        found = read_recording(**options)
    except ValueError as error:
        outcome = str(folder) in str(error)
    else:  # Text that is cut within its last column is a shorter table.
        rows = slice(len(found) - 1)
        outcome = kind == "csv" and np.allclose(
            found.state[rows], whole.state[rows], equal_nan=True
        )
    assert outcome


@pytest.mark.parametrize("kind", KINDS)
def test_beyond_the_size_limit_each_kind_is_refused(tmp_path, monkeypatch, kind):
    options, files = write_kind(tmp_path, kind)
    if options["path"].suffix == ".npz":  # Only the file under test is large.
        s.write_npz(tmp_path, spike_times=[101.0], spike_units=[0])
    monkeypatch.setattr(arrays, "SIZE_LIMIT", 1500)
    with pytest.raises(ValueError, match=rf"{files[0].parent}.*: (?!the counts).* would take"):
        read_recording(**options)


def test_binning_takes_little_memory_beyond_the_spikes_and_counts(tmp_path, monkeypatch):
    monkeypatch.setattr("torchfilter.recordings.sources._CHUNK", 2**13)
    rng = np.random.default_rng(0)
    times, units = rng.integers(30_000 * 250, size=500_000), rng.integers(200, size=500_000)
    s.write_arrays(tmp_path, {"spike_times": times, "spike_clusters": units.astype(np.int32)})
    tracemalloc.start()
    found = read_recording(tmp_path, behaviour=False, spike_clock=30_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    expected = np.bincount(times // 1500 * 200 + units, minlength=5000 * 200)
    assert np.array_equal(found.counts.ravel(), expected)
    assert peak < 4 * found.counts.nbytes
