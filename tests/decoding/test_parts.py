"""The decoders' arithmetic, against plain formulas."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from tests.decoding.conftest import TEST, TRAIN
from tests.helpers import close, f64
from torchfilter.decoding import (
    Decoded,
    calibration,
    intervals,
    memoryless_bayes,
    regression,
    ridge_baseline,
    score,
    scores,
    traces,
    tuning,
)
from torchfilter.decoding.encoder import Encoder
from torchfilter.decoding.evidence import SpikeEvidence
from torchfilter.decoding.learners import Trial
from torchfilter.decoding.lessons import FOLDS, Lesson
from torchfilter.decoding.space import Space
from torchfilter.recordings import Recording


def lesson():
    return Lesson(TRAIN, Space.of(TRAIN.state, None), torch.arange(16))


@given(st.integers(1, 80) | st.sampled_from([32, 64, 1024, 1100]), st.floats(0, 0.999))
def test_running_averages(steps, decay):
    x, start = torch.rand(2, steps, 3).double(), torch.rand(1, 2, 3).double()
    before, last = traces.running(x, start, f64([decay]))
    after = signal.lfilter([1 - decay], [1, -decay], x, axis=1, zi=decay * start[0, :, None])[0]
    close(
        torch.cat([before[0], last[0, :, None]], dim=1),
        np.concatenate([start[0, :, None], after], 1),
    )


def test_the_evidence_is_poisson_s_without_its_mendings():
    evidence, rates = (
        SpikeEvidence(3, 0.05).double().requires_grad_(False),
        torch.rand(4, 3).double(),
    )
    for parameter in evidence.parameters():
        parameter.zero_()
    evidence.log_discounts.fill_(-50), evidence.log_saturation.fill_(-50)
    counts = f64([[[0, 2, 26], [1, np.nan, 0]]])
    found = evidence(evidence.features(counts, None)[0], rates.log())[0]
    expected = np.nansum(stats.poisson.logpmf(counts[0, :, None], rates), axis=-1)
    close(found - found[:, :1], expected - expected[:, :1])


def test_ridge_weights_have_not_seen_their_fold(monkeypatch):
    monkeypatch.setattr(regression, "_PENALTIES", (0.1,))
    data, basis = lesson(), regression.lag_basis(TRAIN.dt)
    weights, error = regression.fit(data, data.counts, data.truth, basis)
    past = np.stack([signal.lfilter(b.flip(0), [1], TRAIN.counts, axis=0) for b in basis], 1)
    rows, errors = np.c_[past.reshape(len(TRAIN), -1), np.ones(len(TRAIN))], []
    for fold in range(FOLDS):
        x, y = (np.delete(v, data.span(fold), axis=0) for v in (rows, data.truth.numpy()))
        w = np.linalg.solve(
            x.T @ x + np.diag(np.r_[np.full(x.shape[1] - 1, 0.1 * len(rows)), 0]), x.T @ y
        )
        close(weights[fold], w, 1e-3)
        errors.append(rows[data.span(fold)] @ w - data.truth[data.span(fold)].numpy())
    close(error[0, 0], np.square(np.concatenate(errors)).mean(), 1e-3)


def test_the_encoder_starts_as_the_regression():
    encoder, x = Encoder(3, 2, 0.05), torch.randn(250, 3)
    weights = torch.randn(FOLDS, 3 * len(encoder.basis) + 1, 2)
    encoder.start(weights, torch.Generator())
    padded = torch.cat([torch.zeros(encoder.past, 3), x]).expand(FOLDS, 1, -1, -1)
    close(
        encoder(padded)[:, 0],
        regression.design(x, torch.arange(250), encoder.basis) @ weights,
        1e-4,
    )


def test_validation_bins_are_never_taught():
    data = lesson()
    for fold in range(FOLDS):
        bins, truth = data.segments(fold, validation=True)
        scored = bins[truth[..., 0].isfinite()]
        assert len(scored) == len(TRAIN) // 25
        assert data.taught[scored].isnan().all()
        assert all(data.bounds[fold] <= k < data.bounds[fold + 1] for k in scored)


@pytest.mark.parametrize("period", [None, 2 * np.pi])
def test_calibration_finds_the_true_spread(period):
    space = Space.of(np.linspace(-3, 3, 50)[:, None], period)
    mean = torch.linspace(-1, 1, 1499)[:, None] * (reach := 3.1 if period else 1.6)
    marginals = space.bumps(mean, torch.full_like(mean, 0.1**2))
    _, lower, upper = intervals.central(space, marginals, mean)
    close(torch.cat([mean - lower, upper - mean]), 0.1 * stats.norm.ppf(0.95), 3e-3)
    # The posterior is too narrow on one side of 0, and too wide on the other.
    truth = space.unembed(
        space.embed(mean + torch.where(mean < 0, 0.2, 0.06) * torch.randn_like(mean))
    )
    table = calibration.calibrate(
        space, Trial(space.embed(mean), marginals, truth, torch.zeros(len(mean)))
    )
    _, lower, upper = intervals.central(
        space, calibration.adjust(space, marginals, mean, table), mean
    )
    for place, spread in ((-reach / 2, 0.2), (reach / 2, 0.06)):
        found = (upper - lower)[(mean - place).abs() < 0.1].mean() / 2
        assert found.item() == pytest.approx(spread * stats.norm.ppf(0.95), rel=0.15)


def decoded(mean, width):
    mean = np.array(mean, float)
    return Decoded(np.arange(len(mean)), mean, mean, mean - width, mean + width)


def test_scores_by_hand():
    truth, out = [[0, 0], [4, 0], [np.nan, 1], [8, 0]], decoded([[3, 4], [4, 1], [0, 0], [8, 0]], 1)
    assert score(truth, out) == pytest.approx((1, 2, 1 - 26 / 32, 4 / 6))
    assert score([350, 10], decoded([[5], [12]], 3), 360) == pytest.approx(
        (8.5, 8.5, 1 - 229 / 200, 0.5)
    )


def test_the_calibration_curve_of_a_uniform_posterior():
    out = decoded(np.zeros((4, 1)), 1)._replace(
        density=np.full((4, 1, 10), 0.1), edges=np.linspace(-1, 1, 11)[None]
    )
    close(
        scores.calibration([0.05, -0.33, 0.7, 3], out, [0.1, 0.32, 0.34, 0.9])[:, 0],
        [0.25, 0.25, 0.5, 0.75],
    )


def test_tuning_curves_are_rates_and_rank_the_tuned_unit_first():
    state = np.tile(np.linspace(0, 1, 200), 5)[:, None]
    recording = Recording(np.c_[np.full(1000, 3), 2 * (state > 0.5)], state, 0.1)
    turns = np.zeros(1)
    rates, bits = tuning.rate_maps(recording, np.arange(1), tuning.edges(state, turns), turns)
    close(rates[[5, 35]], [[30, 0], [30, 20]], 1e-4)
    assert bits == pytest.approx([0, 9.3], abs=0.5)


@pytest.mark.parametrize("baseline", [memoryless_bayes, ridge_baseline])
def test_the_baselines_decode_and_are_causal(baseline):
    out = baseline(TRAIN, TEST)
    assert score(TEST.state, out).r2 > 0.5
    close(baseline(TRAIN, TEST[:30]).mean, out.mean[:30], 1e-4)
