import numpy as np

from tests.decoding.conftest import CLOSED_FORM, TEST, TRAIN
from torchfilter.decoding import (
    FiniteStateDecoder,
    score,
)
from torchfilter.decoding.methods.finite import forward_validation
from torchfilter.recordings import Recording


def test_forward_validation_widens_the_intervals_where_the_future_differs(monkeypatch):
    state = TRAIN.state + 12 * (np.arange(len(TRAIN)) > 0.75 * len(TRAIN))[:, None]
    shifted, covered = Recording(TRAIN.counts, state, TRAIN.dt), []
    for missing_blur in (forward_validation.missing_blur, lambda *_: None):
        monkeypatch.setattr(forward_validation, "missing_blur", missing_blur)
        out = FiniteStateDecoder().fit(shifted, CLOSED_FORM).predict(TEST)
        covered.append(score(TEST.state + 24, out).coverage)
    assert covered[0] > covered[1] + 0.1
