"""Recordings and decoders read every kind of array as they would the plain one."""

import numpy as np
import pytest
import scipy.sparse
import torch

from tests.decoding.conftest import TEST
from tests.helpers import close, seeded
from torchfilter.recordings import Recording, bin_spikes

COUNTS = TEST.counts[:6].copy()
COUNTS[2, :9] = np.nan
MASKED = np.ma.masked_array(np.nan_to_num(COUNTS, nan=99).astype(">u2"), np.isnan(COUNTS))


def test_a_recording_from_any_array():
    frame = pytest.importorskip("pandas").DataFrame(COUNTS).astype("Int64")
    for counts in (MASKED, list(MASKED), MASKED.tolist(), frame, scipy.sparse.csr_array(COUNTS)):
        recording = Recording(counts, frame[0], 0.2)
        np.testing.assert_array_equal(recording.counts, COUNTS)
        np.testing.assert_array_equal(recording.state, COUNTS[:, :1])
    assert repr(recording) == "Recording(counts [6, 16], state [6, 1], dt=0.2)"
    with pytest.raises(ValueError, match=r"bins\[2\] is masked"):
        recording[MASKED[:, 0] > 0]


def test_a_masked_spike_is_no_spike():
    times = np.ma.masked_array([0.1, 0.2, 0.3], [0, 1, 0])
    units = np.ma.masked_array([1, 9, 1], [0, 1, 0])
    recording = bin_spikes(times, units, dt=1.0)
    assert (recording.counts.tolist(), recording.units) == ([[2]], ("1",))
    with pytest.raises(ValueError, match=r"spike_units\[1\] is masked"):
        bin_spikes(times.data, units)


@torch.no_grad()
def test_a_decoder_takes_masked_counts_and_trials(decoder):
    expected = decoder.predict(COUNTS)
    close(decoder.predict(MASKED).mean, expected.mean, 0)
    close(torch.stack([decoder.step(row).mean for row in MASKED]), expected.mean, 1e-3)
    whole = decoder(np.stack([COUNTS, COUNTS]), generator=seeded())
    ragged = decoder([MASKED, MASKED[:4]], generator=seeded())
    close(ragged[:, :4], whole[:, :4], 1e-5)
    assert len(repr(expected).splitlines()) == 7
