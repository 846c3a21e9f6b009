"""Wide priors and sharp sensors, on every path, against a filter in 250 digits."""

import functools
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchfilter as tfl
from tests import precise
from tests.filters.kalman.cases import PATHS, Case, error, errors, random_case, structural
from tests.helpers import close, f64, seeded, within_error
from torchfilter.ops import rows

FIRST_VARIANCES = [0.007869, 0.0001542, 0.004531]


@functools.cache
def short_structural(p0):
    case = structural(p0, 12)
    return case, precise.kalman(*case)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("p0", [1e4, 1e10, math.inf])
def test_the_smoothed_variances_of_a_structural_model(path, p0):
    case = structural(p0)
    out = PATHS[path](case.model()).smooth(case.y)
    np.testing.assert_allclose(out.variance[0, :3], FIRST_VARIANCES, rtol=2e-4)


@pytest.mark.slow
def test_and_compiled():
    for p0 in (1e10, math.inf):
        case = structural(p0)
        f = tfl.KalmanFilter(case.model()).compile()
        f.sweeps = False
        np.testing.assert_allclose(f.smooth(case.y).variance[0, :3], FIRST_VARIANCES, rtol=2e-4)
        assert f.explain(case.y).name == "generated loop"


@pytest.mark.parametrize("p0", [1e10, 1e20])
def test_a_prior_of_any_width_costs_no_digits(p0):
    case, answer = short_structural(p0)
    assert max(errors(tfl.KalmanFilter(case.model()), case, answer)) < 1e-7
    assert max(errors(tfl.ExtendedKalmanFilter(case.model(True)), case, answer)) < 1e-7


def test_quadrature_and_online_steps_lose_only_the_digits_that_a_covariance_lacks():
    case, answer = short_structural(1e10)
    assert max(errors(tfl.AssumedDensityFilter(case.model(True)), case, answer)) < 2e-3
    f = tfl.KalmanFilter(case.model())
    f.reset()
    found = torch.stack([f.step(y).variance for y in case.y])
    np.testing.assert_allclose(found, np.einsum("tii->ti", answer.covariance), rtol=2e-3)


@pytest.mark.slow
@settings(max_examples=20)
@given(
    st.integers(0, 10**6),
    st.sampled_from([12, 10, 8, 6, 4, 1]),
    st.sampled_from(["prior", "diffuse", "signal", "sensor", "both"]),
)
def test_condition_numbers_up_to_1e12(seed, log_condition, strained):
    case = random_case(seed, log_condition, strained)
    # A full matrix holds its smallest eigenvalue only to ε times its condition number.
    turned = any(np.count_nonzero(x) > len(x) for x in (case.p0, case.r))
    blurred = turned and strained in ("prior", "sensor")
    tolerance = 1e-6 + blurred * 1e-15 * 10**log_condition
    answer = precise.kalman(*case)
    for path in ("default", "stepwise", "parallel"):
        assert max(errors(PATHS[path](case.model()), case, answer)) < tolerance, path


@pytest.mark.parametrize("validate", [True, False])
def test_the_accelerator_branches_agree(validate, monkeypatch):
    monkeypatch.setattr(rows, "HOST_DEVICES", ())
    for p0 in (1e10, math.inf):
        case, answer = short_structural(p0)
        f = tfl.KalmanFilter(case.model(), validate=validate)
        assert max(errors(f, case, answer)) < 1e-7


@pytest.mark.parametrize("p0", [1e10, math.inf])
def test_paths_have_the_smoothed_law(p0):
    case, answer = short_structural(p0)
    paths = tfl.KalmanFilter(case.model()).sample_paths(case.y, 2000, generator=seeded())
    within_error(paths, answer.smoothed_mean)
    variances = np.einsum("tii->ti", answer.smoothed_covariance)
    within_error((paths - f64(answer.smoothed_mean)).square(), variances)
    close(paths[:, 1:, 3:], paths[:, :-1, 2:-1], 1e-6)  # The season's lags have no noise.


def test_a_float32_module_smooths_as_well():
    case = structural(1e10)
    out = tfl.KalmanFilter(case.model()).float().smooth(case.y)
    assert out.variance.dtype == torch.float32
    np.testing.assert_allclose(out.variance[0, :3], FIRST_VARIANCES, rtol=2e-4)


