import math

import numpy as np
import pytest
import torch
from scipy import linalg, stats
from torch import distributions, nn

import torchfilter as tfl
from tests.helpers import close, f64, seeded, within_error

RUNS = 20_000


def paths(signal, start=(1.0,), steps=1, initial=None, dt=None, **options):
    initial = initial or tfl.Gaussian(f64(start), 0.0)
    observation = tfl.GaussianObservation(lambda x: x, 1.0)
    model = tfl.StateSpaceModel(initial, signal, observation, **options)
    return model.simulate(steps, RUNS, dt=dt)[0][:, -1]


def check_moments(x, mean, cov):
    within_error(x, mean)
    deviation = x - f64(mean)
    within_error(deviation[:, :, None] * deviation[:, None], cov)


def test_geometric_brownian_motion_has_the_moments_of_its_euler_steps():
    x = paths(
        tfl.JumpDiffusion(lambda x: 0.5 * x, diffusion=lambda x: 0.4 * x),
        steps=2,
        dt=0.5,
        substeps=5,
    )
    check_moments(x, [1.05**10], [[(1.05**2 + 0.016) ** 10 - 1.05**20]])


def test_a_diffusion_matrix_may_have_fewer_noises_than_states():
    x = paths(tfl.JumpDiffusion(f64([1, 0]), diffusion=f64([[1], [2]])), start=(0, 0), dt=0.5)
    check_moments(x, [0.5, 0], [[0.5, 1], [1, 2]])


def test_several_kinds_of_jump_and_several_jumps_a_step():
    sizes, rates = np.array([[1, 0, -2], [0, 0.5, 1]]), np.array([3, 40, 0.2])
    x = paths(tfl.JumpDiffusion(0.0, jump=sizes, jump_rate=rates), start=(0, 0), dt=0.5)
    check_moments(x, sizes @ rates / 2, sizes * rates @ sizes.T / 2)


def test_jumps_and_their_rates_may_depend_on_the_state():
    birth = tfl.JumpDiffusion(0.0, jump=1.0, jump_rate=lambda x: 2 * x)
    within_error(paths(birth, steps=5, dt=0.1), [1.2**5])
    growth = tfl.JumpDiffusion(0.0, jump=lambda x: 0.5 * x, jump_rate=4.0)
    within_error(paths(growth, steps=5, dt=0.1), [1.2**5])


def test_a_covariance_may_depend_on_the_state():
    x = paths(tfl.NonlinearGaussian(torch.sin, lambda x: x.square()), start=(2, 0.5))
    check_moments(x, np.sin([2, 0.5]), np.diag([4, 0.25]))


def test_chains_reach_their_exact_marginals():
    rates, start = np.array([[-3, 1, 2], [0, -1, 1], [4, 0, -4.0]]), f64([0.2, 0, 0.8])
    step = linalg.expm(0.3 * rates)
    for signal, dt in ((tfl.ContinuousMarkovChain(rates), 0.3), (tfl.MarkovChain(step), None)):
        within_error(
            paths(signal, steps=2, initial=tfl.Categorical(start), dt=dt),
            start.numpy() @ step @ step,
        )


def test_the_signal_sees_the_start_of_each_substep_and_the_observation_the_end():
    signal = tfl.JumpDiffusion(lambda x, t: (t - 40_000).expand_as(x))
    observation = tfl.GaussianObservation(lambda x, t: (t - 40_000).expand_as(x), 1e-20)
    model = tfl.StateSpaceModel(
        tfl.Gaussian([0.0], 0), signal, observation, substeps=2, start_time=40_000
    )
    x, y = model.simulate(2, dt=0.002)
    close(1e6 * x, [[1], [6]], 1e-5)
    close(1e3 * y, [[2], [4]], 1e-5)


def test_a_signal_of_one_s_own():
    class Uniform(tfl.Signal):
        def sample(self, x, step):
            return x + step.noise.uniform(x)

    check_moments(paths(Uniform(), steps=3), [2.5], [[3 / 12]])


