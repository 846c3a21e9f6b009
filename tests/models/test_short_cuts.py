"""Each part of a model is changed in each way that torch and Python offer.

Every filter must then follow the change, as a NumPy recursion does, or refuse it.
"""

import types
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td
from torch import nn
from torch.nn.utils import prune

import torchfilter as tfl
from torchfilter.models.examples import double_well

pytestmark = pytest.mark.filterwarnings("ignore:.*weight_norm", "ignore:One cloud")
POINTS = np.linspace(-9, 9, 361)
FILTERS = {
    "kalman": tfl.KalmanFilter,
    "extended": lambda model: tfl.ExtendedKalmanFilter(model, iterations=4),
    "assumed": tfl.AssumedDensityFilter,
    "grid": lambda model: tfl.GridFilter(model, [(-9, 9)], 181, warn_at_edge=False),
    "bootstrap": lambda model: tfl.ParticleFilter(model, 4000),
    "optimal": lambda model: tfl.ParticleFilter(model, 2000, proposal="optimal"),
    "laplace": lambda model: tfl.ParticleFilter(model, 2000, proposal="laplace"),
    "auxiliary": lambda model: tfl.AuxiliaryParticleFilter(model, 4000),
    "feedback": lambda model: tfl.FeedbackParticleFilter(model, 1000),
    "ensemble": lambda model: tfl.EnsembleKalmanFilter(model, 2000),
    "flow": lambda model: tfl.ParticleFlowFilter(model, 2000),
}


class Law(NamedTuple):
    """x₀ ~ N(start, 1), x′ ~ N(0.8 x + push, noise), and y as `log_prob(x, y)` says."""

    log_prob: Callable
    start: float = 0.0
    push: float = 0.0
    noise: float = 0.5

    def means(self, data):
        kernel = stats.norm.pdf(POINTS, 0.8 * POINTS[:, None] + self.push, self.noise**0.5)
        p, means = stats.norm.pdf(POINTS, self.start), []
        for y in data:
            p = (p @ kernel) * np.exp(self.log_prob(POINTS, y))
            p = p / p.sum()
            means.append(p @ POINTS)
        return np.array(means)


def gaussian(slope, variance=2.0):
    return lambda x, y: stats.norm.logpdf(y, slope * x, variance**0.5)


def poisson(slope, gain=1.0):
    return lambda x, y: stats.poisson.logpmf(y, gain * np.exp(slope * x))


def tempered(log_prob):
    return lambda x, y: 0.2 * log_prob(x, y)


def shifted(log_prob):
    return lambda x, y: log_prob(x + 1.5, y)


# The ways to change a method: `wrap` gets the former method, and then the call's arguments.


def by_subclass(part, name, wrap):
    former = getattr(type(part), name)

    def method(self, *arguments):
        return wrap(types.MethodType(former, self), *arguments)

    part.__class__ = type("Changed", (type(part),), {name: method, "homogeneous": True})


def by_patch(part, name, wrap):
    former = getattr(part, name)
    setattr(part, name, lambda *arguments: wrap(former, *arguments))


# The ways to turn a module's weight round.


def by_forward_hook(module):
    module.register_forward_hook(lambda m, given, _: type(m).forward(m, -given[0]))


def by_pre_hook(module):
    module.register_forward_pre_hook(lambda _, given: -given[0])


def by_pruning(module, name="weight"):
    prune.identity(module, name)
    getattr(module, f"{name}_orig").data.neg_()


def by_weight_norm(module, name="weight"):
    nn.utils.weight_norm(module, name)
    getattr(module, f"{name}_g").data.neg_()


def by_forward_subclass(module):
    by_subclass(module, "forward", lambda former, x: former(-x))


def by_forward_patch(module):
    by_patch(module, "forward", lambda former, x: former(-x))


def layer(slope):
    linear = nn.Linear(1, 1)
    linear.load_state_dict({"weight": torch.tensor([[slope]]), "bias": torch.zeros(1)})
    return linear