@pytest.mark.parametrize("path", ["default", "stepwise"])
def test_a_direction_that_shrinks_without_noise_is_smoothed(path):
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    a, y = turn * [0.98, 0.3] @ turn.T, np.random.default_rng(0).normal(size=(30, 1))
    case = Case(np.ones(2), np.eye(2), a, np.zeros((2, 2)), np.eye(1, 2), np.eye(1), y)
    assert max(errors(PATHS[path](case.model()), case)) < 1e-4


def test_so_are_two_that_feed_each_other():
    rng = np.random.default_rng(4)
    turn, modes = np.linalg.qr(rng.normal(size=(3, 3)))[0], [[1, 1, 1], [0, -0.4, 2], [0, 0, -0.4]]
    q, y = np.outer(turn[:, 0], turn[:, 0]), rng.normal(size=(25, 1))
    case = Case(np.zeros(3), np.eye(3), turn @ modes @ turn.T, q, np.ones((1, 3)), np.eye(1), y)
    assert max(errors(tfl.KalmanFilter(case.model()), case)) < 1e-3


def test_sweeps_and_scans_say_that_a_sensor_is_too_sharp_for_them():
    case = structural(1.0, 9)._replace(r=np.array([[1e-14]]))
    for path, name in (("default", "sweep"), ("parallel", "parallel scan")):
        f = PATHS[path](case.model())
        assert "narrows a variance" in f.explain(np.tile(case.y, (9, 1))).obstacles[name]


def test_a_wide_prior_leaves_the_calls_as_they_are():
    case = structural(1e10, 24)
    f, y = tfl.KalmanFilter(case.model()), f64([case.y, -case.y])
    out = f(y, keep=["belief", "predicted", lambda belief: belief[1]], lengths=[24, 3])
    assert type(out.state.belief) is type(out.belief) is tfl.GaussianBelief
    close(out.belief.covariance, out.custom)
    close(out.state.mean[1], f(y[1, :3]).state.mean[0])
    close(out.log_likelihood[1], f(y[1, :3]).log_likelihood)
    for cut in (0, 8, 15):
        close(f.smooth(y, state_at=cut).state.mean, f(y[:, :cut]).state.mean)
    path = f.explain(y)
    assert path.name == "sweep"
    assert "the first 8 steps" in str(path)


def test_a_subclass_with_its_own_steps_keeps_its_plain_belief():
    class Inflating(tfl.KalmanFilter):
        def predict_belief(self, belief, step):
            mean, cov = super().predict_belief(belief, step)
            return tfl.GaussianBelief(mean, 2 * cov)

    parts = tfl.LinearGaussian(1.0, 0.0), tfl.GaussianObservation(1.0, 1.0)
    out = Inflating(tfl.StateSpaceModel(tfl.Gaussian(f64([0]), 1e12), *parts))([[1.0], [1.0]])
    close(out.variance[:, 0], [1, 2 / 3])


def test_the_benes_smoother_from_a_wide_prior():
    signal = tfl.BenesSDE(f64([0, 0]), f64([1e-3, 1e-2]))
    h, y = np.array([[1.0, 1], [1, -2]]), np.array([[np.nan] * 2, [1, np.nan], [0.5, 2], [1, 1]])
    sensor = tfl.GaussianObservation(f64(h), 0.01)
    f = tfl.BenesFilter(tfl.StateSpaceModel(signal.prior(f64([0, 0]), 1e10), signal, sensor))
    eye = np.eye(2)
    answer = precise.kalman([0, 0], 1e10 * eye, eye, np.diag([1e-3, 1e-2]), h, 0.01 * eye, y)
    out = f.smooth(y, dt=1.0, keep="covariance")
    assert error(out, answer.smoothed_mean, answer.smoothed_covariance) < 2e-3


@pytest.mark.parametrize("p0", [1e16, math.inf])
def test_the_riccati_equation_from_a_wide_prior(p0):
    parts = tfl.LinearSDE(f64([[0, 1], [0, 0]]), 0.0), tfl.DiffusionObservation(f64([[1, 0]]), 1.0)
    f = tfl.KalmanBucyFilter(tfl.StateSpaceModel(tfl.Gaussian(f64([0, 0]), p0), *parts))
    # The least-squares line through white noise on [0, t], at its end.
    close(f.riccati([0.5, 30]), [[[4 / t, 6 / t**2], [6 / t**2, 12 / t**3]] for t in (0.5, 30)])
