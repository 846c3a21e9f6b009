"""A filter that is sure and wrong says so, the cure that it names works, and others are silent."""

import runpy
from pathlib import Path

import pytest
import torch

import torchfilter as tfl
from tests.helpers import close
from torchfilter.filters.ensemble.ensemble_kalman import rotated
from torchfilter.filters.weighted.resampling import _is_repeat
from torchfilter.models.noise import Noise
from torchfilter.models.step import Step

PROBLEMS = runpy.run_path(
    str(Path(__file__).parents[2] / "scripts" / "benchmarks" / "feedback_problems.py")
)
EnKF, slow = tfl.EnsembleKalmanFilter, pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize(
    ("name", "build", "cure"),
    [
        ("lorenz_96", lambda model: EnKF(model, 40), "inflation='adaptive'"),
        pytest.param(
            "lorenz_63",
            lambda model: tfl.ParticleFilter(model, 64),
            "jitter=0.5",
            marks=pytest.mark.slow,
        ),
    ],
)
@torch.no_grad()
def test_a_filter_that_has_lost_a_chaotic_system_names_its_cure(name, build, cure):
    model, y, _ = PROBLEMS[name](0)
    with pytest.warns(RuntimeWarning, match=f"sure and wrong.*{cure}"):
        build(model)(y[:, : 400 if name == "lorenz_96" else 80])


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=slow), pytest.param(2, marks=slow)])
@pytest.mark.parametrize(
    ("name", "build", "limit"),
    [
        ("lorenz_96", lambda model: EnKF(model, 40, inflation="adaptive"), 0.22),
        pytest.param(
            "lorenz_96",
            lambda model: EnKF(model, 40, "deterministic", "adaptive"),
            0.22,
            marks=slow,
        ),
        pytest.param(
            "lorenz_63",
            lambda model: EnKF(model, 100, "deterministic", rotate=True),
            0.56,
            marks=slow,
        ),
        pytest.param(
            "lorenz_63", lambda model: tfl.ParticleFilter(model, 800, jitter=0.5), 0.28, marks=slow
        ),
    ],
)
@torch.no_grad()
def test_the_cures_reach_the_tuned_figures_in_silence(name, build, limit, seed, request):
    if (limit, seed) == (0.28, 1):
        reason = "it has 0.30 on these data, and 0.278 with ten times the particles"
        request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True))
    model, y, error = PROBLEMS[name](seed)
    (found,) = error(build(model)(y))
    print(name, seed, found)
    assert found <= limit


def walk(noise, observation=None):
    observation = observation or tfl.GaussianObservation(1.0, 0.1)
    return tfl.StateSpaceModel(
        tfl.Gaussian([0.0], 1.0), tfl.LinearGaussian(1.0, noise), observation
    )


@pytest.mark.parametrize("kind", [tfl.KalmanFilter, tfl.AssumedDensityFilter])
def test_too_little_noise_in_the_model_is_told_in_a_call_and_once_online(kind):
    y, f = torch.linspace(0, 30, 60)[:, None], kind(walk(1e-6))
    with pytest.warns(RuntimeWarning, match="sure and wrong.*enough noise"):
        f(y)
    f.reset()
    with pytest.warns(RuntimeWarning, match="sure and wrong") as caught:
        _ = [f.step(value) for value in y]
    assert len(caught) == 1


def test_a_sensor_that_varies_in_time_is_examined_at_its_own_times():
    model = walk(1e-6, tfl.GaussianObservation(1.0, 0.1, offset=lambda t: 3.0 * t))
    y = model.simulate(60, 4)[1]
    tfl.KalmanFilter(model)(y)
    y[2, 40:] += 20
    with pytest.warns(RuntimeWarning, match="of row 2"):
        tfl.KalmanFilter(model)(y)


def test_a_model_in_training_may_misfit():
    out = tfl.KalmanFilter(walk(tfl.Covariance(1e-6)))(torch.linspace(0, 30, 60))
    assert out.log_likelihood < -1000


@pytest.mark.parametrize(
    "observation",
    [
        tfl.GaussianObservation(1.0, 1e-8),
        tfl.GaussianObservation(1.0, 100.0),
        tfl.GaussianObservation(lambda x: x.square(), 0.01),
        tfl.GaussianObservation(lambda x: torch.cat([x.sin(), x.tanh()], -1), 0.01),
    ],
)
@torch.no_grad()
def test_healthy_runs_with_outliers_gaps_and_padding_are_silent(observation):
    model = walk(0.05, observation).double()
    y = model.simulate(80, 16)[1]
    y[:, 30] += 0.5
    y[:4, 40:60] = torch.nan
    f = tfl.KalmanFilter(model) if observation.linear else tfl.GridFilter(model, [(-12, 12)], 601)
    assert not f(y, lengths=[80] * 15 + [20]).failed.any()


@pytest.mark.parametrize(("members", "size"), [(12, 3), (5, 4), (4, 9)])
def test_a_rotation_keeps_the_moments_and_forgets_the_members(members, size):
    x = torch.randn(1, members, size, dtype=torch.float64).expand(2000, -1, -1)
    turned = rotated(x, Step(torch.ones(()), noise=Noise(torch.randint(2**40, (1, 2000)))))
    close(turned.mean(1), x.mean(1), 1e-6)
    close(turned.mT @ turned, x.mT @ x, 1e-4)
    close(turned.mean(0), x[0].mean(0).expand(members, -1), 0.15)


def test_jitter_spares_one_copy_of_each_particle():
    ancestors = torch.tensor([[3, 0, 3, 3, 1], [0, 0, 0, 0, 0]])
    assert _is_repeat(ancestors).tolist() == [[0, 0, 1, 1, 0], [0, 1, 1, 1, 1]]


@torch.no_grad()
def test_jitter_keeps_a_static_parameter_alive():
    model = walk(0.0, tfl.GaussianObservation(1.0, 1.0)).double()
    y = 2.5 + torch.randn(8, 200, 1)
    exact, out = tfl.KalmanFilter(model)(y), tfl.ParticleFilter(model, 200, jitter=0.5)(y)
    assert ((out.mean - exact.mean) / exact.variance.sqrt())[:, -1].abs().mean() < 0.5
    close((out.variance / exact.variance)[:, -1].mean(), 1.0, 0.3)


def test_bad_cures_are_named():
    with pytest.raises(ValueError, match="inflation is 'auto'"):
        EnKF(walk(1.0), 8, inflation="auto")
    with pytest.raises(ValueError, match="jitter"):
        tfl.ParticleFilter(walk(1.0), 8, jitter=-1)
    with pytest.raises(ValueError, match="jitter is 1; expected 0"):
        tfl.ParticleFilter(walk(1.0), 8, gradient="marginal", jitter=1)
