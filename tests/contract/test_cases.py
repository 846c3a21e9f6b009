"""Inputs that break filtering libraries: all filters, float32 and float64, eager and compiled.

The calls of one filter share their shapes, so that it compiles once.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import pytest
import torch

import torchfilter as tfl
from tests import oracles
from tests.contract.subjects import FIRST, Subject
from tests.helpers import close, f64, gradients, seeded, within_error

pytestmark = pytest.mark.filterwarnings("error:.*runs eagerly")


class Manner(NamedTuple):
    dtype: torch.dtype
    compiled: bool
    kernel: bool = False

    def __call__(self, f):
        if self.kernel:
            if type(f) not in (tfl.HMMFilter, tfl.ParticleFilter, tfl.FeedbackParticleFilter):
                pytest.skip("the GPU kernel is not promised for this filter")
            return f.to(self.dtype).compile(backend="triton")
        # Generating C++ takes minutes a filter, and `test_compiled.py` does that for float64.
        backend = "inductor" if self.dtype == torch.float32 else "eager"
        return f.to(self.dtype).compile(backend=backend) if self.compiled else f.to(self.dtype)

    @property
    def rounding(self):
        return 1e-7 if self.dtype == torch.float64 else 2e-3


@pytest.fixture(
    scope="module",
    params=[
        pytest.param(Manner(torch.float32, False), id="float32"),
        pytest.param(Manner(torch.float64, False), id="float64", marks=pytest.mark.slow),
        pytest.param(Manner(torch.float32, True), id="float32-compiled", marks=pytest.mark.slow),
        pytest.param(Manner(torch.float64, True), id="float64-compiled", marks=pytest.mark.slow),
        pytest.param(Manner(torch.float32, True, True), id="kernel", marks=pytest.mark.slow),
    ],
)
def manner(request):
    return request.param


@pytest.fixture(autouse=True)
def _forget_graphs(manner, request):
    if manner.kernel:
        request.getfixturevalue("interpreter")
    if manner.compiled:
        torch.compiler.reset()


class Bench:
    """A subject on three rows of five steps."""

    def __init__(self, subject, manner):
        self.subject, self.manner, self.f = subject, manner, manner(subject.build())
        y, call = subject.data(3, 5)
        self.y, self.u = y.to(manner.dtype), call["inputs"].to(manner.dtype)
        self.dt = subject.dt and torch.full((3, 5), 0.1, dtype=torch.float64)
        self.close = functools.partial(close, tolerance=manner.rounding)

    def run(self, y, steps=slice(None), f=None, **call):
        dt, y = call.pop("dt", self.dt), y[:, steps]
        call = {
            "inputs": self.u[:, steps],
            "lengths": [y.shape[1]] * 3,
            "generator": [seeded(b) for b in range(3)],
            **call,
        }
        return (f or self.f)(y, dt=dt if dt is None else dt[:, steps], keep="predicted", **call)

    def alone(self, row, steps=5):
        """One row's eager run."""
        plain = self.subject.build(model=self.f.model)
        dt = self.subject.dt and self.dt[row, :steps]
        return plain(self.y[row, :steps], dt=dt, inputs=self.u[row, :steps], generator=seeded(row))

    def slope(self, out, rows=slice(None)):
        return gradients(out.log_likelihood[rows].sum() + 0 * out.mean.sum(), self.f)

    def slope_alone(self, outs):
        return gradients(sum(out.log_likelihood for out in outs), self.f)

    def a_missing_channel_is_marginalised(self):
        y = self.y.clone()
        y[..., 1] = math.nan
        out = self.run(y)
        assert self.slope(out).isfinite().all()
        if not self.subject.draws_per_channel:
            one = self.subject.build(model=self.subject.model(channels=1)).to(self.manner.dtype)
            for found, expected in zip(out[:3], self.run(y[..., :1], f=one), strict=False):
                self.close(found, expected)

    def missing_steps_only_predict(self):
        y = self.y.clone()
        y[0, :2] = y[1] = math.nan
        out, blind = self.run(y), y.isnan().all(-1)
        self.close(out.mean[blind], out.predicted_mean[blind])
        assert ((out.step_log_likelihood == 0) == blind).all()
        assert self.slope(out).isfinite().all()

    def padding_has_no_effect(self):
        y, lengths = self.y.clone(), [5, 2, 1]
        y[1, 2:], y[2, 1:] = math.nan, 1e30
        out, each = self.run(y, lengths=lengths), list(map(self.alone, range(3), lengths))
        for row, alone in enumerate(each):
            self.close(out.mean[row, : lengths[row]], alone.mean)
            self.close(out.log_likelihood[row], alone.log_likelihood)
            for mine, theirs in zip(out.state.belief, alone.state.belief, strict=True):
                self.close(mine[row], theirs[0])
        self.close(self.slope(out), self.slope_alone(each))

    def chunks_and_single_steps_equal_the_whole(self):
        whole, sources, state = self.run(self.y), [seeded(b) for b in range(3)], None
        for steps in (slice(0, 0), slice(0, 3), slice(3, 4), slice(4, 5)):
            out = self.run(self.y, steps, state=state, generator=sources)
            self.close(out.mean, whole.mean[:, steps])
            state = out.state

    def an_impulse_moves_its_step_and_none_before(self):
        plain, u = self.run(self.y), self.u.clone()
        u[:, 3] += 2
        gaps = (self.run(self.y, inputs=u).mean - plain.mean).abs().amax((0, 2))
        assert gaps[:3].max() == 0
        assert gaps[3] > 1e-3

    def the_clock_advances_and_dt_may_be_zero(self):
        if self.dt is not None:
            start = self.f.initial_state(3, time=40_000.0)
            dt = f64([[0.001] * 5, [0, 0.001, 0.5, 0, 0.1], [0.0] * 5])
            out = self.run(self.y * (dt > 0)[..., None], dt=dt, state=start)
            close(out.state.time - 40_000, [0.005, 0.601, 0], 1e-9)
            self.close(out.mean[2, -1], self.f.view(start.belief).summarise(None)[0][2])
            assert not out.failed.any()
            assert self.slope(out).isfinite().all()

    def an_impossible_row_harms_no_other(self):
        y, dt = self.y.clone(), self.dt if self.dt is None else self.dt.clone()
        if self.subject.observation == "counts":  # An event in no time at all.
            y[0, 2], dt[0, 2] = 1, 0
        else:
            y[0, 2] = torch.finfo(y.dtype).max
        out, alone = self.run(y, dt=dt), self.alone(1)
        assert out.failed[0, 2] or out.step_log_likelihood[0, 2] < -1e30
        assert not out.failed[1:].any()
        self.close(out.mean[1], alone.mean)
        self.close(self.slope(out, 1), self.slope_alone([alone]))

    def autocast_changes_nothing(self):
        expected = self.run(self.y)
        with torch.autocast("cpu", dtype=torch.bfloat16):
            out = self.run(self.y)
        assert {x.dtype for x in out[:4]} == {self.manner.dtype}
        close(out.log_likelihood, expected.log_likelihood, 0)

    def bad_values_are_named(self):
        with pytest.raises(ValueError, match=r"y\[0, 0, 0\] is inf; expected"):
            self.run(torch.full_like(self.y, math.inf))
        with pytest.raises(ValueError, match="y has 4 channels; expected 2"):
            self.run(self.y.repeat(1, 1, 2))
        if self.dt is not None:
            with pytest.raises(ValueError, match=r"dt\[0, 0\] is -0.1; expected"):
                self.run(self.y, dt=-self.dt)


