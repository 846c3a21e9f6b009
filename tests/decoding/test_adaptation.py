import copy
import functools

import numpy as np
import pytest

from tests.decoding.conftest import CLOSED_FORM
from tests.helpers import close
from torchfilter.decoding import Decoder, KalmanDecoder, score
from torchfilter.recordings import Recording, simulate_head_direction

pytestmark = pytest.mark.filterwarnings("ignore:units .* went")
WHOLE = simulate_head_direction(seconds=500, units=24, dt=0.25, seed=4)
TRAIN, LATER, TEST = WHOLE[:1000], WHOLE[1000:1700], WHOLE[1700:]
SWAP = np.arange(24)
SWAP[3::4] = np.roll(SWAP[3::4], 1)


@functools.cache
def old():
    return KalmanDecoder(period=360).fit(TRAIN, CLOSED_FORM)


def spikes(counts, **more):
    return Recording(counts, None, 0.25, **more)


@pytest.mark.filterwarnings("error")
def test_unchanged_units_are_left_alone():
    new = old().adapt(spikes(LATER.counts))
    assert new.adaptation == ({}, [], {}, False)
    close(new.predict(TEST).mean, old().predict(TEST).mean, 0)


def test_swapped_units_are_followed_and_the_old_decoder_stays_whole(tmp_path):
    before = old().predict(TEST).mean
    new = old().adapt(spikes(LATER.counts[:, SWAP]))
    assert new.adaptation.moved == {str(SWAP[k]): str(k) for k in range(3, 24, 4)}
    new.save(tmp_path)
    close(Decoder.load(tmp_path).predict(TEST.counts[:, SWAP]).mean, before, 0)
    close(Decoder.load(tmp_path).step(TEST.counts[0, SWAP]).mean, before[0], 1e-4)
    close(old().predict(TEST).mean, before, 0)
    close(new.adapt(spikes(LATER.counts)).predict(TEST).mean, before, 0)


def test_a_dead_unit_is_lost_and_a_louder_one_is_scaled():
    factors = np.r_[0, 4, np.ones(22)]
    with pytest.warns(UserWarning, match="units 0 were not found"):
        new = old().adapt(spikes(LATER.counts * factors))
    assert new.adaptation.scaled == pytest.approx({"1": 0.25}, rel=0.4)
    expected = old().predict(TEST.counts * np.r_[np.nan, np.ones(23)]).mean
    gaps = (new.predict(TEST.counts * factors).mean - expected + 180) % 360 - 180
    assert gaps.abs().mean() < 1


def test_a_decoder_of_the_first_format_loses_the_units_whose_rates_have_changed():
    decoder = copy.deepcopy(old())
    decoder.load_state_dict({k: x for k, x in old().state_dict().items() if "watch" not in k})
    with pytest.warns(UserWarning, match="format 1|were not found"):
        new = decoder.adapt(spikes(LATER.counts * np.r_[0, 8, np.ones(22)]))
    assert new.adaptation.lost[:2] == ["0", "1"]
    assert len(new.adaptation.lost) < 6


def test_a_unit_that_has_a_new_id_is_found():
    named = Recording(TRAIN.counts, TRAIN.state, 0.25, units=range(24))
    decoder, ids = KalmanDecoder(period=360).fit(named, CLOSED_FORM), [*range(23), 99]
    new = decoder.adapt(spikes(LATER.counts, units=ids))
    assert new.adaptation.moved == {"23": "99"}
    close(new.predict(spikes(TEST.counts, units=ids)).mean, decoder.predict(TEST).mean, 0)


def test_features_that_have_shifted_and_moved_are_followed():
    roots = np.sqrt(WHOLE.counts)
    train = Recording(roots[:1000], TRAIN.state, 0.25, continuous=True)
    decoder, later = KalmanDecoder(period=360).fit(train, CLOSED_FORM), roots[:, SWAP] * 3 - 9
    new = decoder.adapt(spikes(later[1000:1700], continuous=True))
    errors = [
        score(TEST.state, d.predict(x[1700:]), 360) for d, x in ((decoder, roots), (new, later))
    ]
    assert errors[1].mean_error < 1.4 * errors[0].mean_error


def test_behaviour_mends_what_spikes_alone_cannot():
    turned = Recording(LATER.counts, (LATER.state + 90) % 360, 0.25)
    new = old().adapt(turned, CLOSED_FORM)
    assert new.adaptation.refitted
    assert score((TEST.state + 90) % 360, new.predict(TEST), 360).r2 > 0.8
    assert not old().adapt(LATER[:160], CLOSED_FORM).adaptation.refitted


@pytest.mark.parametrize(
    ("recording", "message"),
    [
        (spikes(LATER.counts[:40]), "lasts 10 s; expected at least 20"),
        (spikes(np.random.default_rng(0).poisson(2, (700, 24))), "do not fire together"),
        (spikes(LATER.counts[:, 1:]), "has 23 units; expected 24"),
        (Recording(LATER.counts, np.tile(LATER.state, 2), 0.25), "2 axes; expected 1"),
    ],
)
def test_what_cannot_be_adapted_to_is_refused(recording, message):
    with pytest.raises(ValueError, match=message):
        old().adapt(recording)
