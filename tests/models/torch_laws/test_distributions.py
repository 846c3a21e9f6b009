"""Parts made of torch's distributions, against SciPy's densities and a recursion in NumPy."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions as td
from torch import nn

import torchfilter as tfl
from tests import oracles
from tests.helpers import close, f64, random_covariance, seeded, within_error

GRID = np.linspace(-6, 6, 241)


def stepped(fn, start=0.0, size=1):
    """A model whose one step draws from `fn`."""
    parts = tfl.DistributionSignal(fn), tfl.LogLikelihood(lambda x, y: 0 * x[..., 0])
    return tfl.StateSpaceModel(tfl.Gaussian(f64([start] * size), 0.0), *parts)


def drawn(fn, count=20_000, size=1):
    f = tfl.ParticleFilter(stepped(fn, size=size), count)
    return f.forecast(1, keep="particles", generator=seeded()).particles[0, 0].numpy()


def two_normals(x):
    parts = td.Normal(x[..., None] + f64([-1, 2]), f64([0.5, 1]))
    return td.MixtureSameFamily(td.Categorical(f64([0.3, 0.7])), parts)


class TwoNormals:
    def cdf(self, v):
        return 0.3 * stats.norm.cdf(v, -1, 0.5) + 0.7 * stats.norm.cdf(v, 2, 1)


class Own(td.Exponential):
    def rsample(self, sample_shape=()):
        return 2 * super().rsample(sample_shape)


# The state is 0, and gives each law its shape and dtype.
LAWS = {
    "normal": (lambda x: td.Normal(x + 1, 2), stats.norm(1, 2)),
    "student": (lambda x: td.StudentT(2.5, x + 1, 2), stats.t(2.5, 1, 2)),
    "laplace": (lambda x: td.Laplace(x, 2), stats.laplace(0, 2)),
    "cauchy": (lambda x: td.Cauchy(x, 2), stats.cauchy(0, 2)),
    "uniform": (lambda x: td.Uniform(x - 1, x + 3), stats.uniform(-1, 4)),
    "log-normal": (lambda x: td.LogNormal(x, 0.5), stats.lognorm(0.5)),
    "weibull": (lambda x: td.Weibull(x + 2, 1.5), stats.weibull_min(1.5, scale=2)),
    "small gamma": (lambda x: td.Gamma(x + 0.2, 2), stats.gamma(0.2, scale=0.5)),
    "gamma": (lambda x: td.Gamma(x + 30, 2), stats.gamma(30, scale=0.5)),
    "inverse gamma": (lambda x: td.InverseGamma(x + 3, 2), stats.invgamma(3, scale=2)),
    "beta": (lambda x: td.Beta(x + 0.5, 3), stats.beta(0.5, 3)),
    "f": (lambda x: td.FisherSnedecor(x + 3, 7), stats.f(3, 7)),
    "von mises": (lambda x: td.VonMises(x, 2.0), stats.vonmises(2.0)),
    "flat von mises": (lambda x: td.VonMises(x, 1e-4), stats.vonmises(1e-4)),
    "mixture": (two_normals, TwoNormals()),
    "a subclass": (lambda x: Own(x + 1), stats.expon(scale=2)),
    "no last axis": (lambda x: td.Normal(x[..., 0], 2), stats.norm(0, 2)),
    "no state": (lambda x: td.Exponential(f64(2)), stats.expon(scale=0.5)),
    "bernoulli": (lambda x: td.Bernoulli(x + 0.3), stats.bernoulli(0.3)),
    "categorical": (lambda x: td.Categorical(x + f64([0.25, 0.5, 0.25])), stats.binom(2, 0.5)),
    "geometric": (lambda x: td.Geometric(x + 0.3), stats.geom(0.3, loc=-1)),
    "poisson": (lambda x: td.Poisson(x + 2), stats.poisson(2)),
    "large poisson": (lambda x: td.Poisson(x + 6.5), stats.poisson(6.5)),
    "binomial": (lambda x: td.Binomial(x + 9, x + 0.7), stats.binom(9, 0.7)),
    "large binomial": (lambda x: td.Binomial(x + 20, x + 0.6), stats.binom(20, 0.6)),
    "negative binomial": (lambda x: td.NegativeBinomial(2.5, x + 0.8), stats.nbinom(2.5, 0.2)),
}


@pytest.mark.parametrize("name", LAWS)
def test_draws_follow_their_law(name):
    fn, law = LAWS[name]
    values = np.sort(drawn(fn)[:, 0])
    found = np.searchsorted(values, values, side="right") / len(values)
    # Kolmogorov's statistic passes 2.2 once in 8,000 runs.
    assert abs(found - law.cdf(values)).max() * len(values) ** 0.5 < 2.2


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: td.MultivariateNormal(x + 1, f64([[2, 1, 0], [1, 1, 0.5], [0, 0.5, 3]])),
        lambda x: td.LowRankMultivariateNormal(x, f64([[1], [2], [-1]]), f64([1, 0.5, 2])),
        lambda x: td.Dirichlet(x + f64([0.5, 2, 4])),
        lambda x: td.OneHotCategorical(x + f64([0.2, 0.3, 0.5])),
        lambda x: td.Independent(td.Gamma(x + f64([1, 2, 3]), 1), 1),
    ],
)
def test_joint_draws_have_their_moments(fn):
    law, values = fn(f64([0, 0, 0])), torch.tensor(drawn(fn, size=3))
    within_error(values, law.mean)
    within_error((values - law.mean).square(), law.variance)
    if hasattr(law, "covariance_matrix"):
        within_error((values - law.mean)[:, :2].prod(1), law.covariance_matrix[0, 1])


@pytest.mark.parametrize(
    "law",
    [
        lambda a: td.StudentT(8 + a, a, 1.0),
        lambda a: td.Gamma(a, 2.0),
        lambda a: td.Beta(a, 2.0),
        lambda a: td.Poisson(a),
        lambda a: td.NegativeBinomial(a, 0.5),
        lambda a: td.Binomial(5, logits=a),
        lambda a: td.MixtureSameFamily(
            td.Categorical(logits=torch.stack([a, -a], -1)),
            td.Gamma(torch.stack([a, 3 * a], -1), 2),
        ),
    ],
)
def test_gradients_through_draws_are_those_of_the_exact_second_moment(law):
    a = nn.Parameter(f64(0.7))
    f = tfl.ParticleFilter(stepped(lambda x: law(a + x)), 4000, validate=False)
    outs = [f([[0.0]]) for _ in range(12)]
    found = [torch.autograd.grad((o.variance + o.mean**2).sum(), a)[0] for o in outs]
    (exact,) = torch.autograd.grad(law(a).variance + law(a).mean ** 2, a)
    within_error(torch.stack(found), exact)
    assert torch.stack(found).std() < 0.3 * exact.abs()


class Robust(nn.Module):
    def __init__(self):
        super().__init__()
        self.scale = tfl.Positive(f64(0.5))

    def forward(self, x):
        return td.StudentT(3.0, x * f64([1, -2]), self.scale())


# The part, the density of each channel in SciPy, and data with an outlier or a burst.
SENSORS = {
    "student": (
        Robust(),
        lambda y: stats.t.logpdf(y[..., None, :], 3, GRID[:, None] * [1, -2], 0.5),
        [[0.4, -1.0], [40.0, math.nan], [math.nan, math.nan], [0.9, -1.5]],
    ),
    "negative binomial": (
        lambda x: td.NegativeBinomial(2.0, logits=x * f64([1, -0.5])),
        lambda y: stats.nbinom.logpmf(
            y[..., None, :], 2, 1 / (1 + np.exp(np.outer(GRID, [1, -0.5])))
        ),
        [[3, 1], [14, math.nan], [math.nan, math.nan], [2, 0]],
    ),
    "gamma": (
        lambda x: td.Gamma(3.0, (x * f64([1, -0.5])).exp()),
        lambda y: stats.gamma.logpdf(y[..., None, :], 3, scale=np.exp(np.outer(GRID, [-1, 0.5]))),
        [[3, 1], [6, math.nan], [math.nan, math.nan], [2, 0.5]],
    ),
}


def heavy(sensor):
    signal = tfl.DistributionSignal(lambda x: td.StudentT(4.0, 0.8 * x, 0.3))
    return tfl.StateSpaceModel(
        tfl.Gaussian(f64([0]), 0.5), signal, tfl.DistributionObservation(sensor)
    )


@pytest.mark.parametrize("name", SENSORS)
@torch.no_grad()
def test_filters_agree_with_a_recursion_in_scipy(name):
    fn, density, y = SENSORS[name]
    moves = stats.t.pdf(GRID, 4, 0.8 * GRID[:, None], 0.3)
    mean, total = oracles.grid_filter(
        GRID, np.exp(-(GRID**2)), moves, lambda y: np.nansum(density(y), -1), np.array([y])
    )
    grid = tfl.GridFilter(heavy(fn), [(-6, 6)], 241, warn_at_edge=False)
    close(grid(y).mean[:, 0], mean[0], 1e-7)
    close(grid(y).log_likelihood, total[0], 1e-7)
    f = tfl.ParticleFilter(grid.model, 20_000)
    close(f(y).mean[:, 0], mean[0], 0.04)
    close(f(y).log_likelihood - total[0], 0, 0.08)
    close(tfl.ParticleFilter(grid.model, 1000).smooth(y).mean, grid.smooth(y).mean, 0.2)


@pytest.mark.parametrize("name", SENSORS)
def test_the_gradient_is_a_finite_difference_where_channels_are_missing(name):
    fn, _, y = SENSORS[name]

    def log_likelihood(shift):
        f = tfl.GridFilter(heavy(lambda x: fn(x + shift)), [(-6, 6)], 41, validate=False)
        return f(y).log_likelihood

    assert torch.autograd.gradcheck(log_likelihood, f64(0.1).requires_grad_())


def score(fn, y, **call):
    """log p(y | x = 0)."""
    parts = tfl.LinearGaussian(1.0, 0.0), tfl.DistributionObservation(fn)
    f = tfl.ParticleFilter(tfl.StateSpaceModel(tfl.Gaussian(f64([0]), 0.0), *parts), 2, **call)
    return f(f64([y])).log_likelihood


@given(st.integers(0, 10**6), st.lists(st.booleans(), min_size=3, max_size=3).filter(any))
def test_gaussians_and_their_mixtures_are_marginalised(seed, seen):
    rng = np.random.default_rng(seed)
    means, covs = rng.normal(size=(2, 3)), np.stack([random_covariance(rng, 3) for _ in range(2)])
    y = np.where(seen, rng.normal(size=3), np.nan)
    each = [
        stats.multivariate_normal(m[seen], c[np.ix_(seen, seen)]).pdf(y[seen])
        for m, c in zip(means, covs, strict=True)
    ]
    close(score(lambda x: td.MultivariateNormal(x + f64(means[0]), f64(covs[0])), y).exp(), each[0])

    def mixture(x):
        parts = td.MultivariateNormal(x[..., None] + f64(means), f64(covs))
        return td.MixtureSameFamily(td.Categorical(f64([0.3, 0.7])), parts)

    close(score(mixture, y), np.log(0.3 * each[0] + 0.7 * each[1]))


def test_another_joint_law_skips_a_step_with_a_missing_channel():
    def shares(x):
        return td.Dirichlet(x + f64([1, 2, 3]))

    close(score(shares, [0.2, 0.3, 0.5]), stats.dirichlet.logpdf([0.2, 0.3, 0.5], [1, 2, 3]))
    assert score(shares, [0.2, math.nan, 0.5]) == 0


@pytest.mark.parametrize(
    ("fn", "y"),
    [
        (lambda x: td.NegativeBinomial(2.0, logits=x), 1.5),
        (lambda x: td.Exponential(x + 1), -1.0),
        (lambda x: td.Uniform(x - 1, x + 1), 2.0),
        (lambda x: td.TransformedDistribution(td.Exponential(x + 1), td.AffineTransform(3, 1)), 2),
    ],
)
def test_a_value_outside_the_support_is_impossible(fn, y):
    with pytest.warns(RuntimeWarning, match="impossible under the model"):
        assert score(fn, [y]) == -math.inf


def test_a_hidden_markov_model_with_parameters_for_each_row():
    levels, stays = f64([[[0.0, 2.0]], [[1.0, -1.0]]]), np.array([[0.9, 0.1], [0.3, 0.7]])
    y = f64([[0.3, 2.5, 9.0], [1.0, -1.0, 0.2]])[..., None]
    for rows in (levels, levels[:1]):
        sensor = tfl.DistributionObservation(lambda x, m=rows: td.StudentT(3, (x * m).sum(-1), 1))
        model = tfl.StateSpaceModel(
            tfl.Categorical(f64([0.5, 0.5])), tfl.MarkovChain(stays), sensor
        )
        f = tfl.HMMFilter(model)
        assert f.explain(y).name == ("sweep" if len(rows) == 1 else "eager")
        likelihoods = stats.t.pdf(y[1], 3, rows[-1])
        probs, total = oracles.chain_filter(np.array([0.5, 0.5]), [stays] * 3, likelihoods)
        close(f(y).mean[1], probs)
        close(f(y).log_likelihood[1], total)


def test_a_law_that_takes_dt_is_in_continuous_time():
    def moved(x, dt):
        return td.Normal(x * (-dt).exp(), (-(-2 * dt).expm1()).sqrt())

    start, sensor = tfl.Gaussian(f64([1]), 0.5), tfl.GaussianObservation(1.0, 0.5)
    y, dt = [[0.3], [1.0], [-0.5]], [0.2, 0.0, 1.5]
    exact = tfl.KalmanFilter(tfl.StateSpaceModel(start, tfl.LinearSDE(-1.0, 2.0), sensor))(y, dt=dt)
    f = tfl.ParticleFilter(
        tfl.StateSpaceModel(start, tfl.DistributionSignal(moved), sensor), 20_000
    )
    close(f(y, dt=dt).mean, exact.mean, 0.03)


def test_an_angle_goes_the_short_way_round():
    start, sensor = tfl.Gaussian(f64([3.0]), 0.05), tfl.GaussianObservation(1.0, 0.1)
    signals = tfl.LinearGaussian(1.0, 0.09), tfl.DistributionSignal(lambda x: td.Normal(x, 0.3))
    models = [tfl.StateSpaceModel(start, signal, sensor, angles=[0]) for signal in signals]
    found = [tfl.GridFilter(m, [(-math.pi, math.pi)], 90)([3.1, -2.9, -2.7]) for m in models]
    close(found[0].log_likelihood, found[1].log_likelihood)


def test_simulation_follows_the_law_and_its_history():
    def counts(x, history):
        return td.NegativeBinomial(3.0, logits=0 * x - history[..., 0, :].clamp_max(1))

    sensor = tfl.DistributionObservation(counts, channels=1)
    model = tfl.StateSpaceModel(tfl.Gaussian([0.0], 1.0), tfl.LinearGaussian(0.5, 1.0), sensor)
    y = model.simulate(2, 8000)[1][..., 0]
    within_error(y[:, 0], 3.0)
    within_error(y[y[:, 0] > 0, 1], 3 / math.e)


def test_the_law_of_each_channel_is_forecast():
    parts = tfl.Gaussian(f64([1]), 0.5), tfl.LinearGaussian(1.0, 0.5)
    model = tfl.StateSpaceModel(*parts, tfl.DistributionObservation(Robust()))
    out = tfl.AssumedDensityFilter(model).forecast(1, keep="observation")
    close(out.observation_mean[0, 0], [1, -2])
    close(out.observation_variance[0, 0], np.array([1, 4]) + stats.t.var(3, scale=0.5))


def test_validation_is_left_as_it_was(monkeypatch):
    monkeypatch.setattr(td.Distribution, "_validate_args", True)
    with pytest.warns(RuntimeWarning, match="failed first at step 0"):
        score(lambda x: td.Normal(x, -1.0), [0.0])
    with pytest.raises(ValueError, match="scale"):
        td.Normal(0.0, -1.0)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("fn is a Normal; expected a function", lambda: tfl.DistributionSignal(td.Normal(0, 1))),
        ("fn returned a Tensor; expected a torch distribution", lambda: score(torch.sin, [0])),
        ("y has 2 channels; expected 1", lambda: score(lambda x: td.Normal(x, 1), [0, 1])),
        (r"shape \[1, 2, 1, 1\]", lambda: score(lambda x: td.Normal(x[..., None], 1), [0])),
        ("size 2; expected 1", lambda: drawn(lambda x: td.Normal(x.repeat(1, 1, 2), 1))),
    ],
)
def test_mistakes_are_named(message, call):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*runs eagerly")
@pytest.mark.parametrize("name", [name for name in LAWS if name != "a subclass"])
def test_every_draw_compiles(name):
    torch.compiler.reset()
    f, y = tfl.ParticleFilter(stepped(lambda x: LAWS[name][0](0 * x)), 8), torch.zeros(2, 3, 1)
    expected = f(y, generator=seeded()).mean
    close(f.compile(backend="eager")(y, generator=seeded()).mean, expected)
    assert not f.compilation.failures


@pytest.mark.slow
def test_a_law_with_a_sampler_of_its_own_says_that_it_does_not_compile():
    f = tfl.ParticleFilter(stepped(LAWS["a subclass"][0]), 8).compile(backend="eager")
    with pytest.warns(RuntimeWarning, match="runs eagerly"):
        f(torch.zeros(2, 3, 1))