def walk(observation, signal=None):
    signal = signal or tfl.LinearGaussian(0.8, 0.5)
    return tfl.StateSpaceModel(tfl.Gaussian([0.0], 1.0), signal, observation)


class Case(NamedTuple):
    model: tfl.StateSpaceModel
    change: Callable[[], None]
    before: Law
    after: Law
    must_serve: tuple = ("bootstrap", "auxiliary", "feedback", "grid", "assumed")


def changed_module(kind, way, slope):
    module = tfl.ExponentialTuning([[slope]]) if kind == "tuning" else layer(slope)
    observation, law = {
        "tuning": lambda: (tfl.PoissonObservation(module), poisson),
        "log_rate": lambda: (tfl.PoissonObservation(log_rate=module), poisson),
        "h": lambda: (tfl.GaussianObservation(module, 2.0), gaussian),
    }[kind]()
    return Case(walk(observation), lambda: way(module), Law(law(slope)), Law(law(-slope)))


def changed_observation(kind, way, slope):
    family, name, effect = kind.split()
    law = gaussian(slope) if family == "gaussian" else poisson(slope)
    observation = part = {
        "gaussian": lambda: tfl.GaussianObservation(slope, 2.0),
        "poisson": lambda: tfl.PoissonObservation(log_rate=[[slope]]),
        "tuned": lambda: tfl.PoissonObservation(tfl.ExponentialTuning([[slope]])),
    }[family]()
    if name in ("log_rate", "drive"):
        part = observation.rate
    wrap, after = {
        "tempered": (lambda former, *given: 0.2 * former(*given), tempered(law)),
        "shifted": (lambda former, x, *rest: former(x + 1.5, *rest), shifted(law)),
    }[effect]
    return Case(walk(observation), lambda: way(part, name, wrap), Law(law), Law(after))


def changed_signal(kind, way, slope):
    family, name = kind.split()
    signal = {
        "linear": lambda: tfl.LinearGaussian(0.8, 0.5),
        "nonlinear": lambda: tfl.NonlinearGaussian(lambda x: 0.8 * x, 0.5),
        "diffusion": lambda: tfl.JumpDiffusion(lambda x: -0.2 * x, 0.5),
        "distribution": lambda: tfl.DistributionSignal(lambda x: td.Normal(0.8 * x, 0.5**0.5)),
    }[family]()
    model, law = walk(tfl.GaussianObservation(slope, 2.0), signal), Law(gaussian(slope))

    def pushed(former, x, step):
        return former(x + 1 / 0.8, step)

    serving = ("bootstrap", "auxiliary", "feedback", "ensemble", "flow")
    serving += ("extended", "assumed", "grid") * (name == "gaussian_part")
    return Case(model, lambda: way(signal, name, pushed), law, law._replace(push=1.0), serving)


def changed_start(_, way, slope):
    model, law = walk(tfl.GaussianObservation(slope, 2.0)), Law(gaussian(slope))

    def change():
        way(model.initial, "sample", lambda former, *given: former(*given) + 3)

    return Case(model, change, law, law._replace(start=3.0), ("bootstrap", "feedback", "ensemble"))


def changed_term(_, way, slope):
    observation = tfl.GaussianObservation(nn.Parameter(torch.tensor([[slope]])), 2.0)
    laws = Law(gaussian(slope)), Law(gaussian(-slope))
    return Case(walk(observation), lambda: way(observation, "h"), *laws, ("kalman", "optimal"))


def changed_covariance(_, way, slope):
    cov = tfl.Covariance(2.0)
    laws = Law(gaussian(slope)), Law(gaussian(slope, 18.0))
    return Case(walk(tfl.GaussianObservation(slope, cov)), lambda: way(cov), *laws, ("kalman",))


def by_widening_hook(cov):
    cov.register_forward_hook(lambda _, __, value: 9 * value)


def by_widening_patch(cov):
    by_patch(cov, "forward", lambda former: 9 * former())


