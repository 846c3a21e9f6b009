"""What a decoder does, and says, when data are missing, cut up or in other bins."""

import numpy as np
import pytest
import torch

from tests.decoding.conftest import TEST, TRAIN, fitted
from torchfilter.decoding.units import signatures
from torchfilter.recordings import Recording, read_recording


@pytest.mark.parametrize("method", ["kalman", "latent"])
@pytest.mark.parametrize("blank", [np.nan, 0.0])
def test_without_data_the_intervals_widen_to_the_behaviour_s_own_range(method, blank):
    counts = TEST.counts[:140].copy()
    counts[20:] = blank
    with pytest.warns(UserWarning, match="every unit is missing|went dead"):
        out = fitted(method).predict(counts)
    low, high = np.nanquantile(TRAIN.state, [0.05, 0.95], axis=0)
    np.testing.assert_allclose((out.upper - out.lower)[-1], high - low, rtol=0.25)


def test_online_steps_without_data_are_told_and_widen_alike():
    decoder, counts = fitted("kalman"), TEST.counts[:40].copy()
    counts[5:] = np.nan
    decoder.reset()
    with pytest.warns(UserWarning, match="every unit is missing"):
        upper = torch.stack([decoder.step(row).upper for row in counts])
    decoder.reset()
    with pytest.warns(UserWarning, match="every unit is missing"):
        torch.testing.assert_close(upper, decoder.predict(counts).upper, rtol=1e-3, atol=1e-3)


def test_finer_bins_are_told_and_others_get_advice_that_works():
    decoder, counts = fitted("finite"), TEST.counts[:40]
    with pytest.warns(UserWarning, match="40 bins of .* are joined into the decoder's 20"):
        decoder.predict(Recording(counts, None, decoder.dt / 2))
    with pytest.raises(ValueError, match=f"bin the spike times again at {decoder.dt:g} s"):
        decoder.predict(Recording(counts, None, 0.4 * decoder.dt))


def test_a_recording_that_a_mask_has_cut_up_is_told_but_trials_are_not(recwarn):
    decoder, part = fitted("finite"), TEST[:120]
    with pytest.warns(UserWarning, match="apply the mask to the result"):
        decoder.predict(part[np.arange(len(part)) % 6 < 4])
    decoder.predict(Recording(np.array_split(part.counts, 20), None, part.dt))
    assert not recwarn


@pytest.mark.parametrize("name", ["linear_track", "w_maze", "m1_reach", "wrist"])
def test_no_real_unit_moves_that_has_not(data, name):
    if name == "wrist":
        days = [np.load(data / "days" / f"wrist_day{day}.npz") for day in (0, 16)]
        (before, after), dt = (
            (day["counts"].astype(np.float32) for day in days),
            float(days[0]["dt"]),
        )
    else:
        parts = read_recording(data / "binned" / f"{name}.npz").split(0.7)
        (before, after), dt = (part.counts for part in parts), parts[0].dt
    own = np.flatnonzero(before.sum(0))
    known = signatures.measure(torch.from_numpy(before[:, own]), dt, False).double()
    found = signatures.match(known, torch.from_numpy(after), own, dt, False).columns
    assert ((found == own) | (found < 0)).all()
