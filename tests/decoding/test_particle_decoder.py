import numpy as np
import pytest
import torch

from tests.helpers import close, seeded
from torchfilter.decoding import ParticleDecoder, Training, score
from torchfilter.recordings import Recording, simulate_place_cells

TRAIN, TEST = simulate_place_cells(seconds=130, seed=1).split(0.9)


def build(recording=TRAIN):
    return ParticleDecoder(recording, num_particles=256, training_particles=64, prototypes=40)


def test_training_lowers_the_validation_loss_and_the_decode_follows_the_path():
    decoder, seen = build(), []
    before = [p.clone() for p in decoder.parameters()]
    report = decoder.fit(
        TRAIN, Training(10, streams=8, window=20, validate_every=5), lambda i, _: seen.append(i)
    )
    assert report.best_loss < report.initial_loss
    assert seen == list(range(11))
    assert not any(map(torch.equal, before, decoder.parameters()))
    out = decoder.predict(TEST.counts)
    assert score(TEST.state, out.median, out.lower, out.upper).median_error < 8  # Of 200 cm.
    close(out.density.sum(-1), 1.0, 1e-5)


def test_a_fit_without_iterations_ends_at_the_closed_form_of_all_the_data():
    decoder = build()
    decoder.fit(TRAIN, Training(0, window=5))
    for found, expected in zip(decoder.parameters(), build().parameters(), strict=True):
        close(found, expected, 1e-5)


def test_later_spikes_change_no_earlier_estimate():
    decoder, other = build(), TEST.counts[:40].copy()
    other[25:] += 1
    plain, changed = (decoder.predict(c, seeded()).median for c in (TEST.counts[:40], other))
    close(changed[:25], plain[:25], 0)
    assert not torch.equal(changed[25:], plain[25:])


def test_units_of_measure_do_not_matter():
    metres = Recording(TRAIN.counts, TRAIN.state / 128 + 3, TRAIN.dt)
    first, second = (build(r).predict(TEST.counts[:5], seeded()).mean for r in (TRAIN, metres))
    close((second - 3) * 128, first, 1e-3)


def test_a_silent_unit_that_wakes_and_a_place_never_visited():
    counts, state = np.pad(TRAIN.counts, ((0, 0), (0, 1))), TRAIN.state.copy()
    state[state > 100] += 400  # Nothing lies between 100 and 500.
    state[100:130] = np.nan
    later = np.pad(TEST.counts[:150], ((0, 0), (0, 1)), constant_values=3)
    later[100:] = 0
    out = build(Recording(counts, state, TRAIN.dt)).predict(later)
    assert all(field.isfinite().all() for field in out)
    centres = (out.edges[0, 1:] + out.edges[0, :-1]) / 2
    assert out.density[:, 0, (centres > 180) & (centres < 420)].sum(-1).mean() < 0.02


def test_the_decoder_is_a_differentiable_layer():
    decoder = build()
    decoder(TEST.counts[None, :5]).sum().backward()
    assert decoder.filter.model.observation.rate.log_rates.grad.abs().sum() > 0


@pytest.mark.parametrize(
    ("recording", "message"),
    [
        (TRAIN[:20], "20 tracked bins"),
        (Recording(TRAIN.counts, 0 * TRAIN.state, 0.05), "never changes"),
    ],
)
def test_a_recording_that_cannot_be_fitted_says_why(recording, message):
    with pytest.raises(ValueError, match=message):
        build(recording)


def test_scores_by_hand():
    truth, estimate = (
        [[0, 0], [4, 0], [np.nan, 1], [8, 0]],
        np.array([[3, 4], [4, 1], [0, 0], [8, 0]]),
    )
    assert score(truth, estimate, estimate - 1, estimate + 1) == pytest.approx(
        (1, 2, 1 - 26 / 32, 4 / 6)
    )
