"""Several observations of one state, offsets of the log-rate, and inputs in every form."""

import math

import pytest
import torch
from torch import nn
from torch.distributions import Normal, Poisson, StudentT

import torchfilter as tfl
from tests.helpers import close, f64, gradients, seeded

H, C = f64([[1.0, 0.3], [-0.4, 0.8], [0.2, 0.5]]), f64([[0.6, -0.2], [0.1, 0.7]])
FEEDBACK = lambda model: tfl.FeedbackParticleFilter(model, 12)  # noqa: E731
GAUSSIAN = tfl.ExtendedKalmanFilter, tfl.AssumedDensityFilter, FEEDBACK


def walk(observation, size=2, offset=None, **options):
    signal = tfl.LinearGaussian(0.9 * torch.eye(size), 0.2, offset)
    return tfl.StateSpaceModel(
        tfl.Gaussian([0.0] * size, 1.0), signal, observation, **options
    ).double()


def spikes_and_signal(**more):
    parts = tfl.PoissonObservation(log_rate=C.clone(), **more), tfl.GaussianObservation(H[:1], 0.3)
    return tfl.JointObservation(parts, [2, 1])


def slower(y):
    """The last channel comes in every third step, and one row loses its first channel too."""
    y = y.clone()
    y[:, torch.arange(y.shape[1]) % 3 > 0, -1] = math.nan
    y[0, 2:5, 0] = y[1, 3] = math.nan
    return y


@pytest.mark.parametrize("build", [tfl.KalmanFilter, *GAUSSIAN])
def test_gaussian_parts_equal_one_gaussian_observation(build):
    first, second = tfl.GaussianObservation(H[:2], [0.5, 0.2]), tfl.GaussianObservation(H[2:], 0.3)
    joint = walk(tfl.JointObservation([first, second], [2, 1]))
    y = slower(joint.simulate(9, 3, generator=seeded())[1])
    exact, f = tfl.KalmanFilter(walk(tfl.GaussianObservation(H, [0.5, 0.2, 0.3]))), build(joint)
    for found, expected in ((f(y), exact(y)), (f.smooth(y), exact.smooth(y))):
        for a, b in zip(found[:3], expected[:3], strict=True):
            close(a, b, 1e-6)
    close(
        f(y, keep="observation").observation_mean,
        exact(y, keep="observation").observation_mean,
        1e-6,
    )


def test_a_chain_equals_the_sum_of_the_parts_log_densities():
    rates, means = f64([[1.0, 4.0]]), f64([[0.0, 1.0]])
    parts = tfl.PoissonObservation(rates), tfl.GaussianObservation(means, 0.25)
    chain = tfl.Categorical([0.5, 0.5]), tfl.MarkovChain([[0.9, 0.1], [0.2, 0.8]])
    model = tfl.StateSpaceModel(*chain, tfl.JointObservation(parts, [1, 1])).double()
    y = slower(model.simulate(8, 2, generator=seeded())[1])
    laws = Poisson(rates[0], validate_args=False), Normal(means[0], 0.5, validate_args=False)
    scores = sum(law.log_prob(y[..., k, None]).nan_to_num() for k, law in enumerate(laws))
    oracle = tfl.HMMFilter(tfl.StateSpaceModel(*chain, tfl.LogLikelihood()).double())(scores)
    for a, b in zip(tfl.HMMFilter(model)(y)[:3], oracle[:3], strict=True):
        close(a, b, 1e-6)


@pytest.mark.parametrize("build", [*GAUSSIAN, lambda model: tfl.ParticleFilter(model, 4000)])
@torch.no_grad()
def test_spikes_with_a_slower_signal_follow_the_grid(build):
    model = walk(spikes_and_signal())
    y = slower(model.simulate(12, 2, generator=seeded())[1])
    exact, out = tfl.GridFilter(model, [(-5, 5)] * 2, 41)(y), build(model)(y, generator=seeded())
    assert ((out.mean - exact.mean) / exact.variance.sqrt()).square().mean().sqrt() < 0.15
    close(out.log_likelihood, exact.log_likelihood, 0.4)


