import dataclasses
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchfilter.recordings import Recording
from torchfilter.recordings.binning import widen

COUNTS = np.random.default_rng(0).poisson(1.0, (60, 4))
STATE = np.random.default_rng(1).normal(size=(60, 2))
LENGTHS = st.lists(st.integers(1, 12), min_size=2, max_size=5)


def cut(values, lengths):
    return np.split(values, np.cumsum(lengths))[:-1]


@given(LENGTHS, st.sampled_from([np.asarray, torch.tensor, np.ndarray.tolist]))
def test_trials_are_joined_and_each_has_its_own_clock(lengths, form):
    counts, state = ([form(part) for part in cut(x, lengths)] for x in (COUNTS, STATE))
    found, total = Recording(counts, state, 0.1), sum(lengths)
    assert np.array_equal(found.counts, COUNTS[:total])
    assert np.array_equal(found.state, STATE[:total])
    assert found.trials.tolist() == [k for k, n in enumerate(lengths) for _ in range(n)]
    assert np.allclose(found.times, [0.1 * k + 0.05 for n in lengths for k in range(n)])
    assert found.starts.tolist() == np.cumsum([0, *lengths[:-1]]).tolist()


@pytest.mark.parametrize("lengths", [[20, 20, 20], [4, 2, 54], [30, 0, 30]])
def test_trials_of_units_by_time_are_turned(lengths):
    counts, state = ([part.T for part in cut(x, lengths)] for x in (COUNTS, STATE))
    found = Recording(counts, state, 0.1, trials=["a", "b", "c"])
    assert np.array_equal(found.counts, COUNTS)
    assert np.array_equal(found.state, STATE)
    assert found.trials.tolist() == np.repeat(["a", "b", "c"], lengths).tolist()


def test_the_forms_of_state_and_times_beside_an_array_of_trials():
    counts, clock = COUNTS.reshape(3, 20, 4), np.arange(20) / 10 - 0.5
    for state in (STATE[:, 0].reshape(3, 20), STATE[:, 0], STATE[:, :1].reshape(3, 20, 1)):
        assert np.array_equal(Recording(counts, state, 0.1).state, STATE[:, :1])
    assert Recording(counts, [5, 6, 7], 0.1).state[::10, 0].tolist() == [5, 5, 6, 6, 7, 7]
    assert np.array_equal(Recording(counts, None, 0.1, times=clock).times, np.tile(clock, 3))
    overlapping = clock + np.array([[0], [1], [0.5]])
    found = Recording(counts, None, 0.1, times=overlapping)
    assert (found.times.tolist(), found.starts.tolist()) == ([*overlapping.flat], [0, 20, 40])


@given(LENGTHS, st.floats(0.01, 0.99))
def test_a_split_keeps_trials_whole_and_every_field(lengths, share):
    total, ids = sum(lengths), np.repeat(np.arange(len(lengths))[::-1], lengths)
    labels = {"state_names": ("x", "y"), "state_units": ("cm", "cm"), "continuous": True}
    whole = Recording(COUNTS[:total] - 0.5, STATE[:total], 0.1, trials=ids, **labels)
    first, rest = whole.split(share)
    assert len(first) == min(np.cumsum(lengths[:-1]), key=lambda n: abs(n - int(total * share)))
    assert [*first.trials, *rest.trials] == ids.tolist()
    assert {name: getattr(rest, name) for name in labels} == labels
    assert rest.features is rest.counts


def test_wider_bins_sum_counts_average_features_and_stay_within_trials():
    table = np.array([[1, 2, 3, 4, np.nan, np.nan, np.nan, 8, 9]]).T
    counts = Recording(table, np.arange(9), 0.1, trials=[7] * 3 + [2] * 6, state_names="x")
    found = widen(counts, 0.2)
    np.testing.assert_array_equal(found.counts[:, 0], [3, np.nan, np.nan, 17])
    assert (found.trials.tolist(), found.state_names) == ([7, 2, 2, 2], ("x",))
    assert found.state[:, 0].tolist() == [0.5, 3.5, 5.5, 7.5]
    found = widen(dataclasses.replace(counts, counts=-table, continuous=True), 0.2)
    np.testing.assert_array_equal(found.features[:, 0], [-1.5, -4, np.nan, -8.5])


def test_the_description():
    state = np.where(np.arange(60)[:, None] < 3, np.nan, STATE)
    found = Recording(
        cut(COUNTS, [25, 35]), state, 0.05, state_names=["x", "angle"], state_units=["cm", ""]
    )
    assert found.describe().splitlines() == [
        f"4 units, {COUNTS.sum()} spikes",
        "60 bins of 0.05 s, 3 s",
        "2 trials of 25 to 35 bins",
        "behaviour: x (cm), angle; 5% untracked",
    ]
    found = Recording(state, None, 0.5, continuous=True)[np.arange(60) // 20 != 1]
    assert found.describe().splitlines() == [
        "2 continuous features, 7.5% missing",
        "40 bins of 0.5 s, 20 s, with 1 gap",
        "no behaviour",
    ]


def test_a_pickle_of_the_first_release_has_the_new_fields():
    old = Recording(COUNTS, STATE, 0.1)
    for field in ("trials", "continuous", "state_names", "state_units"):
        del vars(old)[field]
    found = pickle.loads(pickle.dumps(old)).split(0.5)[1]
    assert (len(found), found.trials, found.features, found.state_names) == (30, None, None, None)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"counts": COUNTS / 2}, "not a rate.*--features"),
        ({"counts": COUNTS + np.inf, "continuous": True}, r"features\[0, 0\] is inf"),
        ({"counts": [COUNTS[:20], COUNTS[20:, :3]]}, "expected the same units"),
        ({"counts": cut(COUNTS, [20, 40]), "state": cut(STATE, [21, 39])}, r"state\[0\] has shape"),
        ({"counts": cut(COUNTS, [20, 40]), "state": cut(STATE, [20, 9, 31])}, "has 3 trials"),
        ({"counts": cut(COUNTS, [20, 40]), "trials": [1, 1]}, "1 distinct ids among 2"),
        ({"trials": [0, 1]}, "trials has 2 ids; expected 60"),
        ({"trials": [np.nan] * 60}, r"trials\[0\] is missing"),
        ({"times": np.arange(60) % 20, "trials": np.arange(60) // 30}, r"times\[20\] is 0"),
        ({"state_names": ["x"]}, "state_names has 1 entries; expected 2"),
    ],
)
def test_what_does_not_fit_gets_a_message(changes, message):
    with pytest.raises(ValueError, match=message):
        Recording(**{"counts": COUNTS, "state": STATE, "dt": 0.1, **changes})