SHARED = [case for name, case in vars(Bench).items() if name.count("_") > 1 and name[0] != "_"]


@pytest.mark.parametrize("kind", FIRST, ids=lambda kind: kind.__name__)
def test_what_touches_every_filter(kind, manner):
    bench = Bench(FIRST[kind], manner)
    assert len(SHARED) == 9
    for case in SHARED:
        case(bench)
    assert bench.f.compiled == manner.compiled


COUNTING = [
    Subject(
        kind,
        "rates" if "HMM" in str(kind) or "Wonham" in str(kind) else "diffusion",
        "counts",
        options,
    )
    for kind, options in {
        tfl.HMMFilter: {},
        tfl.WonhamFilter: {},
        tfl.GridFilter: FIRST[tfl.GridFilter].options,
        tfl.ExtendedKalmanFilter: {},
        tfl.AssumedDensityFilter: {"order": 8},
        tfl.ParticleFilter: {"num_particles": 24},
        tfl.FeedbackParticleFilter: {"num_particles": 24},
    }.items()
]


@pytest.mark.parametrize("subject", COUNTING, ids=str)
def test_a_rate_of_zero_and_every_event_of_a_crowded_bin(subject, manner):
    model = subject.model()
    model.observation.rate = lambda x: x[..., :1].exp() * x.new_tensor([5, 0])
    f, y = manner(subject.build(model=model)), torch.tensor([[[k, 0]] for k in (1, 25, 26)])
    out = f(y, dt=0.1, inputs=torch.zeros(3, 1, 1), generator=[seeded() for _ in y])
    assert out.mean[2, 0, 0] > out.mean[0, 0, 0]
    assert 1e-3 < (out.log_likelihood[2] - out.log_likelihood[1]).abs() < math.inf
    assert gradients(out.mean.sum() + out.log_likelihood.sum(), f).isfinite().all()