METHOD_WAYS = by_subclass, by_patch
MODULE_WAYS = by_forward_hook, by_pre_hook, by_pruning, by_weight_norm
CHANGES = [
    (maker, kind, way)
    for maker, kinds, ways in [
        (
            changed_module,
            ["tuning", "log_rate", "h"],
            [*MODULE_WAYS, by_forward_subclass, by_forward_patch],
        ),
        (
            changed_observation,
            [
                *[f"{family} log_prob tempered" for family in ("gaussian", "poisson", "tuned")],
                *[f"{family} log_prob shifted" for family in ("gaussian", "poisson")],
                *[f"tuned {name} shifted" for name in ("rates", "log_rate", "drive")],
                "gaussian moments shifted",
                "poisson rates shifted",
            ],
            METHOD_WAYS,
        ),
        (
            changed_signal,
            [
                *[
                    f"{kind} sample"
                    for kind in ("linear", "nonlinear", "diffusion", "distribution")
                ],
                *[f"{kind} gaussian_part" for kind in ("linear", "nonlinear", "diffusion")],
            ],
            METHOD_WAYS,
        ),
        (changed_start, ["start"], METHOD_WAYS),
        (changed_term, ["matrix"], [by_pruning, by_weight_norm]),
        (changed_covariance, ["cov"], [by_widening_hook, by_widening_patch]),
    ]
    for kind in kinds
    for way in ways
]


def online(f, y, **call):
    return torch.cat([f.step(value[None], **call).mean for value in y])


