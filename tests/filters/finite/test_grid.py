import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions

import torchfilter as tfl
from tests.helpers import close, f64, gradients, seeded, within_error
from torchfilter.ops import rows

pytestmark = pytest.mark.filterwarnings("error:.*edge of the grid")
DY = f64([[0.3], [-0.1], [0.25], [0.4]])


def linear():
    signal = tfl.LinearSDE(f64([[-1]]), 1.5, offset=0.3)
    return tfl.StateSpaceModel(
        tfl.Gaussian(f64([0.5]), 0.6), signal, tfl.DiffusionObservation(f64([[2]]), 0.5)
    )


def benes():
    signal = tfl.BenesSDE(f64([1.0]), 0.8, 0.2)
    return tfl.StateSpaceModel(
        signal.prior(f64([0.1]), 0.4), signal, tfl.DiffusionObservation(f64([[1]]), 0.5)
    )


def gap(out, exact):
    return sum(
        (getattr(out, k) - getattr(exact, k)).abs().max()
        for k in ("mean", "variance", "log_likelihood")
    ).item()


@pytest.mark.parametrize(
    ("build", "oracle"), [(linear, tfl.KalmanBucyFilter), (benes, tfl.BenesFilter)]
)
def test_second_order_in_space_and_banded_first_order_in_time(build, oracle):
    model = build()
    exact = oracle(model)(DY, dt=0.2)
    errors = [gap(tfl.GridFilter(model, [(-6, 6)], n)(DY, dt=0.2), exact) for n in (61, 121, 241)]
    assert np.log2(errors[:-1]) - np.log2(errors[1:]) == pytest.approx(2, abs=0.1)
    assert errors[-1] < 2e-3
    limit = tfl.GridFilter(model, [(-6, 6)], 61)(DY, dt=0.2)
    errors = [
        gap(tfl.GridFilter(model, [(-6, 6)], 61, "banded", inner_steps=m)(DY, dt=0.2), limit)
        for m in (8, 16)
    ]
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.05)


def test_any_dt_and_every_route_to_the_exponential(monkeypatch):
    model, dt = linear(), f64([[0, 0.001, 0.499, 9.5], [2, 0.3, 0, 1e-5]])
    model.observation = tfl.GaussianObservation(f64([[1]]), 0.5)
    f, y = tfl.GridFilter(model, [(-6, 6)], 241), DY.expand(2, -1, -1)
    out = f(y, dt=dt)
    assert gap(out, tfl.KalmanFilter(model)(y, dt=dt)) < 1e-3
    long = DY.repeat(20, 1)
    close(f(long, dt=0.1).mean, f(long, dt=[0.1] * 80).mean)
    model.signal.cov = 0.7  # A kept matrix must not outlive the rates that made it.
    assert gap(f(y, dt=dt), tfl.KalmanFilter(model)(y, dt=dt)) < 4e-3
    model.signal.cov = 1.5
    monkeypatch.setattr(rows, "HOST_DEVICES", ())
    close(f(y, dt=dt).mean, out.mean)


@pytest.mark.parametrize(("size", "points", "tolerance"), [(2, 61, 0.02), (3, 27, 0.08)])
def test_correlated_noise_in_more_dimensions(size, points, tolerance):
    a, q = (
        f64([[-1, 0.5, 0], [-0.5, -1, 0.2], [0, 0, -0.6]]),
        f64([[1, -0.4, 0.2], [-0.4, 1, 0.3], [0.2, 0.3, 1]]),
    )
    signal, initial = (
        tfl.LinearSDE(a[:size, :size], q[:size, :size]),
        tfl.Gaussian(f64([0.5, -0.3, 0])[:size], 0.5),
    )
    model = tfl.StateSpaceModel(
        initial, signal, tfl.DiffusionObservation(torch.ones(1, size).double(), 0.3)
    )
    f = tfl.GridFilter(model, [(-4.5, 4.5)] * size, points)
    out, exact = (g(DY, dt=0.2, keep="covariance") for g in (f, tfl.KalmanFilter(model)))
    assert f.method == "banded"
    close(out.mean, exact.mean, tolerance)
    close(out.covariance, exact.covariance, tolerance)


