"""Each field that changes what a file's numbers mean is honoured, or refused with the cause."""

import datetime
from types import SimpleNamespace

import h5py
import numpy as np
import pynwb
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pynwb.behavior import Position, SpatialSeries

from tests.recordings import session as s
from torchfilter.recordings import bin_spikes, from_pynapple, intervals, read_recording

START = datetime.datetime(2000, 1, 1, tzinfo=datetime.UTC)


def place(name="position", data=s.STATE, timestamps=s.TIMES):
    return SpatialSeries(name=name, data=data, timestamps=timestamps, reference_frame="box")


def nwb(path, extend, late=0.0):
    file = pynwb.NWBFile("a test", "r", START + datetime.timedelta(seconds=late))
    extend(file)
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(file)
    return path


def with_behaviour(folder, text, **options):
    (folder / "path.csv").write_text(text)
    return read_recording(s.write_npz(folder, **s.RAW), behaviour=folder / "path.csv", **options)


# Things that a file keeps apart.


@pytest.mark.parametrize("group", ["tetrode", "Channel", "shank"])
@pytest.mark.parametrize("kind", ["csv", "mat"])
def test_clusters_that_are_numbered_within_groups(tmp_path, kind, group):
    groups, clusters = np.where(s.SPIKE_UNITS == 20, 4, 2), np.where(s.SPIKE_UNITS == 7, 2, 1)
    path = tmp_path / "r.csv"
    path.write_text(s.table(f"time,{group},cluster", s.SPIKE_TIMES, groups, clusters))
    if kind == "mat":
        path = s.write_mat(tmp_path, spike_times=s.SPIKE_TIMES, cluster=clusters, **{group: groups})
    with pytest.warns(UserWarning, match=f"each {group} numbers its own units"):
        found = read_recording(path, behaviour=False)
    assert found.units == ("2/1", "2/2", "4/1")
    np.testing.assert_array_equal(found.counts, s.COUNTS)


def test_a_unit_whose_peak_wanders_between_channels_stays_one(tmp_path):
    units = np.arange(600) % 12
    channels = 2 * units + np.arange(600) // 12 % 3
    (tmp_path / "r.csv").write_text(
        s.table("time,channel,cluster", np.arange(600) / 20, channels, units)
    )
    assert len(read_recording(tmp_path / "r.csv", behaviour=False).units) == 12


def test_two_animals_in_one_table(tmp_path):
    rows = [
        f"{animal},{t},{x + shift},{y}"
        for t, (x, y) in zip(s.TIMES, s.STATE, strict=True)
        for animal, shift in (("b", 400), ("a", 0))
    ]
    named = "\n".join(["track,time,nose.x,nose.y", *rows])
    with pytest.raises(ValueError, match=r"several animals \(track is a, b\).*--state a/nose"):
        with_behaviour(tmp_path, named, state="nose")
    assert s.is_right(with_behaviour(tmp_path, named, state="a/nose"))
    with pytest.raises(ValueError, match="repeat a stamp with another value"):
        with_behaviour(tmp_path, named.replace("track", "who"), state="nose")


def test_one_name_in_two_groups_of_an_nwb_file(tmp_path):
    def extend(file):
        file.add_acquisition(place())
        file.add_stimulus(place(data=-s.STATE))

    path = s.write_nwb(tmp_path, extend)
    assert s.is_right(read_recording(path, state="acquisition/position"))
    assert s.is_right(read_recording(path, state="processing/behavior/Position/led"))
    with pytest.raises(ValueError, match="acquisition/position, stimulus/position"):
        read_recording(path, state="position")


def test_two_namespaces_in_an_alf_folder(tmp_path):
    arrays = {"spikes.times": s.SPIKE_TIMES, "spikes.clusters": s.SPIKE_UNITS}
    for space, scale in (("ibl", 1), ("rig", 100)):
        arrays |= {f"_{space}_arm.position": scale * s.STATE, f"_{space}_arm.timestamps": s.TIMES}
    s.write_arrays(tmp_path, arrays)
    with pytest.raises(ValueError, match=r"_ibl_arm\.position, _rig_arm\.position"):
        read_recording(tmp_path)
    assert s.is_right(read_recording(tmp_path, state="_ibl_arm.position"))


def test_repeated_unit_ids(tmp_path):
    def extend(file):
        for k, train in enumerate(s.TRAINS):
            file.add_unit(spike_times=train, id=k % 2)

    with pytest.warns(UserWarning, match="repeats its ids"):
        found = read_recording(nwb(tmp_path / "r.nwb", extend), behaviour=False)
    assert found.units == ("row0/0", "row1/1", "row2/0")
    np.testing.assert_array_equal(found.counts, s.COUNTS)


# Validity.


