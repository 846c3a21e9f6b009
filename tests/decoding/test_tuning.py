import numpy as np
import pytest

from tests.helpers import close
from torchfilter.decoding import (
    tuning,
)
from torchfilter.recordings import Recording


def test_tuning_curves_are_rates_and_rank_the_tuned_unit_first():
    state = np.tile(np.linspace(0, 1, 200), 5)[:, None]
    recording = Recording(np.c_[np.full(1000, 3), 2 * (state > 0.5)], state, 0.1)
    turns = np.zeros(1)
    rates, bits = tuning.rate_maps(recording, np.arange(1), tuning.edges(state, turns), turns)
    close(rates[[5, 35]], [[30, 0], [30, 20]], 1e-4)
    assert bits == pytest.approx([0, 9.3], abs=0.5)
