import functools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import torchfilter as tfl
from tests import oracles
from tests.helpers import close, f64, gradients, random_covariance, within_error

Y = f64([[0.9], [math.nan], [-0.7], [1.5]])


@given(
    st.integers(0, 10**6),
    st.sampled_from([tfl.KalmanFilter, tfl.ExtendedKalmanFilter, tfl.AssumedDensityFilter]),
)
def test_gaussian_smoothers_equal_the_dense_joint_gaussian(seed, kind):
    rng = np.random.default_rng(seed)
    matrices, h = rng.normal(size=(4, 2, 2)), rng.normal(size=(1, 2))
    p0, q = (random_covariance(rng, 2, rank=rng.integers(0, 3)) for _ in range(2))
    signal = tfl.LinearGaussian(lambda u: u, q)
    if kind is not tfl.KalmanFilter:
        signal = tfl.NonlinearGaussian(lambda x, u: (u * x[..., None, :]).sum(-1), q)
    f = kind(
        tfl.StateSpaceModel(tfl.Gaussian(np.ones(2), p0), signal, tfl.GaussianObservation(h, 0.5))
    )
    out = f.smooth(Y, inputs=matrices, keep="covariance")
    mean, cov, _ = oracles.joint_gaussian(
        np.ones(2), p0, matrices, [q] * 4, h, [[0.5]], Y.numpy(), smooth=True
    )
    close(out.mean, mean, 1e-6)
    close(out.covariance, cov, 1e-6)


@given(st.integers(0, 10**6))
def test_forward_backward_and_viterbi_equal_the_sum_and_maximum_over_paths(seed):
    rng = np.random.default_rng(seed)
    transitions = rng.dirichlet(np.ones(3), (4, 3)) * (1 - np.eye(3, k=1))
    transitions /= transitions.sum(-1, keepdims=True)
    prior, likelihoods = np.array([0.7, 0, 0.3]), rng.random((4, 3))
    f = tfl.HMMFilter(
        tfl.StateSpaceModel(
            tfl.Categorical(prior), tfl.MarkovChain(lambda u: u), tfl.LogLikelihood()
        )
    )
    paths, weight = oracles.all_paths(prior, transitions, likelihoods)
    joint = weight.reshape(3, -1).sum(0) / weight.sum()
    call = {"y": np.log(likelihoods), "inputs": transitions}
    close(f.smooth(**call).mean, np.einsum("p,ptk->tk", joint, np.eye(3)[paths[:81]]))
    assert f.viterbi(**call).argmax(-1).tolist() == paths[joint.argmax()].tolist()
    drawn = f.sample_paths(num_paths=3000, **call).argmax(-1) @ 3 ** torch.arange(3, -1, -1)
    assert np.abs(np.bincount(drawn, minlength=81) / 3000 - joint).max() < 0.045


def sde():
    signal = tfl.LinearSDE(torch.nn.Parameter(f64([[-0.8]])), 1.2)
    return tfl.StateSpaceModel(
        tfl.Gaussian(f64([0.5]), 0.7), signal, tfl.GaussianObservation(1.0, 0.5), substeps=2
    )


GRID = functools.partial(tfl.GridFilter, bounds=[(-6, 6)], points=241)


@pytest.mark.parametrize("dt", [0.4, [0.4, 0.1, 0, 0.7]])
@pytest.mark.parametrize("options", [{}, {"method": "banded", "inner_steps": 30}])
def test_the_grid_smoother_and_its_best_path_match_the_kalman_smoother(options, dt):
    f, exact = GRID(sde(), **options), tfl.KalmanFilter(sde()).smooth(Y, dt=dt)
    with torch.no_grad():
        out = f.smooth(Y, dt=dt)
    close(out.mean, exact.mean, 5e-3)
    close(out.variance, exact.variance, 5e-3)
    if not options:
        close(f.viterbi(Y, dt=dt), exact.mean, 0.06)


@pytest.mark.parametrize("method", ["exponential", "fourier"])
def test_the_benes_smoother_matches_the_grid_s(method):
    signal = tfl.BenesSDE(f64([0.9 * (method != "fourier")]), 0.6, 0.2)
    model = tfl.StateSpaceModel(
        signal.prior(f64([0]), 0.3), signal, tfl.GaussianObservation(1.0, 0.5)
    )
    exact, paths = (
        tfl.BenesFilter(model).smooth(Y, dt=0.4),
        tfl.BenesFilter(model).sample_paths(Y, 20_000, dt=0.4),
    )
    within_error(paths, exact.mean)
    within_error((paths - exact.mean).square(), exact.variance)
    if method == "fourier":
        model = tfl.StateSpaceModel(
            tfl.Gaussian(f64([0]), 0.3), tfl.JumpDiffusion(0.0, 0.6), model.observation
        )
    out = GRID(model, method=method).smooth(Y, dt=0.4)
    close(out.mean, exact.mean, 2e-3)
    close(out.variance, exact.variance, 2e-3)


