"""The feedback, ensemble Kalman and flow filters against the Kalman filter and each other."""

import functools
import math

import pytest
import torch
from torch import nn

import torchfilter as tfl
from tests.helpers import Largest, close, f64, seeded
from torchfilter.models import examples

EnKF, FPF, Flow = tfl.EnsembleKalmanFilter, tfl.FeedbackParticleFilter, tfl.ParticleFlowFilter
SAMPLED = {
    "stochastic": EnKF,
    "deterministic": functools.partial(EnKF, update="deterministic"),
    "daum-huang": functools.partial(Flow, flow_steps=3),
    "stochastic flow": functools.partial(Flow, flow="stochastic", flow_steps=3),
}
CONTINUOUS = {
    **SAMPLED,
    "constant": functools.partial(FPF, noise="sampled"),
    "matched": FPF,
    "galerkin": functools.partial(FPF, gain=tfl.GalerkinGain(2)),
    "neural": lambda *given: FPF(
        *given, tfl.NeuralGain(nn.Sequential(nn.Linear(2, 2), nn.Tanh()).double())
    ),
    "diffusion map": functools.partial(FPF, gain=tfl.DiffusionMapGain()),
}
H = f64([[1, 0], [1, 1]])


def linear(kind, h=H):
    signal = tfl.LinearSDE(f64([[-1, 0.5], [-0.5, -0.3]]), f64([1, 0.5]))
    return tfl.StateSpaceModel(
        tfl.Gaussian(f64([1, -1]), 0.5), signal, kind(h, f64([[0.3, 0.2], [0.2, 0.4]]))
    )


@pytest.mark.parametrize(
    ("name", "continuous"),
    [*((n, False) for n in SAMPLED), *((n, True) for n in CONTINUOUS if n != "matched")],
)
def test_on_a_linear_model_it_converges_to_the_kalman_filter(name, continuous):
    kind, dt = (tfl.DiffusionObservation, 0.02) if continuous else (tfl.GaussianObservation, 0.5)
    _, y = linear(kind).simulate(12, 6, dt=dt)
    y[:, 3:6, 0] = math.nan
    exact, errors = tfl.KalmanFilter(linear(kind))(y, dt=dt), []
    for count in (16, 256 if name == "diffusion map" else 1024):
        with torch.no_grad():
            out = CONTINUOUS[name](linear(kind, lambda x: x @ H.T), count)(y, dt=dt)
        gaps = (
            (out.mean - exact.mean) / exact.variance.sqrt(),
            out.variance / exact.variance - 1,
            out.step_log_likelihood - exact.step_log_likelihood,
        )
        errors.append(max(g.square().mean().sqrt().item() for g in gaps))
    assert errors[1] < min(0.45 * errors[0], 4 / count**0.5)


@pytest.mark.parametrize("name", ["deterministic", "daum-huang"])
@pytest.mark.parametrize("count", [3, 12])
def test_a_square_root_update_is_exact_for_its_own_ensemble(name, count):
    h, y = torch.randn(5, 4).double(), torch.randn(1, 1, 5).double()
    parts = tfl.LinearGaussian(torch.eye(4), 0.0), tfl.GaussianObservation(lambda x: x @ h.T, 0.01)
    out = SAMPLED[name](tfl.StateSpaceModel(tfl.Gaussian(f64([0] * 4), 1.0), *parts), count)(
        y, keep=["predicted", "predicted_covariance", "covariance"]
    )
    start = tfl.Gaussian(out.predicted_mean[0, 0], out.predicted_covariance[0, 0])
    exact = tfl.KalmanFilter(
        tfl.StateSpaceModel(start, parts[0], tfl.GaussianObservation(h, 0.01))
    )(y, keep="covariance")
    for field in ("mean", "covariance", "log_likelihood"):
        close(getattr(out, field), getattr(exact, field), 1e-7)


def test_daum_huang_follows_its_differential_equation():
    model, y = linear(tfl.GaussianObservation), f64([0.7, -0.4])
    f = Flow(model, 6)
    f.reset()
    x = f.particles[0]
    m, p, r = x.mean(0), x.T.cov(correction=0), model.observation.cov
    for k in range(2000):
        lam = (k + 0.5) / 2000
        a = -0.5 * p @ H.T @ (lam * H @ p @ H.T + r).inverse() @ H
        b = (torch.eye(2) + 2 * lam * a) @ (
            (torch.eye(2) + lam * a) @ p @ H.T @ r.inverse() @ y + a @ m
        )
        x = x + ((x + (x @ a.T + b) / 4000) @ a.T + b) / 2000
    f.correct(y, dt=1.0)
    close(f.particles[0], x, 1e-5)


def test_relinearising_helps_with_a_curved_sensor():
    parts = tfl.LinearGaussian(1.0, 0.0), tfl.GaussianObservation(torch.exp, 0.05)
    model = tfl.StateSpaceModel(tfl.Gaussian(f64([0]), 0.3), *parts)
    exact = tfl.GridFilter(model, [(-3, 3)], 601)([[3.0]]).mean
    once, often = ((Flow(model, 2000, flow_steps=n)([[3.0]]).mean - exact).abs() for n in (1, 12))
    assert often < 0.1 < 0.3 < once