@pytest.mark.parametrize(
    "when",
    [
        pytest.param("before building", marks=pytest.mark.slow),
        "after a call",
        pytest.param("between online steps", marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize(
    "seed", range(len(CHANGES)), ids=lambda k: f"{CHANGES[k][1]} {CHANGES[k][2].__name__}"
)
@torch.no_grad()
def test_every_filter_follows_a_change_or_refuses_it(seed, when):
    maker, kind, way = CHANGES[seed]
    if when == "between online steps" and maker is changed_start:
        when = "after a call"  # The start is past by then.
    rng = np.random.default_rng(seed)
    slope, data = rng.uniform(0.5, 0.7), rng.integers(3, 5, 3).astype(float)
    y = torch.tensor(data[:, None]).float()
    served = []
    for name, build in FILTERS.items():
        case = maker(kind, way, slope)
        call = {"dt": 1.0} if case.model.continuous else {}
        try:
            if when == "before building":
                case.change()
            f = build(case.model)
            if when == "between online steps":
                f.reset(1)
                start = f.state
                online(f, y, **call)
                f.state = start
            elif when == "after a call":
                f(y, **call)
            if when != "before building":
                case.change()
            found = online(f, y, **call) if when == "between online steps" else f(y, **call).mean
        except ValueError as error:
            if not any(word in str(error) for word in ("needs", "replaced", "proposal")):
                raise
            continue
        right = case.after.means(data)
        effect = np.abs(case.before.means(data) - right).mean()
        assert effect > 0.25
        assert np.abs(found.numpy()[:, 0] - right).mean() < 0.25 * effect, name
        served.append(name)
    # A grid keeps the method that it was built with.
    assert set(case.must_serve) - {"grid"} <= set(served)
    assert "grid" in served or "grid" not in case.must_serve or when != "before building"


@pytest.mark.parametrize("way", METHOD_WAYS)
@pytest.mark.parametrize("family", ["gaussian", "poisson", "symbols", "scores"])
@torch.no_grad()
def test_a_chain_heeds_a_replaced_likelihood(family, way):
    transition = np.array([[0.9, 0.1], [0.3, 0.7]])
    observation, y = {
        "gaussian": lambda: (tfl.GaussianObservation([[0.0, 2.0]], 1.0), [[2.0], [1.0], [3.0]]),
        "poisson": lambda: (tfl.PoissonObservation([[0.5, 3.0]]), [[2.0], [1.0], [3.0]]),
        "symbols": lambda: (tfl.CategoricalObservation([[0.9, 0.1], [0.2, 0.8]]), [[1.0]] * 3),
        "scores": lambda: (tfl.LogLikelihood(), [[0.0, 2.0]] * 3),
    }[family]()
    chain = tfl.MarkovChain(transition)
    model = tfl.StateSpaceModel(tfl.Categorical([0.5, 0.5]), chain, observation)
    fresh = tfl.HMMFilter(
        tfl.StateSpaceModel(model.initial, tfl.MarkovChain([[0.5] * 2] * 2), observation)
    )
    likelihoods = fresh(y).mean.numpy()  # Up to a factor, as the prediction is uniform.
    f = tfl.HMMFilter(model)
    way(observation, "log_prob", lambda former, x, *rest: former(x.flip(-1), *rest))
    p, right = np.full(2, 0.5), []
    for likelihood in likelihoods[:, ::-1]:
        p = (p @ transition) * likelihood
        right.append(p := p / p.sum())
    np.testing.assert_allclose(f(y).mean, right, atol=1e-5)
    way(chain, "sample", lambda former, *given: former(*given).flip(-1))
    with pytest.raises(ValueError, match="would ignore the replaced `sample`"):
        f(y)


@torch.no_grad()
def test_a_hook_on_all_modules_is_heeded():
    model = walk(tfl.PoissonObservation(log_rate=layer(0.6)))

    def negated(module, _, value):
        return -value if isinstance(module, nn.Linear) else None

    with nn.modules.module.register_module_forward_hook(negated):
        found = tfl.FeedbackParticleFilter(model, 64)([4.0, 3.0]).mean
    np.testing.assert_allclose(found[:, 0], Law(poisson(-0.6)).means([4, 3]), atol=0.1)


def test_a_backward_hook_gets_its_gradient():
    linear, seen = layer(0.6), []
    linear.register_full_backward_hook(lambda *_: seen.append(True))
    model = walk(tfl.GaussianObservation(linear, 1.0), tfl.LinearGaussian(0.8, tfl.Covariance(0.5)))
    tfl.FeedbackParticleFilter(model, 16)([1.0]).mean.sum().backward()
    assert seen


@torch.no_grad()
def test_pruned_narrow_fields_keep_their_far_tails():
    def run(pruned):
        tuning = tfl.GaussianTuning([0.0], 0.05, 3.0)
        if pruned:
            prune.identity(tuning, "log_peak")
        model = walk(tfl.PoissonObservation(tuning), tfl.LinearGaussian(0.0, 0.01, offset=3.0))
        return tfl.ParticleFilter(model, 64)([1.0], generator=torch.Generator().manual_seed(0))

    assert run(False).log_likelihood.isfinite()
    torch.testing.assert_close(run(True).log_likelihood, run(False).log_likelihood)


@torch.no_grad()
def test_a_hook_on_the_constant_gain_is_heeded():
    f = tfl.FeedbackParticleFilter(double_well(), 200, noise="sampled")
    y, calls = torch.full((5, 1), 0.02), []
    f.gain.register_forward_hook(lambda *_: calls.append(True))
    f(y, dt=0.01)
    assert calls


@torch.no_grad()
def test_a_compiled_filter_heeds_a_hook_that_comes_later():
    linear = layer(0.6)
    f = tfl.ParticleFilter(walk(tfl.GaussianObservation(linear, 2.0)), 4000).compile(
        backend="eager"
    )
    f([4.0, 3.0])
    by_pre_hook(linear)
    with pytest.warns(RuntimeWarning, match="compiled again"):
        found = f([4.0, 3.0]).mean
    np.testing.assert_allclose(found[:, 0], Law(gaussian(-0.6)).means([4, 3]), atol=0.15)


def test_the_law_of_y_is_refused_where_only_its_likelihood_is_replaced():
    observation = tfl.PoissonObservation(log_rate=[[1.0]])
    by_patch(observation, "log_prob", lambda former, *given: 0.2 * former(*given))
    with pytest.raises(ValueError, match="define channel_moments"):
        tfl.ParticleFilter(walk(observation), 8)([1.0], keep="observation")
