import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.helpers import seeded, within_error
from torchfilter.filters.weighted.resamplers import RESAMPLERS

pytestmark = pytest.mark.usefixtures("either_branch")
each_resampler = pytest.mark.parametrize("name", RESAMPLERS)


def offspring(name, weights, uniform):
    resampler = RESAMPLERS[name]
    ancestors = resampler.ancestors(weights, uniform[:, :1] if resampler.single_draw else uniform)
    assert ancestors.shape == weights.shape
    return torch.zeros_like(weights).scatter_add(1, ancestors.long(), torch.ones_like(weights))


@each_resampler
def test_mean_offspring(name, device):
    weights = torch.tensor([0.5, 0.3, 0.15, 0.05], dtype=torch.float64, device=device).expand(
        20_000, 4
    )
    within_error(offspring(name, weights, torch.rand_like(weights)), [2, 1.2, 0.6, 0.2])


@each_resampler
@pytest.mark.parametrize("count", [1000, 1_000_000])
@pytest.mark.parametrize("draw", [0.0, 1 - 2.0**-24])
def test_extreme_draws_pick_no_particle_of_zero_weight(name, count, draw, device):
    weights = torch.rand(1, count, device=device)
    weights[:, ::3] = weights[:, -5:] = 0
    weights /= weights.sum()
    counts = offspring(name, weights, torch.full_like(weights, draw))
    assert counts[weights == 0].sum() == 0


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, 10**6), st.integers(1, 50), st.floats(0.1, 30))
def test_offspring_stay_within_each_scheme_s_bounds(seed, count, sharpness):
    generator = seeded(seed)
    weights = (sharpness * torch.randn(3, count, generator=generator)).softmax(-1)
    uniform, expected = torch.rand(3, count, generator=generator), weights * count
    assert ((offspring("systematic", weights, uniform) - expected).abs() < 1 + 1e-4).all()
    assert ((offspring("stratified", weights, uniform) - expected).abs() < 2 + 1e-4).all()
    assert (offspring("residual", weights, uniform) >= (expected - 1e-4).floor()).all()


@each_resampler
def test_rows_without_valid_weights_stay_in_range(name):
    weights = torch.tensor([[0.0] * 3, [torch.nan] * 3, [torch.inf, 0, 1]])
    assert offspring(name, weights, torch.rand(3, 3)).sum(1).tolist() == [3, 3, 3]
