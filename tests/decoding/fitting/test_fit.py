import numpy as np
import pytest

from tests.decoding.conftest import BRIEF, CLOSED_FORM, KINDS, TEST, TRAIN, fitted
from tests.helpers import close
from torchfilter.decoding import (
    FiniteStateDecoder,
    ridge_baseline,
    score,
)
from torchfilter.recordings import Recording, simulate_head_direction


@pytest.mark.parametrize("method", ["finite", "kalman"])
def test_units_of_measure_and_a_constant_axis_do_not_matter(method):
    state = np.c_[np.full(len(TRAIN), 7.0), TRAIN.state / 128 + 4096]
    out = KINDS[method]().fit(Recording(TRAIN.counts, state, TRAIN.dt), BRIEF).predict(TEST)
    expected = fitted(method).predict(TEST)
    for found, wanted in zip(out[1:5], expected[1:5], strict=True):
        close(found[:, 0], 7.0, 0)
        close((found[:, 1:] - 4096) * 128, wanted, 1e-2)


@pytest.mark.parametrize("method", KINDS)
def test_an_angle_is_decoded_across_its_wrap(method):
    train, test = simulate_head_direction(seconds=90, units=12, dt=0.2, seed=2).split(0.8)
    out = KINDS[method](period=360).fit(train, CLOSED_FORM).predict(test)
    near = np.abs(test.state[:, 0] - 180) > 160
    assert near.sum() > 5
    assert ((out.mean >= 0) & (out.mean <= 360)).all()
    assert np.median(180 - np.abs(out.mean.numpy()[near] - 180)) < 30
    assert score(test.state, out, 360).r2 > 0.8


def test_a_recording_of_several_blocks_is_validated_forward(monkeypatch):
    expected = FiniteStateDecoder().fit(TRAIN, CLOSED_FORM).calibration
    monkeypatch.setattr("torchfilter.decoding.decoder._BLOCK", 80)
    close(FiniteStateDecoder().fit(TRAIN, CLOSED_FORM).calibration, expected, 0.05)


def test_an_undeclared_angle_is_pointed_out():
    recording = simulate_head_direction(seconds=120, units=4, dt=0.2)
    with pytest.raises(ValueError, match="wraps like an angle of period 360"):
        FiniteStateDecoder(period=2 * np.pi).fit(recording)
    with pytest.warns(UserWarning, match="give --period 360"):
        ridge_baseline(recording, recording[:2])


@pytest.mark.parametrize("method", ["finite", "particle"])
def test_a_silent_unit_that_wakes_lost_tracking_and_a_place_never_visited(method):
    counts, state = np.pad(TRAIN.counts, ((0, 0), (0, 1))), TRAIN.state.copy()
    state[state > 100] += 400  # Nothing lies between 100 and 500.
    state[100:160], counts[200:220, :5] = np.nan, np.nan
    later = np.pad(TEST.counts, ((0, 0), (0, 1)), constant_values=3)
    later[60:] = 0
    out = (
        KINDS[method]().fit(Recording(counts, state, TRAIN.dt), BRIEF).predict(later, density=True)
    )
    assert all(field.isfinite().all() for field in out)
    centres = (out.edges[0, 1:] + out.edges[0, :-1]) / 2
    assert out.density[:, 0, (centres > 200) & (centres < 400)].sum(-1).mean() < 0.05


@pytest.mark.parametrize(
    ("recording", "message"),
    [
        (TRAIN[:20], "20 tracked bins"),
        (Recording(TRAIN.counts, None, 0.05), "no behaviour"),
        (Recording(0 * TRAIN.counts, TRAIN.state, 0.05, continuous=True), "no feature varies"),
        (Recording(0 * TRAIN.counts, TRAIN.state, 0.05), "no unit fires"),
        (Recording(TRAIN.counts, 0 * TRAIN.state + 0.1, 0.05), "never changes"),
        (TRAIN.counts, "expected a Recording"),
    ],
)
def test_a_fit_that_cannot_be_made_says_why_and_loses_nothing(recording, message):
    decoder = fitted("finite")
    with pytest.raises(ValueError, match=message):
        decoder.fit(recording)
    close(decoder.predict(TEST).mean, fitted("finite").predict(TEST).mean, 0)