# The arguments of each filter that takes samples of a continuous state, and its error.
SAMPLING = {
    tfl.KalmanFilter: ((), 0),
    tfl.ExtendedKalmanFilter: ((), 0),
    tfl.AssumedDensityFilter: ((), 0),
    tfl.GridFilter: (([(-12, 12)], 241), 1e-3),
    tfl.ParticleFilter: ((8000,), 0.1),
    tfl.EnsembleKalmanFilter: ((8000,), 0.1),
    tfl.ParticleFlowFilter: ((8000,), 0.1),
}
GAUSSIAN = list(SAMPLING)[:3]


@pytest.mark.parametrize("kind", SAMPLING)
@torch.no_grad()
def test_a_different_matrix_each_step_and_one_step_by_hand(kind, manner):
    arguments, error = SAMPLING[kind]
    parts = tfl.LinearGaussian(lambda u: u, 1.0), tfl.GaussianObservation(1.0, 1.0)
    f = manner(kind(tfl.StateSpaceModel(tfl.Gaussian([0.0], 1.0), *parts), *arguments))
    out = f([[2.0]], inputs=[[1.0]])
    close([out.mean.item(), out.variance.item()], [4 / 3, 2 / 3], error + manner.rounding)
    matrices, y, eye = np.array([[0.5], [2], [-1]]), np.array([[1.0], [2.5], [-2]]), np.eye(1)
    for smooth in (False, True):
        out = (f.smooth if smooth else f)(y, inputs=matrices)
        mean, cov, total = oracles.joint_gaussian(
            [0], eye, matrices[..., None], [eye] * 3, eye, eye, y, smooth=smooth
        )
        for found, expected in zip(out, (mean, cov[:, 0], total), strict=False):
            close(found, expected, error + manner.rounding)


@pytest.mark.parametrize("kind", SAMPLING)
@torch.no_grad()
def test_a_heading_crosses_the_seam(kind, manner):
    parts = tfl.LinearGaussian(1.0, 0.01), tfl.GaussianObservation(1.0, 0.01)
    model = tfl.StateSpaceModel(tfl.Gaussian([3.1], 0.01), *parts, angles=[0])
    arguments = ([(-math.pi, math.pi)], 128) if kind is tfl.GridFilter else SAMPLING[kind][0]
    out = manner(kind(model, *arguments))([[3.13], [-3.13], [-3.13]])
    assert (out.mean.abs() > 3.1).all()
    assert (out.variance < 0.01).all()


