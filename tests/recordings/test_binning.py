import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.recordings import session as s
from torchfilter.recordings import Recording, bin_spikes, from_pynapple

TRAINS = dict(zip(s.IDS, s.TRAINS, strict=True))


@given(st.integers(0, 999))
def test_order_and_repeated_time_stamps_do_not_matter(seed):
    rng = np.random.default_rng(seed)
    spikes = rng.permutation(len(s.SPIKE_TIMES))
    samples = rng.permutation(np.r_[: len(s.TIMES), rng.integers(len(s.TIMES), size=20)])
    state = s.STATE[samples].T if seed % 2 else s.STATE[samples]
    assert s.is_right(
        bin_spikes(
            s.SPIKE_TIMES[spikes], s.SPIKE_UNITS[spikes], times=s.TIMES[samples], state=state
        )
    )


def test_epochs_leave_gaps_and_an_empty_unit_stays():
    found = bin_spikes({**TRAINS, "idle": []}, epochs=[[106, 108], [101, 103], [102, 104]], dt=0.5)
    assert found.times[found.starts].tolist() == [101.25, 106.25]
    assert (
        found.counts[:6, 0].tolist() == np.histogram(s.TRAINS[0], np.r_[101:104.1:0.5])[0].tolist()
    )
    assert (len(found), found.units[-1], found.counts[:, -1].sum()) == (10, "idle", 0)


def test_a_pause_in_the_recording_is_a_gap_and_not_silence():
    found = bin_spikes([np.r_[0:100:0.1, 400:500:0.1] + 0.01], dt=1.0)
    assert found.counts.sum() == 2000
    assert (len(found), len(found.starts)) == (202, 2)


def test_holes_and_frozen_stretches_are_lost_tracking():
    state, kept = s.STATE.copy(), (s.TIMES < 102) | (s.TIMES > 103)
    state[(s.TIMES >= 105) & (s.TIMES < 108)] = 1
    with pytest.warns(UserWarning, match="frozen for 3 s"):
        found = bin_spikes(TRAINS, times=s.TIMES[kept], state=state[kept], max_still=2)
    t = found.times
    assert (~found.tracked == ((t > 102) & (t < 103) | (t > 105) & (t < 108))).all()


def test_an_angle_is_not_interpolated_through_its_wrap():
    found = bin_spikes(TRAINS, times=s.TIMES, state=(200 * s.TIMES) % 360)
    assert np.abs((found.state[:, 0] - 200 * found.times + 180) % 360 - 180).max() < 200 / 64 + 1e-6


def test_the_split_keeps_every_bin_and_shares_out_the_behaviour():
    first, rest = Recording(np.zeros((18_900, 1)), np.arange(18_900), 0.05).split(0.7)
    assert (len(first), rest.state[0, 0], len(rest)) == (13_230, 13_230, 5670)
    state = np.r_[np.arange(10), np.full(90, np.nan)]
    assert len(Recording(np.zeros((100, 1)), state, 0.05).split(0.7)[0]) == 7


def test_pynapple_objects():
    nap = pytest.importorskip("pynapple")
    support = nap.IntervalSet(99, 111)
    spikes = nap.TsGroup({k: nap.Ts(t, time_support=support) for k, t in TRAINS.items()}, support)
    assert s.is_right(from_pynapple(spikes, path := nap.TsdFrame(s.TIMES, s.STATE)))
    assert s.is_right(from_pynapple(spikes.count(0.05, nap.IntervalSet(*s.EDGES[[0, -1]])), path))
    assert (
        len(from_pynapple(spikes, path, epochs=nap.IntervalSet([101, 105], [102, 106])).starts) == 2
    )


def test_spike_trains_may_come_from_a_generator():
    trains = [[0.01, 0.12], [0.07]]
    found = bin_spikes((train for train in trains), epochs=[0, 0.15])
    assert found.counts.tolist() == [[1, 0], [0, 1], [1, 0]]
