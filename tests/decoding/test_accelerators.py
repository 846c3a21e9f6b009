"""The decoders on a GPU's branches."""

import pytest
import torch

from tests.contract.test_accelerators import Doubles, tf32
from tests.decoding.conftest import CLOSED_FORM, KINDS, TEST, TRAIN, fitted
from tests.helpers import close


@pytest.mark.parametrize("method", ["finite", "particle"])
def test_no_state_or_particle_has_a_float64_and_the_result_stays(method, request):
    decoder, bins = fitted(method), TEST[:7]
    expected = decoder.predict(bins)
    request.getfixturevalue("accelerator")
    with Doubles() as seen:
        found = decoder.predict(bins)
    close(found.mean, expected.mean, 1e-3)
    sizes = {getattr(decoder.filter, "num_particles", 0), len(getattr(decoder, "log_rates", ()))}
    assert not [shape for shape in seen.shapes if (sizes - {0}) & set(shape)]


def test_tf32_changes_neither_a_fit_nor_a_decode():
    def results():
        decoder = KINDS["kalman"]().fit(TRAIN, CLOSED_FORM)
        return decoder.predict(TEST[:7]).upper, decoder.step(TEST.counts[0]).upper

    expected = results()
    with tf32():
        found = results()
    assert all(map(torch.equal, found, expected))
