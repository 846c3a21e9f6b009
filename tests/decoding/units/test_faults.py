import copy

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter1d

from tests.decoding.conftest import TEST, fitted
from tests.helpers import close
from torchfilter.decoding import Decoder
from torchfilter.decoding.units.faults import FaultDetector
from torchfilter.decoding.units.features import Features
from torchfilter.recordings import read_recording

RATES = np.array([0.1, 0.5, 2.0, 5.0])


def spikes(bins, seed):
    return torch.tensor(np.random.default_rng(seed).poisson(RATES, (bins, 4)), dtype=torch.float32)


def watch(values, features=None):
    found = FaultDetector(values.shape[1], 0.05)
    found.learn(values, features)
    return found


@pytest.mark.filterwarnings("error")
def test_sound_units_pass_untouched():
    later = spikes(4000, 1)[None]
    sound, tally = (guard := watch(spikes(4000, 0)))(later, None, None)
    close(sound, later, 0)
    assert guard.name("abcd", tally) == {}


def test_faults_are_found_soon_named_and_forgiven():
    later = spikes(3000, 1)
    later[500:1000, 2], later[500:1000, 1] = 0, 6
    sound, tally = (guard := watch(spikes(4000, 0)))(later[None], None, None)
    missing = sound[0].isnan()
    assert missing[520:1000, 1:3].all()
    assert not missing[:500].any()
    assert not missing[2400:].any()
    assert not missing[:, [0, 3]].any()
    with pytest.warns(UserWarning, match="units (c went dead|b went wild)"):
        assert guard.name("abcd", tally) == {"b": "wild", "c": "dead"}


def test_a_place_cell_is_not_wild_when_the_animal_lingers_in_its_field():
    rates = torch.zeros(2, 4000, 1)
    rates[0, 1000:1040], rates[1, 1000:1600] = 0.5, 0.25
    before, later = torch.poisson(rates, torch.Generator().manual_seed(0))
    assert not watch(before)(later[None, :1700], None, None)[0].isnan().any()


def test_an_artefact_costs_only_its_own_bins():
    later = spikes(200, 1)
    later[50] = 1e6
    missing = watch(spikes(4000, 0))(later[None], None, None)[0][0].isnan()
    assert missing[50].all()
    assert not missing[90:].any()


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(1, 299), st.integers(0, 99))
def test_the_verdict_depends_only_on_the_past(cut, seed):
    later, guard = spikes(300, seed)[None], watch(spikes(500, 0))
    later[:, 2 * seed :, seed % 4] *= seed % 3 * 4
    first, tally = guard(later[:, :cut], None, None)
    joined = torch.cat([first, guard(later[:, cut:], None, tally)[0]], dim=1)
    assert torch.equal(joined.isnan(), guard(later, None, None)[0].isnan())


def test_a_feature_is_dead_when_it_is_flat_at_any_level():
    values, features = torch.randn(3000, 3, generator=torch.Generator().manual_seed(0)), Features(3)
    features.learn(values[:2000])
    values[2500:, 0], values[2500:, 1] = 0.3, 50 * values[2500:, 1]
    missing = watch(values[:2000], features)(values[None, 2000:], features, None)[0][0].isnan()
    assert missing[520:, :2].all()
    assert not missing[:500].any()
    assert not missing[:, 2].any()


def test_every_decoder_takes_a_wild_unit_as_missing_and_names_it(decoder):
    wild, missing = TEST.counts[:40].copy(), TEST.counts[:40].copy()
    wild[:, 2], missing[:, 2] = 500, np.nan
    with pytest.warns(UserWarning, match="units 12 went wild"):
        found = decoder.predict(wild)
    assert found.faults == {"12": "wild"}
    close(found.mean, decoder.predict(missing).mean, 0)


def test_steps_warn_once():
    decoder, wild = fitted("finite"), TEST.counts[:50].copy()
    wild[:, 2] = 500
    with pytest.warns(UserWarning, match="units 12 went wild") as caught:
        steps = [decoder.step(row) for row in wild]
    assert len(caught) == 1
    assert (steps[0].faults, steps[-1].faults) == ({}, {"12": "wild"})


def test_a_state_dict_without_a_watch_loads_and_finds_no_fault():
    decoder, wild = fitted("finite"), TEST.counts[:40] + 20
    old = {name: x for name, x in decoder.state_dict().items() if not name.startswith("watch.")}
    decoder.load_state_dict(old, strict=True)
    assert decoder.predict(wild).faults == {}


def test_a_cell_that_waits_for_a_behaviour_is_not_dead_in_a_long_pause():
    counts = torch.poisson(torch.full((4000, 2), 2.0))
    counts[torch.arange(4000) % 200 > 40, 0] = 0  # In training it is silent for 8 s at a time.
    guard, later = FaultDetector(2, 0.05), counts[None, :1000].clone()
    guard.learn(counts, None)
    later[..., 0] = 0
    assert not guard(later, None, None)[0].isnan().any()


def test_the_whole_population_is_dead_as_soon_as_none_fires():
    guard = FaultDetector(100, 0.05)
    guard.learn(torch.poisson(torch.full((4000, 100), 0.1)), None)
    assert guard(torch.zeros(1, 10, 100), None, None)[0][0, 5:].isnan().all()


def test_the_detection_can_be_switched_off_and_that_is_saved(tmp_path):
    decoder, wild = copy.deepcopy(fitted("finite")), TEST.counts[:40].copy()
    wild[:, 2], decoder.detect_faults = 500, False
    decoder.save(tmp_path)
    assert Decoder.load(tmp_path).predict(wild).faults == {}


def test_a_fit_on_running_alone_loses_nothing_by_the_detection(data):
    train, test = read_recording(data / "binned" / "linear_track.npz").split(0.7)
    path = gaussian_filter1d(np.nan_to_num(train.state[:, 0]), 5)
    counts = torch.from_numpy(train.counts[abs(np.gradient(path, train.dt)) > 15])
    fired = counts.sum(0) > 0
    guard = FaultDetector(int(fired.sum()), train.dt)
    guard.learn(counts[:, fired], None)
    assert guard(torch.from_numpy(test.counts)[None, :, fired], None, None)[0].isnan().sum() < 10
