"""Recordings that are made of trials."""

import numpy as np
import pytest
import torch

from tests.decoding.conftest import BRIEF, KINDS, TEST, TRAIN
from tests.helpers import close
from torchfilter.decoding import LatentDecoder, memoryless_bayes, ridge_baseline, score
from torchfilter.decoding.fitting.folds import FOLDS, Folds, training_set
from torchfilter.decoding.methods.shared import regression
from torchfilter.recordings import Recording


def shuffled(recording):
    cuts = np.cumsum([9, 14, 11] * 20)
    pieces = np.split(np.arange(len(recording)), cuts[cuts < len(recording) - 3])
    pieces = [pieces[k] for k in np.random.default_rng(0).permutation(len(pieces))]
    return Recording(*([x[k] for k in pieces] for x in (recording.counts, recording.state)), 0.2)


@pytest.mark.parametrize("kind", [*KINDS.values(), LatentDecoder], ids=[*KINDS, "latent"])
def test_each_method_learns_from_ragged_trials_and_starts_afresh_in_each(kind):
    decoder, test = kind().fit(shuffled(TRAIN), BRIEF), shuffled(TEST)
    for smooth in (False, True):
        out = decoder.predict(test, smooth=smooth)
        assert score(test.state, out).r2 > 0.6
        assert np.array_equal(out.trials, test.trials)
        close(
            out.mean[test.trials == 2],
            decoder.predict(test[test.trials == 2], smooth=smooth).mean,
            0,
        )


@pytest.mark.parametrize("baseline", [memoryless_bayes, ridge_baseline])
def test_the_baselines_start_afresh_too(baseline):
    train, test = shuffled(TRAIN), shuffled(TEST)
    alone = baseline(train, test[test.trials == 2])
    close(baseline(train, test).mean[test.trials == 2], alone.mean, 1e-4)


def test_folds_windows_and_segments_keep_trials_whole():
    folds, trials = Folds.of(*training_set(recording := shuffled(TRAIN), None)), recording.trials
    assert {*folds.bounds[:-1]} <= {*recording.trial_starts.tolist()}
    for fold in range(FOLDS):
        own = {*trials[folds.span(fold)]}
        others = folds.anywhere(torch.linspace(0, 0.99, 9), 5, without=fold)
        assert not own & {*trials[others[:, 0]]}
        for bins in (*others, *folds.windows(fold, 1, 3, 5), *folds.segments(fold, False)[0]):
            kept = bins[~folds.blank(folds.truth[bins], bins)[:, 0].isnan()]
            assert kept.tolist() == np.flatnonzero(trials == trials[bins[0]]).tolist()


def test_very_many_units_are_regressed_on_their_components(monkeypatch):
    folds, basis = Folds(*training_set(TRAIN, None)), regression.lag_basis(0.2)
    x = folds.counts - folds.rates
    expected = regression.fit(folds, x, folds.truth, basis)
    monkeypatch.setattr(regression, "_MOST_UNITS", 16)
    found = regression.fit(folds, torch.cat([x, x], 1) / 2**0.5, folds.truth, basis)
    close(found.error, expected.error, 1e-3)
    slopes = found.weights[:, :-1].unflatten(1, (len(basis), 2, -1))[:, :, 0].flatten(1, 2)
    close(slopes * 2**0.5, expected.weights[:, :-1], 1e-3)