@given(st.lists(st.tuples(st.integers(0, 99), st.integers(1, 30)), max_size=6))
def test_the_covered_share_of_a_bin_is_a_count_of_its_ticks(pairs):
    ticks = np.zeros(130)
    for start, length in pairs:
        ticks[start : start + length] = 1
    bounds = np.array([(start, start + length) for start, length in pairs], float)
    found = intervals.covered(np.arange(5, 100, 10.0), 10, bounds)
    np.testing.assert_allclose(found, ticks[:100].reshape(10, 10).mean(1), atol=1e-12)


def test_a_bin_that_an_invalid_time_touches_is_missing(tmp_path):
    path = s.write_nwb(tmp_path, lambda file: file.add_invalid_time_interval(105.002, 105.02))
    found = read_recording(path)
    np.testing.assert_allclose(found.times[np.isnan(found.counts).all(1)], [105.025])


def test_a_unit_that_was_never_observed_is_missing(tmp_path):
    def extend(file):
        file.add_unit(spike_times=s.TRAINS[0], obs_intervals=[[90.0, 105.01], [105.01, 108.02]])
        file.add_unit(spike_times=np.zeros(0), obs_intervals=np.zeros((0, 2)))

    found = read_recording(nwb(tmp_path / "r.nwb", extend), behaviour=False)
    np.testing.assert_array_equal(np.isnan(found.counts[:, 0]), found.times > 108)
    assert np.isnan(found.counts[:, 1]).all()


@pytest.mark.parametrize("stand_in", [0, -1])
def test_a_tracker_s_stand_in_for_a_lost_animal(stand_in, recwarn):
    state = np.where((abs(s.TIMES - 105) < 1)[:, None], stand_in, s.STATE)
    with pytest.warns(UserWarning, match="count as lost tracking"):
        found = bin_spikes(s.TRAINS, times=s.TIMES, state=state)
    assert not found.tracked[abs(found.times - 105) < 0.95].any()
    np.testing.assert_allclose(found.state[found.tracked], s.PATH[found.tracked], atol=0.1)
    speed = np.sin(s.TIMES).clip(0)[:, None] * [1, 2]  # It comes to rest at 0.
    assert bin_spikes(s.TRAINS, times=s.TIMES, state=speed).tracked.all()
    assert not recwarn


def suite2p(folder, form, ops, stat):
    traces = np.arange(1.0, 4)[:, None] + np.zeros(40)
    arrays = {"F": 10 * traces, "Fneu": traces, "spks": -traces, "iscell": np.ones((3, 2))}
    stat = np.array(stat, object)
    if form == "mat":
        return s.write_mat(folder, **arrays, ops={"fs": 10.0, **ops}, stat=stat)
    return s.write_arrays(folder, {**arrays, "ops": np.array(ops, object), "stat": stat})


@pytest.mark.parametrize("form", ["folder", "mat"])
@pytest.mark.parametrize(
    "setting", [{"neucoeff": 0.5}, {"extraction": {"neuropil_coefficient": 0.5}}]
)
def test_suite2p_s_merges_bad_frames_and_neuropil_coefficient(tmp_path, form, setting):
    stat = [{"inmerge": into, "ypix": np.arange(4)} for into in (2, 0, -1)]
    path = suite2p(tmp_path, form, {"badframes": np.arange(40) == 7, **setting}, stat)
    found = read_recording(path, behaviour=False, frame_rate=10)
    assert found.units == ("1", "2")
    right = np.where((np.arange(40) == 7)[:, None], np.nan, [19.0, 28.5])
    np.testing.assert_array_equal(found.counts, right)


def test_a_trace_of_suite2p_that_is_named_heeds_its_labels(tmp_path):
    suite2p(tmp_path, "folder", {}, [{}] * 3)
    np.save(tmp_path / "iscell.npy", [[1, 1], [0, 1], [1, 1]])
    found = read_recording(tmp_path / "spks.npy", behaviour=False, frame_rate=10)
    np.testing.assert_array_equal(found.counts[0], [-1, -3])


def test_inscopix_s_rejected_cells(tmp_path):
    head = " , C00, C01, C02\nTime(s)/Cell Status, accepted, rejected, undecided"
    rows = s.table(head, np.arange(40) / 20, *np.arange(120.0).reshape(3, 40) + 0.5)
    (tmp_path / "r.csv").write_text(rows)
    found = read_recording(tmp_path / "r.csv", behaviour=False, features="C*")
    assert (found.units, found.dt, found.counts[0].tolist()) == (("c00", "c02"), 0.05, [0.5, 80.5])


# Clocks and continuity.


