"""Files that are stored by trial, or that name their trials."""

import itertools

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.recordings import session as s
from torchfilter.recordings import bin_spikes, read_recording

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LENGTHS, ENDS = [30, 20, 45, 25], [30, 50, 95, 120]
COUNTS, PATH = s.COUNTS[:120], s.PATH[:120]
BOUNDS = s.EDGES[np.c_[[0, *ENDS[:-1]], ENDS]]
OWN_CLOCK = np.concatenate([0.05 * np.arange(n) + 0.025 for n in LENGTHS])


def cut(values):
    return np.split(values, ENDS)[:-1]


def within(times, values=None):
    """For each trial, the times in it on its own clock, or the values at those times."""
    masks = [((times >= start) & (times <= stop), start) for start, stop in BOUNDS]
    return [times[mask] - start if values is None else values[mask] for mask, start in masks]


def has_the_trials(found, ids=range(4), times=OWN_CLOCK, state=PATH):
    np.testing.assert_array_equal(found.counts, COUNTS)
    np.testing.assert_allclose(found.state, state, atol=0.05)
    np.testing.assert_allclose(found.times, times)
    assert found.starts.tolist() == [0, *ENDS[:-1]]
    return found.trials.tolist() == np.repeat(ids, LENGTHS).tolist()


def structs(**fields):
    array = np.empty(len(LENGTHS), [(name, object) for name in fields])
    for name, items in fields.items():
        array[name] = s.cells(list(items))
    return array


@pytest.mark.parametrize("order", [*itertools.permutations(range(3))])
@pytest.mark.parametrize("write", [s.write_npz, s.write_mat])
def test_an_array_of_trials_in_any_order_of_axes(tmp_path, write, order):
    counts, state = (x.reshape(4, 30, -1).transpose(order) for x in (COUNTS, PATH))
    clock = 0.05 * np.arange(30) - 0.5
    path = write(tmp_path, counts=counts, state=state, t=clock)
    found, bare = read_recording(path), read_recording(path, behaviour=False)
    assert np.array_equal(found.counts, COUNTS)
    assert np.array_equal(bare.counts, COUNTS)
    assert np.array_equal(found.state, PATH)
    assert np.allclose(found.times, np.tile(clock, 4))
    axes = [("trials", "time", "units")[axis] for axis in order]
    found = read_recording(write(tmp_path, counts=counts, dt=0.05), behaviour=None, axes=axes)
    assert np.array_equal(found.counts, COUNTS)
    assert found.starts.tolist() == [0, 30, 60, 90]


def test_a_guess_at_the_axes_is_told(tmp_path):
    counts, state = (x.reshape(4, 30, -1).T for x in (COUNTS, PATH))
    with pytest.warns(UserWarning, match="to be units time trials; --axes"):
        found = read_recording(s.write_mat(tmp_path, counts=counts, state=state, dt=0.05))
    assert np.array_equal(found.counts, COUNTS)


def test_a_struct_or_a_cell_for_each_trial(tmp_path):
    counts, path = ([part.T for part in cut(x)] for x in (COUNTS, PATH))
    trial = structs(trialId=[9, 4, 6, 7], spikes=counts, handPos=path, bin_size=[0.05] * 4)
    found = read_recording(s.write_mat(tmp_path, trial=trial))
    assert has_the_trials(found, [9, 4, 6, 7])
    assert found.state_names == ("handPos_x", "handPos_y")
    file = s.write_mat(tmp_path, counts=s.cells(cut(COUNTS)), pos=s.cells(cut(PATH)))
    assert has_the_trials(read_recording(file, dt=0.05))
    wide = read_recording(file, frame_rate=20, dt=0.5)
    assert (wide.trials.tolist(), wide.counts[3, 0]) == (
        [0] * 3 + [1] * 2 + [2] * 4 + [3] * 2,
        COUNTS[30:40, 0].sum(),
    )


def test_behaviour_with_its_own_stamps_or_one_value_in_each_trial(tmp_path):
    stamps, path = within(s.TIMES), within(s.TIMES, s.STATE)
    trial = structs(counts=cut(COUNTS), pos=path, pos_times=stamps, target=[5.0, 6.0, 5.0, 8.0])
    file = s.write_mat(tmp_path, trial=trial, dt=0.05)
    assert has_the_trials(read_recording(file))
    targets = np.repeat([5, 6, 5, 8], LENGTHS)[:, None]
    assert has_the_trials(read_recording(file, state="target"), state=targets)


