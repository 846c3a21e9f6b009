import numpy as np
import pytest
import torch
from scipy import special, stats

from tests.helpers import close, seeded
from torchfilter.ops import random


def keys(count):
    return random.draw_keys(1, count, seeded(), torch.device("cpu"))[0]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("rows", "count"), [(1, 400_000), (400_000, 1), (600, 600)])
def test_draws_have_their_laws(dtype, rows, count):
    bits = random.random_bits(keys(rows), 1, count).flatten()
    assert stats.kstest(random.to_normal(bits, dtype), "norm").pvalue > 1e-3
    assert stats.kstest(random.to_uniform(bits, dtype), "uniform").pvalue > 1e-3


def test_the_most_extreme_bits_stay_inside_the_interval():
    bits = torch.tensor([-(2**31), 2**31 - 1], dtype=torch.int32)
    for dtype in (torch.float32, torch.float64):
        low, high = random.to_uniform(bits, dtype).tolist()
        assert 0 < low < high < 1
        low, high = random.to_normal(bits, dtype).tolist()
        assert 5 < high == -low < 7


def test_neighbours_streams_and_keys_are_independent():
    def cells(stream, source):
        return (
            random.to_uniform(random.random_bits(source, stream, 2**16), torch.float64) * 32
        ).long()

    base = keys(8)
    a = cells(1, base)
    index = torch.arange(2**16)
    pairs = [(a, cells(2, base)), (a, cells(1, base + 1)), (a[:4], a[4:])]
    for bit in range(16):  # Counters that differ in one bit are the weak spot of a hash.
        low = index[index & (1 << bit) == 0]
        pairs.append((a[:, low], a[:, low + (1 << bit)]))
    for first, second in pairs:
        table = torch.bincount((32 * first + second).flatten(), minlength=1024)
        assert 1e-4 < stats.chisquare(table).pvalue < 1 - 1e-4


def test_row_means_vary_as_those_of_independent_draws():
    means = random.to_normal(random.random_bits(keys(4000), 1, 256), torch.float64).mean(1)
    assert stats.kstest(16 * means, "norm").pvalue > 1e-3


def test_the_compiled_erfinv_is_accurate():
    x = torch.cat([torch.linspace(-0.999, 0.999, 999), 1 - 2.0 ** -torch.arange(8.0, 25)])
    close(random.normal_quantile(x), 2**0.5 * special.erfinv(x.double().numpy()), 1e-6)


@pytest.mark.parametrize("mean", [0, 1e-3, 0.7, 6, 6.01, 26, 1e4])
def test_poisson_counts_follow_the_quantiles(mean):
    levels = (torch.arange(100_000, dtype=torch.float64) + 0.5) / 100_000
    counts = random.poisson(torch.full_like(levels, mean), levels).numpy()
    values = np.unique(counts)
    found = np.searchsorted(counts, values, side="right") / len(counts)
    assert np.abs(found - stats.poisson.cdf(values, mean)).max() < (1e-5 if mean <= 6 else 1e-3)
