"""The feedback filter's accuracy with default settings, on the problems of its benchmark."""

import functools
import runpy
from pathlib import Path

import pytest
import torch

import torchfilter as tfl

FPF = tfl.FeedbackParticleFilter
PROBLEMS = runpy.run_path(
    str(Path(__file__).parents[3] / "scripts" / "benchmarks" / "feedback_problems.py")
)
pytestmark = pytest.mark.filterwarnings("ignore:One cloud")
slow = pytest.mark.slow
SEEDS = [0, pytest.param(1, marks=slow), pytest.param(2, marks=slow)]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("name", "particles", "clouds", "limits"),
    [
        ("log_linear", 24, 1, [0.03]),
        ("bursty_counts", 24, 1, [0.1]),
        ("outliers", 64, 1, [0.2]),
        pytest.param("two_modes", 128, 8, [0.25], marks=slow),
        pytest.param("modes_in_many_dimensions", 512, 8, [0.45, 0.1], marks=slow),
        pytest.param("lorenz_63", 100, 1, [0.56], marks=slow),
        pytest.param("lorenz_96", 40, 1, [0.22], marks=slow),
    ],
)
@torch.no_grad()
def test_the_error_is_within_its_limit(name, particles, clouds, limits, seed):
    model, y, error = PROBLEMS[name](seed)
    errors = error(FPF(model, particles, clouds=clouds)(y))
    assert all(found <= limit for found, limit in zip(errors, limits, strict=True)), errors


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_gradients_over_many_steps_of_place_cells_are_those_of_the_exact_filter(seed):
    assert PROBLEMS["gradient_error"](functools.partial(FPF, num_particles=32), seed) < 0.5


@pytest.mark.parametrize("seed", SEEDS)
@torch.no_grad()
def test_it_keeps_a_real_rat(data, seed):
    model, y, error = PROBLEMS["real_place_cells"](data / "binned" / "linear_track.npz")
    torch.manual_seed(seed)
    assert error(FPF(model, 64)(y))[0] <= 105


@slow
@pytest.mark.parametrize("gain", [tfl.GalerkinGain(3), tfl.DiffusionMapGain()], ids=type)
def test_a_varying_gain_neither_escapes_nor_explodes(data, gain):
    model, y, _ = PROBLEMS["real_place_cells"](data / "binned" / "linear_track.npz")
    log_noise = torch.full((12, 1, 1), model.signal.cov).log().requires_grad_()
    model.signal = tfl.LinearGaussian(1.0, lambda: log_noise.exp())
    out = FPF(model, 48, gain)(y)
    assert out.mean.abs().max() < 4 * model.initial.cov**0.5
    (gradient,) = torch.autograd.grad(out.log_likelihood.sum() / 300, log_noise)
    assert gradient.abs().max() < 1