def test_spike_times_on_the_clock_of_each_trial(tmp_path):
    by_unit = [within(train) for train in s.TRAINS]
    by_trial = [*zip(*by_unit, strict=True)]
    tracking = {"t": cut(OWN_CLOCK), "pos": cut(PATH)}
    tracking = {name: [*parts] for name, parts in tracking.items()}
    for k, n in enumerate(LENGTHS):  # The stamps reach the trial's ends.
        tracking["t"][k] = np.r_[0, tracking["t"][k], 0.05 * n]
        tracking["pos"][k] = tracking["pos"][k][np.r_[0, :n, n - 1]]
    listed = {name: s.cells(parts) for name, parts in tracking.items()}
    times, units = within(s.SPIKE_TIMES), within(s.SPIKE_TIMES, s.SPIKE_UNITS)
    flat = {
        "spike_times": np.concatenate(times),
        "spike_units": np.concatenate(units),
        "spike_trial": np.repeat(range(4), [*map(len, times)]),
        "trial": np.repeat(range(4), np.add(LENGTHS, 2)),
        **{name: np.concatenate(parts) for name, parts in tracking.items()},
    }
    for variables in (
        {"trial": structs(spike_times=[s.cells(row) for row in by_trial], **tracking)},
        {"spike_times": s.cells([x for row in by_trial for x in row], (4, 3)), **listed},
        {"spike_times": s.cells([x for row in by_unit for x in row], (3, 4)), **listed},
        {"data": structs(spike_times=times, clusters=units, **tracking), "unit_ids": s.IDS},
        {**flat, "unit_ids": s.IDS},
    ):
        assert has_the_trials(read_recording(s.write_mat(tmp_path, **variables)))


def test_groups_of_hdf5_and_a_struct_array_of_matlab_7_3(tmp_path):
    groups = {
        f"trials/trial_{k}/{name}": part
        for name, whole in (("counts", COUNTS), ("pos", PATH))
        for k, part in zip([2, 9, 10, 11], cut(whole), strict=True)
    }
    assert has_the_trials(read_recording(s.write_hdf5(tmp_path, **groups, dt=0.05)), [2, 9, 10, 11])
    with h5py.File(path := tmp_path / "r.mat", "w", userblock_size=512) as file:
        for name, whole in (("spikes", COUNTS), ("pos", PATH)):
            parts = [file.create_dataset(f"#refs#/{name}{len(x)}", data=x) for x in cut(whole)]
            file[f"trial/{name}"] = np.array([[part.ref] for part in parts], h5py.ref_dtype)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
    assert has_the_trials(read_recording(path, dt=0.05))


def test_a_variable_or_column_of_trial_ids(tmp_path):
    ids = np.repeat([4, 3, 2, 1], LENGTHS)
    file = s.write_npz(tmp_path, counts=COUNTS, state=PATH, times=OWN_CLOCK, trial_id=ids)
    assert has_the_trials(read_recording(file), [4, 3, 2, 1])
    with pytest.raises(ValueError, match=r"120 bins have 45 distinct times.*--trials"):
        read_recording(file, trials=False)
    table = s.table("Block,time,u1,u2,u3,x,y", ids, OWN_CLOCK, *COUNTS.T, *PATH.T)
    (file := tmp_path / "bins.csv").write_text(table)
    assert has_the_trials(read_recording(file, trials="block"), [4, 3, 2, 1])


def test_trials_as_intervals_on_request(tmp_path):
    def extend(file):
        for k, (start, stop) in enumerate(BOUNDS):
            file.add_trial(start, stop, id=10 + k)

    nwb, clock = s.write_nwb(tmp_path, extend), s.CENTRES[:120]
    assert read_recording(nwb).trials is None
    assert has_the_trials(read_recording(nwb, trials=True), [10, 11, 12, 13], clock)
    file = s.write_npz(tmp_path, **s.RAW, trial_start=BOUNDS[:, 0], trial_end=BOUNDS[:, 1])
    assert has_the_trials(read_recording(file, trials=True), times=clock)
    file = s.write_npz(tmp_path, counts=s.COUNTS, t=s.CENTRES, pos=s.PATH, reaches=BOUNDS)
    assert has_the_trials(read_recording(file, trials="reaches"), times=clock)
    assert has_the_trials(read_recording(file, trials=BOUNDS), times=clock)
    with pytest.raises(ValueError, match=r"no table of trials .*reaches"):
        read_recording(file, trials=True)
    with pytest.raises(ValueError, match="no bin lies inside the trials"):
        read_recording(file, trials=1000 * BOUNDS)


@given(st.lists(st.tuples(st.integers(0, 800), st.integers(1, 20)), min_size=1, max_size=6))
def test_trials_may_overlap_and_come_in_any_order(trials):
    edges = [100.1 + start / 100 + 0.05 * np.arange(bins + 1) for start, bins in trials]
    found = bin_spikes(s.TRAINS, trials=[row[[0, -1]] for row in edges])
    expected = [np.stack([np.histogram(train, row)[0] for train in s.TRAINS], 1) for row in edges]
    assert np.array_equal(found.counts, np.concatenate(expected))
    assert np.allclose(found.times, np.concatenate([row[:-1] + 0.025 for row in edges]))
    assert len(found.starts) == len(trials)


def test_trials_that_do_not_match_get_a_message(tmp_path):
    file = s.write_mat(tmp_path, counts=s.cells(cut(COUNTS)), pos=s.cells(cut(PATH)[::-1][:3]))
    with pytest.raises(ValueError, match="pos has 3 trials; expected 4"):
        read_recording(file, dt=0.05)
    other = s.write_npz(tmp_path, t=OWN_CLOCK, pos=PATH, trial=np.repeat([1, 2, 3, 4], LENGTHS))
    with pytest.raises(ValueError, match="trial 4 has only behaviour, and trial 0 only spikes"):
        read_recording(file, dt=0.05, behaviour=other)
    with pytest.raises(ValueError, match="each trial of the behaviour has a clock of its own"):
        read_recording(s.write_phy(tmp_path), behaviour=other)