def test_two_reference_times(tmp_path):
    def other(late, stamps):
        return nwb(
            tmp_path / f"{late}.nwb", lambda f: f.add_acquisition(place(timestamps=stamps)), late
        )

    with pytest.warns(UserWarning, match="12 s after.*shifted"):
        assert s.is_right(read_recording(s.write_nwb(tmp_path), behaviour=other(12, s.TIMES - 12)))
    with pytest.warns(UserWarning, match="would not overlap"):
        assert s.is_right(read_recording(s.write_nwb(tmp_path), behaviour=other(86400, s.TIMES)))


def test_the_rate_that_a_file_states_wins_over_a_rounded_flag(tmp_path):
    with pytest.warns(UserWarning, match="taking the 20000 of params.py"):
        found = read_recording(s.write_phy(tmp_path), behaviour=False, spike_clock=20100)
    np.testing.assert_array_equal(found.counts, s.COUNTS)


def test_stamps_that_count_frames_get_advice_on_their_own_flag():
    with pytest.raises(ValueError, match="--behaviour-clock"):
        bin_spikes(s.TRAINS, times=np.arange(3000.0), state=np.arange(3000.0))


def test_a_position_for_each_epoch(tmp_path):
    def extend(file):
        halves = s.TIMES >= 105, s.TIMES < 105
        parts = [place(f"part{k}", s.STATE[half], s.TIMES[half]) for k, half in enumerate(halves)]
        file.create_processing_module("behavior", "").add(Position(parts))

    other = nwb(tmp_path / "other.nwb", extend)
    for state in ((), "Position"):
        assert s.is_right(read_recording(s.write_nwb(tmp_path), behaviour=other, state=state))


def test_a_step_series_is_held_and_events_are_refused(tmp_path):
    def extend(file):
        for continuity in ("step", "instantaneous"):
            values = {"data": [1.0, 5.0, 2.0], "timestamps": [90.0, 104.0, 111.0], "unit": "cm"}
            file.add_acquisition(pynwb.TimeSeries(name=continuity, continuity=continuity, **values))

    path = s.write_nwb(tmp_path, extend)
    found = read_recording(path, state="step")
    np.testing.assert_allclose(found.state[:, 0], np.where(found.times < 104, 1, 5))
    with pytest.raises(ValueError, match="marked instantaneous"):
        read_recording(path, state="instantaneous")


# Other programs' layouts.


class Group(dict):
    """What `from_pynapple` reads of a `TsGroup`."""

    def __init__(self, members, support):
        super().__init__(members)
        self.time_support = SimpleNamespace(values=np.array(support))


def test_a_group_of_traces_is_not_taken_for_spikes():
    members = {k: SimpleNamespace(t=s.TIMES + k / 100, values=s.TIMES + k / 100) for k in range(2)}
    group = Group(members, [[99, 111]])
    with pytest.raises(ValueError, match="continuous=True"):
        from_pynapple(group)
    found = from_pynapple(group, continuous=True)
    np.testing.assert_allclose(found.counts[1:], found.times[1:, None] * [1, 1], atol=1e-4)


def test_a_saved_group_with_blanked_pulses(tmp_path):
    first, last = s.SPIKE_TIMES.min(), s.SPIKE_TIMES.max()
    saved = {"t": s.SPIKE_TIMES, "index": s.SPIKE_UNITS, "keys": s.IDS, "type": ["TsGroup"]}
    path = s.write_npz(tmp_path, **saved, start=[first, 105.015], end=[105.005, last])
    found = read_recording(path, behaviour=False)
    right = np.where((abs(s.CENTRES - 105.025) < 0.01)[:, None], np.nan, s.COUNTS)
    np.testing.assert_array_equal(found.counts, right)


def test_cellexplorer_s_struct(tmp_path):
    samples = s.cells([(20000 * train).round() for train in s.TRAINS])
    path = s.write_mat(tmp_path, spikes={"times": s.cells(s.TRAINS), "ts": samples, "UID": s.IDS})
    np.testing.assert_array_equal(read_recording(path, behaviour=False).counts, s.COUNTS)


def test_sleap_s_analysis_file_is_named(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(tracks=np.zeros((1, 2, 2, 9)), node_names=[b"a"], track_occupancy=np.ones(9))
    with pytest.raises(ValueError, match="SLEAP"):
        read_recording(s.write_nwb(tmp_path), behaviour=tmp_path / "a.h5")


def test_other_cells_settle_a_decimal_mark(tmp_path):
    def table(clock):
        return "\n".join(["time;x", *(f"{clock(t)};{100 + t / 8:.3f}" for t in range(99, 112))])

    assert with_behaviour(tmp_path, table("{}.05".format)).state.max() < 114
    with pytest.raises(ValueError, match="thousands separator"):
        with_behaviour(tmp_path, table(str))