@pytest.mark.parametrize(
    "law",
    [
        distributions.Normal(f64([1, 2]), f64([0.5, 2])),
        distributions.MultivariateNormal(f64([1, 2]), f64([[2, 1], [1, 1]])),
        distributions.MultivariateNormal(f64([1, 2]), scale_tril=f64([[2, 0], [1, 1]])),
        distributions.Gamma(f64([2, 3]), f64([1, 2])),
        distributions.Uniform(-1.0, 3.0),
        distributions.MixtureSameFamily(
            distributions.Categorical(f64([0.3, 0.7])), distributions.Normal(f64([-1, 1]), 0.2)
        ),
    ],
    ids=lambda law: type(law).__name__,
)
def test_any_torch_distribution_is_an_initial_law(law):
    still = tfl.NonlinearGaussian(lambda x: x, 0.0)
    x = paths(still, initial=law)
    within_error(x, law.mean)
    within_error((x - law.mean).square(), law.variance)
    model = tfl.StateSpaceModel(law, still, tfl.GaussianObservation(lambda x: x, 1.0)).double()
    first, second = (model.simulate(1, 3, generator=seeded())[0] for _ in range(2))
    assert first.dtype == torch.float64
    assert torch.equal(first, second)


@pytest.mark.parametrize("kind", [distributions.Normal, distributions.Laplace])
def test_the_parameters_of_a_distribution_are_trained(kind):
    centre = nn.Parameter(torch.zeros(1))
    model = tfl.StateSpaceModel(
        kind(centre, 1.0), tfl.LinearGaussian(1.0, 0.1), tfl.GaussianObservation(1.0, 1.0)
    )
    f = tfl.ParticleFilter(model, 200)
    optimiser = torch.optim.SGD(f.parameters(), lr=0.5)
    for _ in range(25):
        optimiser.zero_grad()
        (-f([[2.0]]).log_likelihood).backward()
        optimiser.step()
    assert centre.item() == pytest.approx(2, abs=0.2)


def test_transition_densities_match_scipy():
    cov, x, moved = np.array([[2, 0.5], [0.5, 1]]), f64([[[0.3, -1]]]), f64([[[1, 0.2]]])
    signal, step = tfl.JumpDiffusion(torch.sin, cov), tfl.Step(f64([[[0.4]]]))
    found = signal.log_prob(moved, x, step._replace(terms=signal.prepare(step)))
    close(
        found, stats.multivariate_normal((x + 0.4 * x.sin())[0, 0], 0.4 * cov).logpdf(moved[0, 0])
    )


def test_a_filter_with_the_simulation_s_seed_does_not_know_the_truth():
    model = tfl.StateSpaceModel(
        tfl.Gaussian([0.0], 1), tfl.LinearGaussian(1.0, 1), tfl.GaussianObservation(1.0, 1)
    )
    x, y = model.simulate(1, 5000, generator=seeded())
    guess = tfl.ParticleFilter(model, 1)(y, generator=seeded()).mean
    within_error(x * guess, 0.0)


def test_a_diverging_simulation_says_so():
    with pytest.raises(ValueError, match="smaller dt or more substeps"):
        paths(tfl.JumpDiffusion(lambda x: -(x**3)), start=(10,), steps=10, dt=math.e)


@pytest.mark.parametrize(("solver", "order"), [("euler", 1), ("rk4", 4)])
def test_a_solver_has_its_order_of_convergence(solver, order):
    """dx = x cos(t) dt has the solution exp(sin t)."""

    def error(substeps):
        signal = tfl.JumpDiffusion(lambda x, t: x * t.cos(), solver=solver)
        parts = tfl.Gaussian(f64([1.0]), 0.0), signal, tfl.GaussianObservation(1.0, 1.0)
        model = tfl.StateSpaceModel(*parts, substeps=substeps)
        simulated = model.simulate(1, dt=1.0)[0]
        close(tfl.ExtendedKalmanFilter(model).forecast(1, dt=1.0).mean[0], simulated)
        return abs(simulated.item() - math.exp(math.sin(1)))

    assert math.log2(error(16) / error(32)) == pytest.approx(order, abs=0.1)


def test_an_unknown_solver_is_refused():
    with pytest.raises(ValueError, match=r"solver is 'rk45'; expected .*rk4"):
        tfl.JumpDiffusion(0.0, solver="rk45")
