"""The Kalman-Bucy, Wonham and Beneš filters, and the change of measure."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, linalg, stats

import torchfilter as tfl
from tests import oracles
from tests.helpers import close, f64, gradients, within_error
from torchfilter.models import examples

A, Q = np.array([[0.3, 1], [-2, -0.5]]), np.array([[0.0, 0], [0, 0.8]])
H, R = np.array([[1, 0.2], [0, 1]]), np.array([[0.05, 0.02], [0.02, 0.4]])


def bucy(a=A, q=Q, h=H, r=R, start=2.0):
    initial = tfl.Gaussian(np.zeros(len(a)), start)
    return tfl.KalmanBucyFilter(
        tfl.StateSpaceModel(initial, tfl.LinearSDE(a, q), tfl.DiffusionObservation(h, r))
    )


def test_the_riccati_solution_matches_an_ode_solver_and_the_algebraic_equation():
    def slope(_, p):
        p = p.reshape(2, 2)
        return (A @ p + p @ A.T + Q - p @ H.T @ np.linalg.inv(R) @ H @ p).ravel()

    times = [0, 0.01, 0.7, 5]
    exact = integrate.solve_ivp(slope, (0, 5), [2, 0, 0, 2], t_eval=times, rtol=1e-11, atol=1e-13)
    close(bucy().riccati(times), exact.y.T.reshape(4, 2, 2), 1e-8)
    close(bucy().steady_state(), linalg.solve_continuous_are(A.T, H.T, Q, R))
    close(bucy().riccati([1e6])[0], bucy().steady_state())


def test_steady_states_of_awkward_models():
    one = np.ones((1, 1))
    close(bucy(3 * one, 0.0, one, 1.0).steady_state(), 6.0)
    close(bucy(3 * one, 0.0, one, 1.0).riccati([1e4]), 6.0)
    close(bucy(-one, 0.0, one, 1.0).steady_state(), 0.0)
    with pytest.raises(ValueError, match="no steady state"):
        bucy(one, 1.0, 0 * one, 1.0).steady_state()
    assert torch.autograd.gradcheck(lambda a: bucy(a).steady_state(), [f64(A).requires_grad_()])


def test_the_filter_s_covariance_approaches_the_riccati_solution_at_first_order():
    f, errors = bucy(), []
    for steps in (50, 100):
        cov = f(torch.zeros(steps, 2), dt=0.5 / steps, keep="covariance").covariance[-1]
        errors.append((cov - f.riccati([0.5])[0]).norm())
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.05)


def test_wonham_with_diffusion_observations_equals_the_sum_over_paths():
    rates, h, dy = (
        np.array([[-2, 2], [5, -5.0]]),
        np.array([[-1, 3.0]]),
        np.array([[0.3], [-2], [0.1]]),
    )
    model = tfl.StateSpaceModel(
        tfl.Categorical(f64([0.2, 0.8])),
        tfl.ContinuousMarkovChain(rates),
        tfl.DiffusionObservation(h, 0.5),
    )
    out = tfl.WonhamFilter(model)(dy, dt=0.4, keep="log_odds")
    probs, total = oracles.chain_filter(
        np.array([0.2, 0.8]), [linalg.expm(0.4 * rates)] * 3, stats.norm.pdf(dy, 0.4 * h, 0.2**0.5)
    )
    close(out.mean, probs)
    close(out.log_odds, np.log(probs[:, 0] / probs[:, 1]))
    close(out.log_likelihood, total)


@pytest.mark.parametrize("hazard", [0.0, 1.5])
@pytest.mark.parametrize("rate", [[[38, 2], [2, 38]], [[20, 3], [5, 9]]])
def test_the_log_odds_equation_agrees_with_the_wonham_filter(hazard, rate):
    model = examples.clicks(hazard).double()
    model.observation.rate = f64(rate)
    _, y = model.simulate(200, 3, dt=0.01)
    y[0, 20:40, 1] = math.nan
    close(
        tfl.decision_log_odds(y, hazard, f64(rate), dt=0.01),
        tfl.WonhamFilter(model)(y, dt=0.01, keep="log_odds").log_odds,
    )


def test_the_leak_solves_its_differential_equation():
    exact = integrate.solve_ivp(
        lambda _, a: -3 * np.sinh(a), (0, 0.4), [4.0], rtol=1e-11, atol=1e-12
    )
    close(
        tfl.decision_log_odds([[math.nan]], 1.5, f64([[1, 2]]), dt=0.4, start=4.0),
        exact.y[0, -1:],
        1e-8,
    )


def benes(observation):
    signal = tfl.BenesSDE(f64([1.2]), 0.8, bias=0.3)
    return tfl.StateSpaceModel(signal.prior(f64([-0.4]), 0.5), signal, observation)


@pytest.mark.parametrize("kind", [tfl.DiffusionObservation, tfl.GaussianObservation])
def test_benes_equals_a_grid_recursion_of_its_fokker_planck_equation(kind):
    grid, dt, y = np.linspace(-8, 8, 801), 0.3, np.array([[[0.4], [-0.9], [0.1], [1.3]]])
    drift, h = 1.2 * 0.8 * np.tanh(0.3 + 1.2 * grid), grid[1] - grid[0]
    rates = np.diag((0.4 / h**2 + drift / (2 * h))[:-1], 1) + np.diag(
        (0.4 / h**2 - drift / (2 * h))[1:], -1
    )
    scale = dt if kind is tfl.DiffusionObservation else 1
    mean, total = oracles.grid_filter(
        grid,
        np.cosh(0.3 + 1.2 * grid) * stats.norm.pdf(grid, -0.4, 0.5**0.5),
        linalg.expm((rates - np.diag(rates.sum(1))) * dt),
        lambda now: stats.norm.logpdf(now, (1.5 * grid + 0.2) * scale, (0.7 * scale) ** 0.5),
        y,
    )
    out = tfl.BenesFilter(benes(kind(f64([[1.5]]), 0.7, offset=0.2)))(y, dt=dt)
    close(out.mean[..., 0], mean, 2e-4)
    close(out.log_likelihood, total, 2e-4)


def test_benes_samples_have_the_moments_and_gradients_that_its_filter_predicts():
    model = benes(tfl.GaussianObservation(1.0, 1.0))
    model.signal.slope = torch.nn.Parameter(f64([1.2]))
    x, out = model.simulate(2, 20_000, dt=0.9)[0], tfl.BenesFilter(model).forecast(2, dt=0.9)
    within_error(x, out.mean[0])
    within_error((x - out.mean).square(), out.variance[0])
    y, f = f64([[1.0], [2.0]]), tfl.ParticleFilter(model, 32)
    found = [
        gradients(f(y.expand(200, -1, -1), dt=0.9).log_likelihood.exp().mean(), f)
        for _ in range(12)
    ]
    within_error(
        torch.stack(found), gradients(tfl.BenesFilter(model)(y, dt=0.9).log_likelihood.exp(), model)
    )


def test_benes_refuses_a_prior_of_another_form():
    signal = tfl.BenesSDE([1.0], 1.0)
    with pytest.raises(ValueError, match=r"signal.prior.*GridFilter"):
        tfl.BenesFilter(
            tfl.StateSpaceModel(tfl.Gaussian([0.0], 1), signal, tfl.GaussianObservation(1.0, 1))
        )


def still(observation):
    return tfl.StateSpaceModel(tfl.Gaussian(f64([0, 0]), 1.0), tfl.JumpDiffusion(0.0), observation)


def test_the_radon_nikodym_derivative_for_gaussian_noise():
    x, dy, dt = (
        torch.randn(2, 4, 2).double(),
        torch.randn(2, 4, 2).double(),
        f64([0.1, 0.2, 0.05, 1]),
    )
    white = x.sin() @ f64(R).inverse()
    expected = (white * (dy - x.sin() * dt[:, None] / 2)).sum(-1).cumsum(1)
    expected[1, 2:], x[1, 2:] = expected[1, 1].clone(), math.nan
    close(
        tfl.log_radon_nikodym(
            still(tfl.DiffusionObservation(torch.sin, R)), x, dy, dt=dt, lengths=[4, 2]
        ),
        expected,
    )


def test_the_radon_nikodym_derivative_for_counts_has_mean_one_under_the_reference():
    model, reference = still(tfl.PoissonObservation(log_rate=lambda x: x + 1)), f64([2, 3])
    x = 0.3 * torch.randn(20_000, 3, 2).double()
    counts = torch.poisson(0.2 * reference.expand_as(x))
    found = tfl.log_radon_nikodym(model, x, counts, dt=0.2, reference_rate=reference)
    close(
        found,
        (counts * (x + 1 - reference.log()) - 0.2 * ((x + 1).exp() - reference)).sum(-1).cumsum(1),
    )
    within_error(found.exp(), 1.0)