@pytest.mark.parametrize(("method", "tolerance"), [("kernel", 1e-6), ("deposit", 0.01)])
def test_discrete_time_with_a_different_matrix_each_step(method, tolerance):
    signal = tfl.LinearGaussian(lambda t: f64([0.5, 2, -1, 1])[t], 0.4)
    model = tfl.StateSpaceModel(
        tfl.Gaussian(f64([0.5]), 0.6), signal, tfl.GaussianObservation(1.0, 0.5)
    )
    assert (
        gap(tfl.GridFilter(model, [(-8, 8)], 201, method)(DY), tfl.KalmanFilter(model)(DY))
        < tolerance
    )


def test_a_signal_of_one_s_own_and_any_initial_law():
    class Laplace(tfl.Signal):
        def log_prob(self, moved, x, step):
            return -2 * (moved - 0.5 * x).abs().sum(-1)

    model = tfl.StateSpaceModel(
        distributions.Gamma(f64(4.0), f64(2.0)), Laplace(), tfl.GaussianObservation(1.0, 1.0)
    )
    out = tfl.GridFilter(model.double(), [(-8, 14)], 500).forecast(1)
    close(out.mean, 1.0, 1e-3)
    close(out.variance, 0.25 + 0.5, 2e-3)


@pytest.mark.parametrize("method", ["exponential", "banded", "fourier"])
def test_a_jump_diffusion_has_its_exact_density(method):
    signal = tfl.JumpDiffusion(0.5, diffusion=0.5, jump=0.73, jump_rate=1.5)
    model = tfl.StateSpaceModel(
        tfl.Gaussian(f64([0]), 0.04), signal, tfl.GaussianObservation(1.0, 1.0)
    )
    f = tfl.GridFilter(model, [(-3, 10)], 401, method, inner_steps=100)
    jumps = np.arange(20)
    exact = stats.norm.pdf(f.points.numpy(), 0.5 + 0.73 * jumps, 0.29**0.5) @ stats.poisson.pmf(
        jumps, 1.5
    )
    close(
        f.forecast(2, dt=0.5, keep="density").density[0, -1],
        exact,
        1e-5 if method == "fourier" else 2e-3,
    )


def test_state_dependent_jumps_and_diffusion_match_simulation():
    signal = tfl.JumpDiffusion(
        torch.neg,
        diffusion=lambda x: 0.6 + 0.3 * x.sin(),
        jump=lambda x: 1 - 0.6 * x,
        jump_rate=lambda x: 2 * x.sigmoid(),
    )
    model = tfl.StateSpaceModel(
        tfl.Gaussian(f64([0]), 0.2), signal, tfl.GaussianObservation(1.0, 1.0), substeps=100
    )
    f = tfl.GridFilter(model, [(-4, 6)], 301, substeps=1)
    probs = f.forecast(1, dt=1.0, keep="probs").probs[0, 0]
    x = model.simulate(1, 20_000, dt=1.0)[0][:, 0]
    cuts = torch.arange(70, 190, 20)
    within_error((x <= f.points[cuts, 0] + 1 / 60).double(), probs.cumsum(0)[cuts])


@given(
    st.integers(0, 10**6),
    st.floats(-4, 5),
    st.sampled_from(["exponential", "banded"]),
    st.booleans(),
)
def test_mass_and_positivity_hold_at_any_dt(seed, log_dt, method, periodic):
    matrix = 5 * torch.randn(2, 2, generator=seeded(seed)).double()
    signal = tfl.JumpDiffusion(
        lambda x: x.sin() @ matrix, matrix @ matrix.T / 50, jump=matrix[0], jump_rate=2.0
    )
    model = tfl.StateSpaceModel(
        tfl.Gaussian(f64([0, 0]), 0.1),
        signal,
        tfl.LogLikelihood(torch.mul),
        angles={0: 6.0} if periodic else (),
    )
    f = tfl.GridFilter(model, [(-3, 3)] * 2, (9, 6), method)
    step = tfl.Step(f64([[[10**log_dt]]]))
    step = step._replace(terms=f.prepare_signal(step._replace(terms=f.share_signal(step))))
    moved = f.propagator.move(torch.eye(54).double(), step)
    assert (moved >= 0).all()
    close(moved.sum(1), 1.0, 1e-7)