@pytest.mark.parametrize("kind", SAMPLING)
def test_noise_of_low_rank_a_known_start_and_a_constant_channel(kind, manner):
    signal = tfl.LinearGaussian(torch.nn.Parameter(0.9 * torch.eye(2)), torch.ones(2, 2))
    observation = tfl.GaussianObservation(torch.eye(2), tfl.Covariance(torch.ones(2)))
    model = tfl.StateSpaceModel(tfl.Gaussian([0.0, 0.0], 0.0), signal, observation)
    arguments = ([(-6, 6)] * 2, 9) if kind is tfl.GridFilter else [24] * len(SAMPLING[kind][0])
    f = manner(kind(model, *arguments))
    out = f([[0.3, 0], [-1, 0], [0.5, 0]])
    assert not out.failed.any()
    assert gradients(out.mean.sum() + out.log_likelihood, f).isfinite().all()


@pytest.mark.parametrize("kind", GAUSSIAN)
@torch.no_grad()
def test_a_vague_prior_and_a_precise_sensor_far_from_the_origin(kind, manner):
    parts = tfl.LinearGaussian([[1.0, 1], [0, 1]], 1e-8), tfl.GaussianObservation([[1.0, 0]], 1e-4)
    f = manner(kind(tfl.StateSpaceModel(tfl.Gaussian([100.0, 0], 1e6), *parts)))
    out = f(100 + torch.arange(40.0)[:, None] / 4, keep="belief", lengths=[40])
    assert (torch.linalg.eigvalsh(out.belief.covariance) > 0).all()
    close(out.mean[-1], [109.75, 0.25], 1e-5)


@pytest.mark.parametrize("kind", GAUSSIAN)
@torch.no_grad()
def test_a_linear_sde_is_exact_at_any_dt(kind, manner):
    parts = tfl.LinearSDE(-0.7, 2.0), tfl.GaussianObservation(1.0, 1.0)
    f, eye = manner(kind(tfl.StateSpaceModel(tfl.Gaussian([1.0], 1.0), *parts))), np.eye(1)
    dt, y = np.array([[0, 0.001, 0.499, 9.5], [3, 0, 0.2, 0.2]]), np.array([[1.0], [2], [0], [-1]])
    out = f(np.stack([y, y]), dt=dt)
    for row, lengths in enumerate(dt):
        moves = zip(*[oracles.discretise(-0.7 * eye, 2 * eye, x) for x in lengths], strict=True)
        mean, _, total = oracles.joint_gaussian([1], eye, *moves, eye, eye, y)
        close(out.mean[row], mean, manner.rounding)
        close(out.log_likelihood[row], total, manner.rounding)


@pytest.mark.parametrize("build", [tfl.HMMFilter, lambda model: tfl.ParticleFilter(model, 16)])
def test_evidence_for_an_impossible_state_is_ignored(build, manner):
    parts = tfl.MarkovChain(torch.eye(2)), tfl.LogLikelihood()
    y = torch.tensor([[-200.0, 0]], requires_grad=True)
    out = manner(build(tfl.StateSpaceModel(tfl.Categorical([1.0, 0]), *parts)))(y)
    close(out.mean, [[1, 0]], manner.rounding)
    close(out.log_likelihood, -200, 1e-6)
    close(torch.autograd.grad(out.log_likelihood, y)[0], [[1, 0]], manner.rounding)


@pytest.mark.parametrize("threshold", [0, 0.5, 1])
@torch.no_grad()
def test_the_likelihood_estimate_is_unbiased(threshold, manner):
    if manner.kernel:
        pytest.skip("so many rows would take the interpreter ten minutes")
    parts = tfl.LinearGaussian(0.8, 1.0), tfl.GaussianObservation(1.0, 1.0)
    model = tfl.StateSpaceModel(tfl.Gaussian([0.0], 1.0), *parts)
    y, eye = np.array([[1.0], [2], [0], [-1]]), np.eye(1)
    out = manner(tfl.ParticleFilter(model, 8, ess_threshold=threshold))(np.tile(y, (8000, 1, 1)))
    total = oracles.joint_gaussian([0], eye, [0.8 * eye] * 4, [eye] * 4, eye, eye, y)[2]
    within_error((out.log_likelihood - total).exp(), 1.0)
