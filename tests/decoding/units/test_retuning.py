"""Adapting learns new and changed units, with no behaviour."""

import dataclasses
import functools

import numpy as np
import pytest
import torch

from tests.decoding.conftest import CLOSED_FORM, TEST, TRAIN, fitted
from tests.helpers import close, seeded
from torchfilter import FeedbackParticleFilter
from torchfilter.decoding import Decoder, FiniteStateDecoder, score
from torchfilter.decoding.methods.latent import retuning as loadings
from torchfilter.decoding.units.retuning import Later
from torchfilter.latent.layer import LatentDynamics
from torchfilter.recordings import Recording, read_recording, simulate_head_direction

pytestmark = pytest.mark.filterwarnings("ignore:units ")
WHOLE = simulate_head_direction(seconds=600, units=40, dt=0.25, seed=2)
FIRST, LATER, LAST = slice(800), slice(800, 2000), slice(2000, None)


def part(bins, units, ids=None, state=False):
    behaviour = WHOLE.state[bins] if state else None
    return Recording(WHOLE.counts[bins][:, units], behaviour, 0.25, units=ids or units)


@functools.cache
def old():
    decoder = FiniteStateDecoder(period=360, num_states=40)
    return decoder.fit(part(FIRST, [*range(16)], state=True), CLOSED_FORM)


def error(decoder, *units):
    return score(WHOLE.state[LAST], decoder.predict(part(LAST, *units)), 360).mean_error


def test_new_units_are_learned_with_the_dynamics_held(tmp_path):
    units = [*range(3, 40)]
    new = old().adapt(part(LATER, units))
    assert new.adaptation.added == tuple(map(str, range(16, 40)))
    assert new.adaptation.lost == ["0", "1", "2"]
    assert error(new, units) < 0.9 * error(old(), units)
    close(new.filter.model.signal.transition(), old().filter.model.signal.transition(), 0)
    new.save(tmp_path)
    assert error(Decoder.load(tmp_path), units) == error(new, units)
    again = new.adapt(part(LATER, units))
    assert (again.adaptation.added, again.adaptation.retuned) == ((), ())


def test_an_id_is_trusted_and_its_unit_s_new_tuning_is_learned():
    units, ids = [20, 21, *range(2, 19)], [*range(19)]
    new = old().adapt(part(LATER, units, ids))
    assert not new.adaptation.moved
    assert {"0", "1"} <= set(new.adaptation.retuned)
    direct = FiniteStateDecoder(period=360, num_states=40)
    direct.fit(part(FIRST, units, ids, state=True), CLOSED_FORM)
    peaks, states = direct.log_rates[:, :2].max(0)
    nearest = torch.cdist(direct.places[states], new.places).argmin(1)
    learned, former = ((d.log_rates[nearest, [0, 1]] - peaks).exp() for d in (new, old()))
    assert learned.min() > 0.25
    assert (learned > 2 * former).all()
    assert error(new, units, ids) < error(old(), units, ids)


def test_ids_that_mean_nothing_are_refused():
    with pytest.raises(ValueError, match="do not fire together"):
        old().adapt(part(LATER, [*range(20, 36)], [*range(16)]))


def test_every_method_takes_a_recording_with_more_units(decoder, tmp_path):
    def wider(recording):
        counts = np.hstack([recording.counts, recording.counts[:, :3]])
        return Recording(counts, None, 0.2, units=range(10, 29))

    new = decoder.adapt(wider(TRAIN))
    learns = decoder.method in ("finite", "latent", "auto")
    assert new.adaptation.added == ("26", "27", "28") * learns
    new.save(tmp_path)
    found = Decoder.load(tmp_path).predict(wider(TEST)).mean
    close(found, new.predict(wider(TEST)).mean, 0)
    close(new.step(wider(TEST).counts[0]).mean, found[0], 1e-2)


@pytest.mark.parametrize("method", ["finite", "latent"])
def test_a_new_feature_is_learned(method):
    def roots(recording, units):
        values = 3 * np.sqrt(recording.counts[:, :units]) - 1
        return Recording(values, recording.state, 0.2, units=range(units), continuous=True)

    decoder = fitted(method).fit(roots(TRAIN, 14), CLOSED_FORM)
    new = decoder.adapt(dataclasses.replace(roots(TRAIN, 16), state=None))
    assert new.adaptation.added == ("14", "15")
    close(new.features.scale[-2:], torch.tensor(roots(TRAIN, 16).counts[:, -2:].std(0)), 1e-4)
    assert score(TEST.state, new.predict(roots(TEST, 16))).r2 > 0.9
    only_new = roots(TEST, 16).counts * np.r_[np.full(14, np.nan), 1, 1]
    assert not torch.allclose(new(only_new), new(only_new * np.nan), atol=1)


@pytest.mark.parametrize("continuous", [False, True])
@torch.no_grad()
def test_a_new_unit_s_loadings_are_the_true_ones(continuous):
    torch.manual_seed(0)
    accurate = functools.partial(FeedbackParticleFilter, num_particles=8, flow_steps=8)
    layer = LatentDynamics(24, 2, continuous=continuous, filter=accurate).eval()
    layer.loadings.rows.mul_(2)
    _, y = layer.filter.model.simulate(steps=40, batch=100, generator=seeded())
    truth = layer.loadings.weight.clone()
    new = torch.arange(24) == 5
    loadings.retune(layer, Later((y,), new, new), lambda x: layer(x, smooth=True).latent)
    assert truth[5].norm() > 0.3
    assert 0 < (layer.loadings.weight - truth)[5].norm() < 0.08
    close(layer.loadings.weight[~new], truth[~new], 0)


@pytest.mark.slow
def test_real_calcium_gains_by_adapting(data):
    first, later = (read_recording(data / "days" / f"calcium_{k}.npz") for k in (1, 2))
    decoder = FiniteStateDecoder().fit(first, CLOSED_FORM)
    new = decoder.adapt(Recording(later.counts, None, later.dt, units=later.units))
    assert not new.adaptation.moved
    before, after = (score(later.state, d.predict(later)).mean_error for d in (decoder, new))
    assert after < 0.9 * before