@pytest.mark.parametrize("method", ["exponential", "banded", "fourier"])
def test_a_heading_goes_round(method):
    model = tfl.StateSpaceModel(
        tfl.Gaussian(f64([3.0]), 0.05),
        tfl.JumpDiffusion(1.0, 0.2),
        tfl.GaussianObservation(1.0, 0.1),
        angles=[0],
    )
    f = tfl.GridFilter(model, [(0, 2 * math.pi)], 200, method, inner_steps=60)
    out = f([[math.nan], [-2.0]], dt=0.5, keep="predicted")
    close(out.predicted_mean[:, 0], [3.5 - 2 * math.pi, 4 - 2 * math.pi], 2e-3)
    close(out.mean[1], (0.1 * (4 - 2 * math.pi) - 0.25 * 2) / 0.35, 3e-3)


def test_the_zakai_normaliser_is_the_mean_likelihood_ratio():
    model = linear()
    model.observation = tfl.PoissonObservation(log_rate=lambda x: x)
    y, f = f64([[1], [0], [2]]), tfl.GridFilter(model, [(-6, 6)], 201)
    density, log_normaliser = f.zakai(y, dt=0.5, reference_rate=2.0)
    x = model.simulate(3, 20_000, dt=0.5)[0]
    ratio = tfl.log_radon_nikodym(
        model, x, y.expand(20_000, -1, -1), dt=0.5, reference_rate=2.0
    ).exp()
    within_error(ratio, log_normaliser.exp())
    within_error(
        ratio * x[..., 0],
        log_normaliser.exp() * torch.trapezoid(density * f.points[:, 0], f.points[:, 0]),
    )


@pytest.mark.parametrize("method", ["exponential", "banded"])
def test_gradients_match_finite_differences(method):
    def run(pull, noise, size):
        signal = tfl.JumpDiffusion(lambda x: -pull * x, noise, jump=size, jump_rate=noise)
        model = tfl.StateSpaceModel(
            tfl.Gaussian(f64([0]), 0.5), signal, tfl.DiffusionObservation(torch.sin, 0.5)
        )
        return tfl.GridFilter(model, [(-5, 5)], 21, method, warn_at_edge=False)(DY[:2], dt=0.1)[:3]

    assert torch.autograd.gradcheck(run, [f64(v).requires_grad_() for v in (0.53, 0.9, 0.37)])


def test_the_gradient_approaches_the_kalman_filter_s():
    model = linear()
    model.signal.matrix = torch.nn.Parameter(f64([[-1]]))
    found, exact = (
        gradients(f(DY, dt=0.2).log_likelihood, f)
        for f in (tfl.GridFilter(model, [(-6, 6)], 121), tfl.KalmanFilter(model))
    )
    close(found, exact, 2e-3)


def test_it_warns_at_the_edge_and_refuses_what_cannot_fit():
    with pytest.warns(RuntimeWarning, match="edge of the grid"):
        tfl.GridFilter(linear(), [(-1, 1)], 50)(DY, dt=0.2)
    cube = tfl.StateSpaceModel(
        tfl.Gaussian(torch.zeros(3), 1),
        tfl.JumpDiffusion(torch.neg, 1),
        tfl.GaussianObservation(torch.eye(3), 1),
    )
    with pytest.raises(ValueError, match=r"125,000,000,000 points need about [\d,]+ GiB"):
        tfl.GridFilter(cube, [(-1, 1)] * 3, 5000)
    for arguments, message in (
        (([(-1, 1)], 9), "bounds has 1 axes; expected 3"),
        (([(1, -1)] * 3, 9), r"bounds\[0\]"),
        (([(-1, 1)] * 3, 2), "points is 2"),
        (([(-1, 1)] * 3, 9, "fourier"), "do not depend on the state"),
    ):
        with pytest.raises(ValueError, match=message):
            tfl.GridFilter(cube, *arguments)


@pytest.mark.filterwarnings("error:.*runs eagerly")
@pytest.mark.slow
@pytest.mark.parametrize("method", ["exponential", "fourier"])
def test_the_other_methods_compile_once_for_any_length(method):
    model = linear()
    model.signal = tfl.JumpDiffusion(0.1, 0.5)
    plain, fused = (tfl.GridFilter(model, [(-9, 9)], 41, method) for _ in range(2))
    fused.compile(backend="eager")(DY, dt=0.1)
    with torch.compiler.set_stance("fail_on_recompile"):
        close(fused(DY.repeat(17, 1), dt=0.1).mean, plain(DY.repeat(17, 1), dt=0.1).mean)
