import pytest

from tests.decoding.conftest import TEST, TRAIN
from tests.helpers import close
from torchfilter.decoding import memoryless_bayes, ridge_baseline, score


@pytest.mark.parametrize("baseline", [memoryless_bayes, ridge_baseline])
def test_the_baselines_decode_and_are_causal(baseline):
    out = baseline(TRAIN, TEST)
    assert score(TEST.state, out).r2 > 0.5
    close(baseline(TRAIN, TEST[:30]).mean, out.mean[:30], 1e-4)
