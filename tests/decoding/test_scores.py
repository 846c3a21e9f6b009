import numpy as np
import pytest
from scipy.stats import poisson

from tests.helpers import close
from torchfilter.decoding import (
    Decoded,
    bits_per_spike,
    score,
    scores,
)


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


def test_bits_per_spike_against_scipy():
    rng = np.random.default_rng(0)
    counts = rng.poisson(0.1 * (rates := rng.gamma(2, 5, (200, 3)))).astype(float)
    gain = poisson.logpmf(counts, 0.1 * rates) - poisson.logpmf(counts, counts.mean(0))
    expected = gain.sum() / counts.sum() / np.log(2)
    padded = np.r_[counts, np.full((1, 3), np.nan)], np.r_[rates, rates[:1]]
    assert bits_per_spike(*padded, 0.1) == pytest.approx(expected)
