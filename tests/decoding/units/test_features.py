import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from tests.decoding.conftest import BRIEF, KINDS, TEST, TRAIN, fitted
from tests.helpers import close
from torchfilter.decoding import Decoder, LatentDecoder, memoryless_bayes, ridge_baseline, score
from torchfilter.decoding.units.features import Features
from torchfilter.recordings import Recording


def as_features(recording, scale=1.0, shift=-3.0):
    noise = np.random.default_rng(len(recording)).normal(0, 0.1, recording.counts.shape)
    values = scale * (np.sqrt(recording.counts) + noise) + shift
    return Recording(values, recording.state, recording.dt, continuous=True)


@pytest.mark.parametrize("kind", [*KINDS.values(), LatentDecoder], ids=[*KINDS, "latent"])
def test_every_method_decodes_features_whole_online_and_once_saved(kind, tmp_path):
    kind().fit(as_features(TRAIN), BRIEF).save(tmp_path)
    decoder, test = Decoder.load(tmp_path), as_features(TEST)
    test.counts[4, :3] = np.nan
    whole = decoder.predict(test)
    assert score(TEST.state, whole).r2 > 0.6
    close(torch.stack([decoder.step(row).mean for row in test.counts[:8]]), whole.mean[:8], 1e-3)
    with pytest.raises(ValueError, match="has spike counts; expected continuous features"):
        decoder.predict(TEST)


@pytest.mark.parametrize("baseline", [memoryless_bayes, ridge_baseline])
def test_the_units_of_a_feature_do_not_matter(baseline):
    plain, tiny = (
        baseline(as_features(TRAIN, *how), as_features(TEST, *how)) for how in ((), (1e-6, 2e-5))
    )
    assert score(TEST.state, plain).r2 > 0.5
    close(tiny.mean, plain.mean, 1e-2)


def test_a_decoder_of_spikes_refuses_features():
    with pytest.raises(ValueError, match="has continuous features; expected spikes"):
        fitted("finite").predict(as_features(TEST))


def test_the_events_of_a_calcium_trace_are_its_spikes():
    spikes = (rng := np.random.default_rng(0)).poisson(0.02, (3000, 2))
    trace = lfilter([1], [1, -0.9], spikes, axis=0) + rng.normal(0, 0.1, spikes.shape)
    trace, features = torch.tensor(40 * trace - 7), Features(2)
    features.learn(trace)
    events = features.events(features(trace)[None], None)[0][0]
    assert events[0].isnan().all()
    assert np.corrcoef(events[1:].flatten(), spikes[1:].flatten())[0, 1] > 0.93
    assert 0.7 < events[1:][spikes[1:] == 1].mean() < 1.6
    features.learn(trace.flip(0))  # Slow rises and fast falls are no transients.
    assert not features.transients


def test_transients_are_decoded_alike_whole_online_and_once_saved(tmp_path):
    train, test = (lfilter([1], [1, -0.75], r.counts, axis=0) for r in (TRAIN, TEST))
    KINDS["finite"]().fit(Recording(train, TRAIN.state, 0.2, continuous=True), BRIEF).save(tmp_path)
    decoder, test[5, :4] = Decoder.load(tmp_path), np.nan
    assert decoder.features.transients
    whole = decoder.predict(test)
    assert score(TEST.state, whole).r2 > 0.8
    close(torch.stack([decoder.step(row).mean for row in test[:9]]), whole.mean[:9], 1e-3)
