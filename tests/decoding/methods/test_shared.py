import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from tests.decoding.conftest import TRAIN
from tests.helpers import close, f64
from torchfilter.decoding.fitting.folds import FOLDS, Folds, training_set
from torchfilter.decoding.methods.shared import regression, running_averages
from torchfilter.decoding.methods.shared.spike_evidence import SpikeEvidence


@given(st.integers(1, 80) | st.sampled_from([32, 64, 1024, 1100]), st.floats(0, 0.999))
def test_running_averages(steps, decay):
    x, start = torch.rand(2, steps, 3).double(), torch.rand(1, 2, 3).double()
    before, last = running_averages.running(x, start, f64([decay]))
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
    data, basis = Folds(*training_set(TRAIN, None)), regression.lag_basis(TRAIN.dt)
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