def test_the_constant_gain_filter_is_the_deterministic_ensemble_kalman_bucy_filter():
    model = linear(tfl.DiffusionObservation)
    _, y = model.simulate(10, 2, dt=0.05)
    feedback, kalman = (
        f(y, dt=0.05, generator=seeded(), keep="particles")
        for f in (FPF(model, 7, noise="sampled"), EnKF(model, 7, "deterministic"))
    )
    close(feedback.particles, kalman.particles)
    f = FPF(model, 7, noise="sampled")
    f.reset()
    x, dy, dt = f.particles[0], f64([0.3, -0.1]), 0.05
    gain = (
        x.T.cov(correction=0)
        @ H.T
        @ (model.observation.cov + dt * (x @ H.T).T.cov(correction=0)).inverse()
    )
    f.correct(dy, dt=dt)
    close(f.particles[0], x + (dy - (x + x.mean(0)) @ H.T * dt / 2) @ gain.T)


def test_inflation_scales_the_prior_s_deviations():
    model = tfl.StateSpaceModel(
        tfl.Gaussian(f64([0]), 1.0), tfl.LinearGaussian(1.0, 0.0), tfl.GaussianObservation(1.0, 2.0)
    )
    out = EnKF(model, 5, "deterministic", inflation=1.5)([[1.0]], keep="predicted")
    close(1 / out.variance, 1 / (2.25 * out.predicted_variance) + 0.5)


@pytest.mark.parametrize("update", ["stochastic", "deterministic"])
def test_localisation(update):
    model = examples.lorenz96(6).double()
    _, y = model.simulate(3, 2)
    plain, full = (
        EnKF(model, 4, update, localisation=taper)(y, generator=seeded())
        for taper in (None, torch.ones(6, 6))
    )
    close(full.mean, plain.mean)
    f, other = EnKF(model, 4, update, localisation=tfl.Localisation.ring(6, 2)), y.clone()
    other[:, 0, 0] += 1
    changed = (f(y, generator=seeded()).mean != f(other, generator=seeded()).mean)[0, 0]
    assert changed.tolist() == [True, True, False, False, False, True]


def test_a_diagonal_gain_filters_each_axis_of_counts_alone():
    model = tfl.StateSpaceModel(
        tfl.Gaussian(f64([0, 0]), 0.5),
        tfl.JumpDiffusion(0.0),
        tfl.PoissonObservation(log_rate=lambda x: x),
    )
    out = FPF(model, 5, tfl.ConstantGain("diagonal"))([[1, math.nan]], dt=1e-9, keep="predicted")
    close(out.mean, out.predicted_mean + out.predicted_variance * f64([1, 0]), 0.03)
    close(out.mean[0, 1], out.predicted_mean[0, 1])


@pytest.mark.parametrize("name", [*SAMPLED, "constant", "matched", "local"])
def test_a_small_ensemble_forms_no_large_matrix(name):
    kind = (
        functools.partial(EnKF, localisation=tfl.Localisation.ring(1000, 2))
        if name == "local"
        else CONTINUOUS[name]
    )
    f = kind(examples.independent_axes(1000), 10)
    with Largest() as largest:
        f(torch.zeros(1, 1000), dt=0.01)
    assert largest.size <= 4 * 11 * 1000


@pytest.mark.parametrize(
    "name", ["constant", "matched", "stochastic", "deterministic", "daum-huang"]
)
def test_four_particles_in_400_dimensions_do_not_diverge(name):
    model = examples.independent_axes(400)
    x, y = model.simulate(60, 8, dt=0.01)
    out = CONTINUOUS[name](model, 4)(y, dt=0.01)
    assert not out.failed.any()
    assert (out.mean - x)[:, -1].square().mean(-1).max() < 2


@pytest.mark.parametrize("name", [*CONTINUOUS, "counts", "eksp"])
def test_gradients_match_finite_differences(name):
    def run(pull, slope):
        torch.manual_seed(0)
        kind, observation = (
            CONTINUOUS.get(name),
            tfl.DiffusionObservation(lambda x: torch.sin(slope * x), 0.3),
        )
        if kind is None:
            options = (
                {"point_process": "eksp"} if name == "eksp" else {"gain": tfl.DiffusionMapGain()}
            )
            kind, observation = (
                functools.partial(FPF, **options),
                tfl.PoissonObservation(log_rate=lambda x: 1 - slope * x**2),
            )
        model = tfl.StateSpaceModel(
            tfl.Gaussian(f64([0.3, 0]), 0.5),
            tfl.JumpDiffusion(lambda x: -pull * x**3, 1.0),
            observation,
        )
        return kind(model, 12)(f64([[1, 0], [0, 1]]), dt=0.1)[:3]

    assert torch.autograd.gradcheck(
        run, [f64(0.5).requires_grad_(), f64(0.7).requires_grad_()], fast_mode=True
    )
