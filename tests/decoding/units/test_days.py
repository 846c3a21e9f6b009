"""One decoder for several recordings."""

import numpy as np
import pytest
import torch

from tests.decoding.conftest import BRIEF, CLOSED_FORM
from tests.helpers import close
from torchfilter.decoding import Decoder, FiniteStateDecoder, KalmanDecoder, LatentDecoder, score
from torchfilter.recordings import Recording, joining, simulate_head_direction

WHOLE = simulate_head_direction(seconds=400, units=30, dt=0.25, seed=3)
LOUDER = np.tile([1, 3, 5], 10)


def day(bins, units=range(30), gains=1, ids=True, **more):
    counts = (WHOLE.counts * gains)[bins][:, units]
    return Recording(counts, WHOLE.state[bins], 0.25, units=units if ids else None, **more)


def error(decoder, recording):
    return score(recording.state, decoder.predict(recording), 360).mean_error


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("continuous", [False, True])
def test_each_day_is_told_from_its_activity_and_scaled(continuous, tmp_path):
    form = {"ids": False, "continuous": continuous}
    first, second = day(slice(1000), **form), day(slice(1000, 1300), gains=LOUDER, **form)
    KalmanDecoder(period=360).fit([first, second], CLOSED_FORM).save(tmp_path)
    decoder = Decoder.load(tmp_path)
    quiet, loud = (day(slice(1300, None), gains=gains, **form) for gains in (1, LOUDER))
    assert error(decoder, loud) < 1.2 * error(decoder, quiet) < 25
    steps = torch.stack([decoder.step(counts).mean for counts in loud.counts[:20]])
    close(steps, decoder.predict(loud).mean[:20], 1e-2)


@pytest.mark.filterwarnings("error")
def test_days_may_have_their_own_units_and_a_second_one_helps():
    first, second = day(slice(1100), range(26)), day(slice(1100, 1220), range(18, 30))
    both = FiniteStateDecoder(period=360, num_states=40).fit([first, second], CLOSED_FORM)
    alone = FiniteStateDecoder(period=360, num_states=40).fit(second, CLOSED_FORM)
    assert both.units == tuple(map(str, range(30)))
    test = day(slice(1220, None), range(18, 30))
    assert error(both, test) < 0.8 * error(alone, test)
    assert error(both, day(slice(1220, None), range(26))) < 15


def test_rates_are_those_of_the_day():
    days = day(slice(600)), day(slice(600, 1000), gains=3)
    decoder = LatentDecoder(period=360, size=2).fit(days, BRIEF)
    quiet, loud = (decoder.predict(day(slice(-60, None), gains=k), rates=True) for k in (1, 3))
    assert (loud.rates / quiet.rates).median().item() == pytest.approx(3, rel=0.2)


def test_a_list_of_one_is_that_recording():
    one, test = day(slice(400)), day(slice(400, 450))
    first, second = (KalmanDecoder(period=360).fit(x, CLOSED_FORM) for x in (one, [one]))
    close(first.predict(test).mean, second.predict(test).mean, 0)


def test_joining_keeps_recordings_and_trials_apart():
    trials = Recording(np.ones((2, 3, 2)), np.zeros((2, 3, 1)), 0.25, units="ab")
    joined = joining.join([trials, Recording(2 * np.ones((4, 2)), None, 0.25, units="cb")])
    assert joined.starts.tolist() == [0, 3, 6]
    assert joined.tracked.tolist() == [True] * 6 + [False] * 4
    np.testing.assert_array_equal(joined.counts[[0, -1]], [[1, 1, np.nan], [np.nan, 2, 2]])


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (day(slice(200), range(9), ids=False), "has 9 units; expected the first's 30, or ids"),
        (day(slice(200)), "expected all or none"),
        (day(slice(200), ids=False, continuous=True), "has features; expected units"),
        (Recording(WHOLE.counts, WHOLE.state, 0.5), "bins of 0.5 s"),
        (Recording(WHOLE.counts, np.tile(WHOLE.state, 2), 0.25), r"\[1, 2\] axes"),
        (day(slice(200), ids=False, state_units="rad"), "the units"),
        (WHOLE.counts, "recording 2 is a ndarray"),
    ],
)
def test_recordings_that_do_not_go_together_are_refused(other, message):
    with pytest.raises(ValueError, match=message):
        KalmanDecoder().fit([day(slice(200), ids=False, state_units="deg"), other])