SAMPLERS = {
    "backward": (lambda m: tfl.ParticleFilter(m, 400), {"num_paths": 100}),
    "fixed-lag": (lambda m: tfl.ParticleFilter(m, 400), {"lag": 3}),
    "soft, fixed-lag": (lambda m: tfl.ParticleFilter(m, 400, gradient="soft"), {"lag": 5}),
    "ensemble": (lambda m: tfl.EnsembleKalmanFilter(m, 400), {}),
    "flow": (lambda m: tfl.ParticleFlowFilter(m, 400), {}),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_particle_smoothers_match_the_kalman_smoother(name):
    (build, options), dt = SAMPLERS[name], [0.4, 0.1, 0, 0.7]
    with torch.no_grad():
        out, exact = (
            build(sde()).smooth(Y.expand(30, -1, -1), dt=dt, **options),
            tfl.KalmanFilter(sde()).smooth(Y, dt=dt),
        )
    within_error(out.mean, exact.mean)
    within_error(out.variance, exact.variance)


def test_a_fixed_lag_sees_that_many_steps_and_no_more():
    f, exact = tfl.ParticleFilter(sde(), 500), tfl.KalmanFilter(sde())
    with torch.no_grad():
        out = f.smooth(Y.expand(30, -1, -1), dt=0.2, lag=1)
    within_error(
        out.mean, torch.stack([exact.smooth(Y[: k + 2], dt=0.2).mean[k] for k in range(4)])
    )


@pytest.mark.parametrize("options", [{"num_paths": 30}, {"lag": 3}])
def test_smoothed_means_have_consistent_gradients(options):
    f = tfl.ParticleFilter(sde(), 400)
    found = [
        gradients(f.smooth(Y.expand(8, -1, -1), dt=0.4, **options).mean[:, 0].mean(), f)
        for _ in range(30)
    ]
    within_error(
        torch.stack(found), gradients(tfl.KalmanFilter(f.model).smooth(Y, dt=0.4).mean[0, 0], f)
    )


@pytest.mark.parametrize(
    "kind",
    [
        tfl.KalmanFilter,
        GRID,
        lambda m: tfl.ParticleFilter(m, 1000),
        lambda m: tfl.EnsembleKalmanFilter(m, 1000),
    ],
)
def test_sampled_paths_have_the_joint_law(kind):
    move, noise = oracles.discretise(np.array([[-0.8]]), np.array([[1.2]]), 0.4)
    # A state that holds the last value too gives the covariance of neighbours.
    a, q = np.array([[move[0, 0], 0], [1, 0]]), np.diag([noise[0, 0], 0])
    mean, cov, _ = oracles.joint_gaussian(
        [0.5, 0],
        np.diag([0.7, 0]),
        [a] * 4,
        [q] * 4,
        np.array([[1.0, 0]]),
        [[0.5]],
        Y.numpy(),
        smooth=True,
    )
    paths = kind(sde()).sample_paths(Y.expand(40, -1, -1), 50, dt=0.4)[..., 0] - f64(mean[:, 0])
    within_error(paths.mean(1), 0.0)
    within_error((paths[..., 1:] * paths[..., :-1]).mean(1), cov[1:, 0, 1])


def test_singular_noise_is_refused_by_backward_sampling_and_served_by_fixed_lag():
    f = tfl.ParticleFilter(
        tfl.StateSpaceModel(
            tfl.Gaussian([0.0], 1), tfl.LinearGaussian(1.0, 0), tfl.GaussianObservation(1.0, 1)
        ),
        50,
    )
    with pytest.raises(ValueError, match="method='fixed-lag'"):
        f.smooth(Y)
    out = f.smooth(Y, method="fixed-lag")
    close(out.mean, out.mean[-1].item(), 1e-6)


def test_densities_of_the_true_state():
    x, kalman = f64([[0.3], [0], [-1], [1]]), tfl.KalmanFilter(sde())
    out = kalman(Y, dt=0.4)
    exact = stats.norm.logpdf(x, out.mean.detach(), out.variance.detach().sqrt())[:, 0]
    for f, tolerance in (
        (kalman, 1e-9),
        (GRID(sde()), 5e-3),
        (tfl.ParticleFilter(sde(), 50_000), 0.05),
    ):
        close(tfl.belief_log_density(f, f(Y, dt=0.4, keep="belief"), x), exact, tolerance)


@given(st.integers(0, 10**6), st.integers(2, 40), st.sampled_from([0, 3, 17]))
def test_parallel_scans_equal_the_plain_loop(seed, steps, states):
    rng = np.random.default_rng(seed)
    y, inputs = rng.normal(size=(2, steps, 3)), rng.normal(size=(2, steps, 2, 2)) / 2
    y[rng.random(y.shape) < 0.3] = np.nan
    h, kind = (
        torch.nn.Parameter(f64(rng.normal(size=(3, states or 2)))),
        tfl.HMMFilter if states else tfl.KalmanFilter,
    )
    parts = (
        tfl.Gaussian(np.full(2, 100.0), 0.0),
        tfl.LinearGaussian(lambda u: u, random_covariance(rng, 2, 1), 0.3),
    )
    if states:
        parts = (
            tfl.Categorical(np.eye(states)[0]),
            tfl.MarkovChain(rng.dirichlet(np.ones(states) / 3, states)),
        )
    model = tfl.StateSpaceModel(*parts, tfl.GaussianObservation(h, random_covariance(rng, 3)))
    scanned, plain = (
        kind(model, parallel=p)(y, inputs=inputs, lengths=[steps, steps // 2])
        for p in (True, False)
    )
    for found, wanted in zip(
        (*scanned[:4], *scanned.state.belief), (*plain[:4], *plain.state.belief), strict=True
    ):
        close(found, wanted, 1e-7)
    close(*(gradients(out.log_likelihood.sum(), model) for out in (scanned, plain)), 1e-6)