def test_explain_names_each_update_and_what_keeps_it_from_a_closed_form():
    y = torch.ones(1, 2, 3)
    assert (
        FEEDBACK(walk(spikes_and_signal())).explain(y).update == "linear-Gaussian; then log-linear"
    )
    hidden = tfl.PoissonObservation(log_rate=lambda x, u: x @ H.T + u)
    path = FEEDBACK(walk(hidden)).explain(y, inputs=y)
    assert "update: general, because log_rate takes u; give that part as offset=" in repr(path)
    assert len(path) == 3


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_general_part_trains_beside_a_closed_form(compiled):
    outliers = tfl.DistributionObservation(lambda x: StudentT(3.0, x[..., :1], 0.5))
    parts = tfl.PoissonObservation(log_rate=nn.Parameter(C.clone())), outliers
    f = tfl.FeedbackParticleFilter(walk(tfl.JointObservation(parts, [2, 1])), 12, flow_steps=1)
    y = slower(f.model.simulate(5, 2, generator=seeded())[1])
    eager = f(y, generator=seeded(), keep="move")
    assert gradients(tfl.likelihood_loss(eager), f).abs().min() > 0
    assert eager.move[1, 3] == 0 < eager.move[0, 1]
    if compiled:
        with torch.no_grad():
            close(f.compile(backend="eager")(y, generator=seeded()).mean, eager.mean, 1e-7)
        assert f.compiled


def test_an_angle_among_the_parts_is_found():
    parts = tfl.PoissonObservation(log_rate=lambda x: x.cos()), tfl.GaussianObservation(1.0, 0.1)
    model = walk(tfl.JointObservation(parts, [1, 1]), size=1, angles=[0])
    assert model.observed_angles == {1: 2 * math.pi}
    f = tfl.ExtendedKalmanFilter(model)
    close(f([[1.0, 0.5]]).mean, f([[1.0, 0.5 + 2 * math.pi]]).mean, 1e-6)


def test_bad_parts_and_data_are_named():
    counts = tfl.PoissonObservation(log_rate=C)
    with pytest.raises(ValueError, match="sizes has 2 entries; expected 1"):
        tfl.JointObservation([counts], [2, 1])
    with pytest.raises(ValueError, match=r"parts\[1\] has a singular cov"):
        tfl.JointObservation([counts, tfl.GaussianObservation(H, 0.0)], [2, 3])
    f = FEEDBACK(walk(spikes_and_signal()))
    with pytest.raises(ValueError, match="y has 2 channels; expected 3"):
        f(torch.ones(4, 2))
    with pytest.raises(ValueError, match=r"in channels 0 to 1.*expected a count"):
        f(torch.full((4, 3), 0.5))
    with pytest.raises(ValueError, match=r"Filters for this model.*Feedback"):
        tfl.KalmanFilter(f.model)


def refractory(history, u):
    return u - 0.5 * history.sum(-2)


@pytest.mark.parametrize(
    "build",
    [
        *GAUSSIAN,
        lambda model: tfl.ParticleFilter(model, 64),
        lambda model: tfl.ParticleFilter(model, 2000, proposal="laplace"),
        lambda model: tfl.GridFilter(model, [(-5, 5)] * 2, 31),
    ],
)
@torch.no_grad()
def test_an_offset_equals_the_same_term_within_the_log_rate(build):
    apart = walk(tfl.PoissonObservation(log_rate=C, offset=refractory, history=2, channels=2))
    within = walk(
        tfl.PoissonObservation(
            log_rate=lambda x, history, u: x @ C.T + refractory(history, u), history=2, channels=2
        )
    )
    u = torch.randn(2, 6, 2, generator=seeded())
    y = apart.simulate(6, 2, inputs=u, generator=seeded())[1]
    close(y, within.simulate(6, 2, inputs=u, generator=seeded())[1], 0)
    found, expected = (
        build(model)(y, inputs=u, generator=seeded(), keep="observation")
        for model in (apart, within)
    )
    # The feedback filter and the proposal have another approximation for each of the two.
    f = build(apart)
    is_same = build is not FEEDBACK and getattr(f, "proposal", None) is None
    close(found.mean, expected.mean, 1e-6 if is_same else 0.15)
    close(found.observation_mean.log(), expected.observation_mean.log(), 1e-4 if is_same else 0.2)


