"""Marked events, against Poisson counts, sums written out in NumPy, and the grid."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from torch import nn

import torchfilter as tfl
from tests.helpers import close, f64, gradients, seeded, within_error

NAN, DT = math.nan, 0.2
GRID = {"bounds": [(-5, 5)], "points": 101, "warn_at_edge": False}


class Named(tfl.Intensity):
    """One electrode, whose mark is the index of the unit."""

    def __init__(self, tuning):
        super().__init__(1, 1)
        self.tuning = tuning

    def features(self, x, step):
        return self.tuning.log_rate(x)

    def log_rate(self, features):
        return features.logsumexp(-1, keepdim=True)

    def log_intensity(self, features, electrodes, marks):
        return features.gather(2, marks.long().mT.expand(-1, features.shape[1], -1))


def walk(observation, size=1):
    signal = tfl.LinearSDE(-torch.eye(size).double(), 2.0)
    return tfl.StateSpaceModel(tfl.Gaussian(f64([0] * size), 1.0), signal, observation).double()


def chain(observation):
    signal = tfl.ContinuousMarkovChain(f64([[0, 1], [2, 0]]))
    return tfl.StateSpaceModel(tfl.Categorical(f64([0.5, 0.5])), signal, observation)


@pytest.mark.parametrize(
    "build",
    [
        lambda o: tfl.GridFilter(walk(o), **GRID),
        lambda o: tfl.ParticleFilter(walk(o), 50),
        lambda o: tfl.FeedbackParticleFilter(walk(o), 50, tfl.GalerkinGain(2)),
        lambda o: tfl.WonhamFilter(chain(o)),
    ],
    ids=["grid", "particle", "feedback", "finite"],
)
def test_marks_that_name_the_unit_give_what_counts_do(build):
    size = build(tfl.PoissonObservation(torch.exp)).model.state_size
    tuning = tfl.ExponentialTuning(f64([[1, -1], [-0.5, 0.3], [0.2, 0.8]])[:, :size], 2.0)
    counted, marked = (
        build(tfl.PoissonObservation(tuning)),
        build(tfl.MarkedObservation(Named(tuning))),
    )
    counts = counted.model.simulate(6, dt=DT)[1]
    counts[2], counts[3] = 0, f64([26, 0, 2])
    steps, units = counts.nonzero().repeat_interleave(counts[counts > 0].long(), 0).T
    y = marked.model.observation.pack(steps, 0 * steps, units.double(), 6)
    out, expected = marked(y, dt=DT, generator=seeded()), counted(counts, dt=DT, generator=seeded())
    for found, wanted in zip(out[:4], expected[:4], strict=True):
        close(found, wanted, 1e-7)
    close(*(gradients(o.log_likelihood + o.mean.sum(), tuning) for o in (out, expected)), 1e-6)


SLOPES, OWNERS = np.array([[1.0], [-1], [0.5]]), np.array([0, 0, 1])
CENTRES, WIDTHS = np.array([[0.0, 1], [1, 0], [2, 2]]), np.array([[0.5, 1], [0.7, 0.6], [1, 1.2]])


def mixture():
    rates = tfl.ExponentialTuning(f64(SLOPES), 1.5)
    intensity = tfl.MixtureIntensity(rates, centres=f64(CENTRES), width=WIDTHS, electrodes=OWNERS)
    return tfl.MarkedObservation(intensity)


def at(observation, x, y):
    """log p(y | x) of each step."""
    parts = tfl.Gaussian(f64([x]), 0.0), tfl.LinearSDE(0.0, 0.0), observation
    return tfl.ParticleFilter(tfl.StateSpaceModel(*parts), 2)(y, dt=DT).step_log_likelihood


@given(st.integers(0, 10**6), st.integers(0, 5), st.sampled_from([None, 0, 1]))
def test_the_likelihood_is_the_sum_over_events_with_any_of_them_missing(seed, count, dead):
    rng, observation = np.random.default_rng(seed), mixture()
    electrodes, marks = rng.integers(0, 2, count), rng.normal(1, 1, (count, 2))
    marks[np.arange(count), rng.integers(0, 2, count)] *= rng.choice([1, NAN], count)
    marks[: seed % 2] = NAN
    y = observation.pack(np.zeros(count), electrodes, marks, 1, slots=5).double()
    y[:, dead or 0] *= 1 if dead is None else NAN
    expected = np.exp(0.3 * SLOPES[:, 0] + 1.5) * DT * (dead != OWNERS)
    total = -expected.sum()
    for g, m in zip(electrodes, marks, strict=True):
        heights = np.nanprod(stats.norm.pdf(m, CENTRES, WIDTHS), 1)
        total += 0 if g == dead else np.log((expected * heights)[g == OWNERS].sum())
    close(found := at(observation, 0.3, y), [total])
    assert gradients(found.sum(), observation).isfinite().all()


def test_counts_without_marks_are_those_of_whole_electrodes():
    rates = np.bincount(OWNERS, np.exp(0.3 * SLOPES[:, 0] + 1.5)) * DT
    close(at(mixture(), 0.3, [[3.0, 0]]), [stats.poisson.logpmf([3, 0], rates).sum()])


def test_simulated_events_have_their_rates_and_marks():
    observation = mixture()
    parts = tfl.Gaussian(f64([0.3]), 0.0), tfl.LinearSDE(0.0, 0.0), observation
    model = tfl.StateSpaceModel(*parts)
    y = model.simulate(3, 2000, dt=DT)[1].flatten(0, 1)
    rates = np.exp(0.3 * SLOPES[:, 0] + 1.5) * DT
    within_error(y[:, :2], np.bincount(OWNERS, rates))
    events = observation.unpack(y)
    within_error(events.marks[events.electrodes == 0], rates[:2] @ CENTRES[:2] / rates[:2].sum())
    within_error((events.marks[events.electrodes == 1] - 2).square(), WIDTHS[2] ** 2)
    assert torch.equal(observation.pack(*events, len(y)).nan_to_num(9), y.nan_to_num(9))
    ahead = tfl.ParticleFilter(model, 2).forecast(1, dt=DT, keep="observation")
    close(ahead.observation_mean[0, 0], np.bincount(OWNERS, rates))


def estimate(**options):
    path, marks = f64([0.0, 0.5, NAN, 1.0, 2.0]), f64([1.0, 2.0, 9.0, 1.5])
    options = {"width": 0.6, "mark_width": 0.4, "num_electrodes": 3} | options
    return tfl.KernelIntensity(path, 0.5, [0, 1, 2, 4], [0, 0, 0, 1], marks, **options)


@pytest.mark.parametrize("x", [0.4, 50.0])
def test_a_kernel_estimate_is_its_formula_and_fades_to_the_mean(x):
    observation, near = (
        tfl.MarkedObservation(estimate()),
        np.exp(-((x - np.array([0, 0.5, 1, 2])) ** 2) / 0.72),
    )
    rates = (near[[0, 1, 3]] + 1 / 4) / (near.sum() + 1) / 0.5
    background = 0.25 * stats.norm.pdf(1.2, 1.5, (np.var([1, 2, 1.5]) + 0.16) ** 0.5)
    own = rates[:2] @ stats.norm.pdf(1.2, [1, 2], 0.4)
    y = observation.pack([0, 1], [0, 2], f64([1.2, 1.2]), 3)
    expected = np.log([(own + background) * DT, background * DT, 1]) - (rates.sum() + 0.75) * DT
    close(at(observation, x, y), expected, 1e-8)


def test_a_kernel_estimate_integrates_to_its_rate_and_goes_round():
    intensity, marks = estimate(period=[3.0]), torch.linspace(-5, 8, 400).double()
    features = intensity.features(f64([[[0.4], [3.4]]]), None)
    found = intensity.log_intensity(features, torch.zeros(1, 400), marks[None, :, None]).exp()
    rates = intensity.log_rate(features)[0, :, 0].exp()
    close(integrate.simpson(found[0].detach(), x=marks), rates, 1e-6)
    close(rates[0], rates[1], 1e-6)


def cells(size, count, electrodes):
    source = seeded(size)
    fields = tfl.GaussianTuning(1.2 * torch.randn(count, size, generator=source), 0.8, 15.0, 0.5)
    centres, owners = torch.randn(count, 2, generator=source), torch.arange(count) % electrodes
    intensity = tfl.MixtureIntensity(fields, centres=centres, width=0.4, electrodes=owners)
    return walk(tfl.MarkedObservation(intensity), size).requires_grad_(False)


@torch.no_grad()
def test_a_kernel_estimate_decodes_nearly_as_the_true_intensity_does():
    true = cells(1, 8, 2)
    x, y = true.simulate(60, 50, dt=0.05)
    events = true.observation.unpack(y[:40].flatten(0, 1))
    intensity = tfl.KernelIntensity(x[:40].flatten(0, 1), 0.05, *events, width=0.2, mark_width=0.2)
    errors = [
        (tfl.GridFilter(model, **GRID)(data, dt=0.05).mean - x[40:]).square().mean()
        for model, data in (
            (true, y[40:]),
            (walk(tfl.MarkedObservation(intensity)), y[40:]),
            (true, y[40:, :, :2]),
        )
    ]
    assert errors[1] < 1.15 * errors[0] < 0.8 * errors[2]


@pytest.mark.parametrize(("size", "count"), [(1, 12), pytest.param(2, 40, marks=pytest.mark.slow)])
@torch.no_grad()
def test_particle_and_feedback_filters_follow_the_grid(size, count):
    model = cells(size, count, 4)
    y = model.simulate(25, 4, dt=0.05)[1]
    exact = tfl.GridFilter(
        model, [(-4, 4)] * size, 81 if size == 1 else 64, inner_steps=16, warn_at_edge=False
    )
    exact = exact(y, dt=0.05)
    for f in tfl.ParticleFilter(model, 2048), tfl.FeedbackParticleFilter(model, 256):
        out = f(y, dt=0.05)
        distance = ((out.mean - exact.mean).square() / exact.variance).mean().sqrt()
        ratio = (out.variance / exact.variance).mean()
        print(f"{type(f).__name__}: mean {distance:.3f}, variance {ratio:.3f}")
        assert distance < 0.2
        assert ratio == pytest.approx(1, abs=0.15)
        close((out.step_log_likelihood - exact.step_log_likelihood).mean(), 0.0, 0.05)


def test_a_network_and_its_marks_are_learned_without_labels():
    def model(network, centres):
        intensity = tfl.MixtureIntensity(log_rate=network, centres=f64(centres), width=0.5)
        return chain(tfl.MarkedObservation(intensity))

    y = model(f64([[2.5, 0], [0, 2.5]]), [0, 2]).simulate(50, 30, dt=DT)[1]
    network = nn.Linear(2, 2, bias=False).double()
    network.load_state_dict({"weight": f64([[1.5, 1], [1, 1.5]])})
    f = tfl.HMMFilter(model(network, [0.6, 1.3]))
    optimiser = torch.optim.LBFGS(f.parameters(), max_iter=15, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        (value := tfl.likelihood_loss(f(y, dt=DT))).backward()
        return value

    optimiser.step(loss)
    close(f.model.observation.intensity.centres[:, 0], [0, 2], 0.06)
    close(network.weight.diagonal(), [2.5, 2.5], 0.05)


@pytest.mark.parametrize("kind", ["grid", "particle"])
def test_steps_need_only_the_slots_that_they_use(kind):
    model = walk(mixture())
    f = tfl.GridFilter(model, **GRID) if kind == "grid" else tfl.ParticleFilter(model, 20)
    y, generator = model.simulate(6, dt=DT)[1], seeded()
    whole = f(y, dt=DT, generator=seeded())
    f.reset(generator=generator)
    for k, row in enumerate(y):
        close(f.step(row[~row.isnan()], dt=DT, generator=generator).mean, whole.mean[k])


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*runs eagerly")
def test_a_kernel_estimate_compiles():
    torch.compiler.reset()
    f = tfl.ParticleFilter(walk(tfl.MarkedObservation(estimate())), 16)
    y = f.model.simulate(5, 2, dt=1.0)[1]
    expected = f(y, dt=1.0, generator=seeded())
    out = f.compile(backend="eager")(y, dt=1.0, generator=seeded())
    close(*(gradients(o.log_likelihood.sum(), f) for o in (out, expected)), 1e-7)
    assert not f.compilation.failures


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("y has 4 channels; expected 2 counts and then 3", lambda o: at(o, 0, [[0, 0, 0, 0]])),
        (r"y\[0, 0, 1\] is 0.5; expected a count", lambda o: at(o, 0, [[0, 0.5]])),
        (r"electrode of y's event \[0, 0, 0\] is 2", lambda o: at(o, 0, [[1, 0, 2, 0, 0]])),
        ("is 0; expected at least the events listed", lambda o: at(o, 0, [[1, 0, 1, 0, 0]])),
        (r"steps\[0\] is 3; expected an index", lambda o: o.pack([3], [0], [[0, 0]], 3)),
        (r"electrodes\[0\] is 0.5", lambda o: o.pack([0], [0.5], [[0, 0]], 3)),
        (r"marks has shape \[1, 1\]", lambda o: o.pack([0], [0], [1.0], 3)),
        (
            "slots is 1; expected at least 2",
            lambda o: o.pack([0, 0], [0, 1], np.eye(2), 1, slots=1),
        ),
        ("intensity is a function", lambda o: tfl.MarkedObservation(lambda x: x)),
        ("width is 0", lambda o: estimate(width=0)),
        ("not localised", lambda o: tfl.FeedbackParticleFilter(walk(o), 8, point_process="eksp")),
    ],
)
def test_mistakes_are_named(message, call):
    with pytest.raises(ValueError, match=message):
        call(mixture())