def test_an_offset_keeps_the_closed_form_and_reaches_a_chain():
    f = FEEDBACK(walk(spikes_and_signal(offset=refractory)))
    y, u = torch.ones(1, 3, 3), torch.ones(1, 3, 2)
    assert f.explain(y, inputs=u).update.endswith("log-linear")
    chain = tfl.Categorical([0.5, 0.5]), tfl.MarkovChain([[0.9, 0.1], [0.2, 0.8]])
    doubled = (
        tfl.PoissonObservation([[1.0, 4.0]], offset=math.log(2)),
        tfl.PoissonObservation([[2.0, 8.0]]),
    )
    a, b = (tfl.HMMFilter(tfl.StateSpaceModel(*chain, x))([1.0, 7.0, 3.0]) for x in doubled)
    close(a.mean, b.mean, 1e-6)
    with pytest.raises(ValueError, match="offset takes the state"):
        tfl.PoissonObservation(log_rate=C, offset=lambda x: x)


def test_a_layer_is_a_function_of_the_inputs_where_it_cannot_take_the_state():
    layers = nn.Linear(3, 2).double(), nn.Linear(3, 2).double()
    y, u = torch.ones(2, 4, 2), torch.randn(2, 4, 3)
    plain = [lambda u, layer=layer: layer(u) for layer in layers]
    for sensor in (
        lambda offset: tfl.PoissonObservation(log_rate=C, offset=offset),
        lambda offset: tfl.GaussianObservation(C, 0.5, offset),
    ):
        with torch.no_grad():
            found, expected = (
                tfl.ExtendedKalmanFilter(walk(sensor(a), offset=b))(y, inputs=u)
                for a, b in (layers, plain)
            )
        close(found.mean, expected.mean, 0)


def test_a_layer_that_could_take_either_gets_the_state_and_says_so():
    layer, y = nn.Linear(2, 2), torch.ones(1, 3, 2)
    with pytest.warns(RuntimeWarning, match="OfInputs"):
        tfl.ExtendedKalmanFilter(walk(tfl.GaussianObservation(C, 0.5, layer)))(y, inputs=y)
    f = tfl.KalmanFilter(walk(tfl.GaussianObservation(C, 0.5, tfl.OfInputs(layer))))
    plain = tfl.KalmanFilter(walk(tfl.GaussianObservation(C, 0.5)))
    close(f(y, inputs=y).mean, plain(y - layer(y.double())).mean, 1e-9)


@pytest.mark.parametrize("build", [tfl.KalmanFilter, FEEDBACK])
@torch.no_grad()
def test_a_dict_of_inputs_equals_its_entries_side_by_side(build):
    sensor, table = tfl.GaussianObservation(C, 0.5), f64([[0.0, 1.0], [2.0, -1.0]])
    by_key = build(walk(sensor, offset=lambda u: u["push"] + table[u["target"][..., 0]]))
    by_place = build(walk(sensor, offset=lambda u: u[..., :2] + table[u[..., 2].long()]))
    u = {"push": torch.randn(2, 5, 2), "target": torch.randint(2, (2, 5, 1))}
    flat, y = torch.cat([u["push"], u["target"]], -1), torch.randn(2, 5, 2)

    def results(f, inputs, cut):
        more = {"generator": seeded()}
        yield f(y, inputs=inputs, lengths=[5, 3], **more).mean
        yield f.smooth(y, inputs=inputs, **more).mean
        yield f([y[0], y[1, :3]], inputs=cut(lambda x: [x[0], x[1, :3]]), **more).mean
        yield f(y[0], inputs=cut(lambda x: x[0]), **more).mean
        yield f.forecast(5, inputs=inputs, **more).mean
        yield f.model.simulate(5, 2, inputs=inputs, **more)[1]
        f.reset(2, **more)
        yield f.step(y[:, 0], inputs=cut(lambda x: x[:, 0]), **more).mean
        if build is tfl.KalmanFilter:
            yield f.compile(backend="eager")(y, inputs=inputs).mean
            assert f.compiled

    found = results(by_key, u, lambda fn: {k: fn(x) for k, x in u.items()})
    for a, b in zip(found, results(by_place, flat, lambda fn: fn(flat)), strict=True):
        close(a, b, 1e-9)
    with pytest.raises(ValueError, match=r"inputs\['push'\] has shape \[2, 4, 2\]"):
        by_key(y, inputs={**u, "push": u["push"][:, :4]})
