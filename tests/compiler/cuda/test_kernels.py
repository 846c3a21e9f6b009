"""Filters as one kernel, under Triton's interpreter, against their eager steps."""

import contextlib
import copy
import math

import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

import torchfilter as tfl
from tests.compiler.cuda.conftest import require_room
from tests.contract.subjects import FIRST, OPTIONS, SUBJECTS
from tests.helpers import close, gradients, seeded
from torchfilter.cli import workloads
from torchfilter.engine import paths
from torchfilter.ops import rows

pytestmark = pytest.mark.usefixtures("interpreter")
# These need an operator that the kernel lacks. `test_blocks.py` runs such filters as graphs.
REFUSED = {
    "GridFilter-nonlinear-sampled-deposit": "computes in torch.complex128",
    "SwitchingFilter-regimes-sampled": "no operator sort",
}


def agree(f, y, tolerance, trains=True, **call):
    fused = copy.copy(f).compile(backend="triton")
    with torch.set_grad_enabled(trains):
        with paths.recorded() as taken:
            out = fused(y, **call, generator=seeded())
        expected = f(y, **call, generator=seeded())
    assert all(path.name.startswith("GPU kernel") for path in taken)
    assert taken
    for a, b in zip(
        (*out[:5], *out.state.belief), (*expected[:5], *expected.state.belief), strict=True
    ):
        close(a, b, tolerance)
    for name in expected.kept:
        close(out.kept[name], expected.kept[name], tolerance)
    if trains:
        found, wanted = (gradients(loss(o), f) for o in (out, expected))
        assert wanted.norm() > 0
        close(found / wanted.norm(), wanted / wanted.norm(), tolerance)
    return out, fused


def loss(out):
    steps = out.step_log_likelihood.masked_fill(out.failed, 0)
    return (
        out.mean.sin().sum() + out.variance.sum() + steps.sum() + out.state.belief[0].cos().mean()
    )


@pytest.mark.parametrize(
    "subject",
    [
        pytest.param(s, id=str(s), marks=() if s is FIRST[tfl.HMMFilter] else pytest.mark.slow)
        for s in SUBJECTS + OPTIONS
    ],
)
def test_the_contract_s_subjects_with_missing_data_and_lengths(subject):
    y, call = subject.data(3, 4)
    y[0, 0, 0], y[1, 2], y[2, 2:] = math.nan, math.nan, 1e30
    cause = REFUSED.get(str(subject))
    with pytest.raises(ValueError, match=cause) if cause else contextlib.nullcontext():
        agree(subject.build(), y, 1e-7, **call, lengths=[4, 4, 2], keep="covariance")


@pytest.mark.slow
def test_latent_training_in_float32():
    f = workloads.latent(size=3, units=5, particles=7)
    y = f.model.simulate(2, 2)[1].detach()
    y[0, 1, 2] = math.nan
    agree(f, y, 1e-4)


def test_a_bootstrap_filter_and_its_backward_pass_compile_for_a_chip():
    f = (workload := workloads.WORKLOADS["training"]).build()
    require_room(agree(f, workload.data(f, 2, 3), 2e-4)[1], [90])


@pytest.mark.slow
@pytest.mark.parametrize("name", workloads.WORKLOADS)
def test_the_benchmark_s_workloads(name):
    f = (workload := workloads.WORKLOADS[name]).build()
    trains = any(p.requires_grad for p in f.parameters())
    require_room(agree(f, workload.data(f, 2, 4), 2e-4, trains, dt=workload.dt)[1])


class Mixing(nn.Module):
    """Elementwise functions, indexing and stacking, and a small network."""

    def __init__(self, size, hidden, activation):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(size, hidden), activation(), nn.Linear(hidden, size))

    def forward(self, x):
        size = x.shape[-1]
        turned = torch.stack([x[..., k - 1].sin() * x[..., k].tanh() for k in range(size)], -1)
        return 0.3 * turned - 0.5 * x + self.net(x)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["bootstrap", "increments", "counts", "finite"])
@settings(max_examples=4, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, 10**6))
def test_random_models(kind, seed):
    torch.manual_seed(seed)
    size, channels, count, hidden = (
        int(torch.randint(*r, ())) for r in ((1, 7), (1, 21), (8, 40), (2, 20))
    )
    counts = tfl.PoissonObservation(log_rate=nn.Linear(size, channels))
    if kind == "finite":
        signal = tfl.MarkovChain(tfl.Probabilities(torch.randn(count, count).softmax(-1)))
        seen = tfl.PoissonObservation(tfl.Positive(3 * torch.rand(channels, count) + 0.1))
        model = tfl.StateSpaceModel(tfl.Categorical(torch.rand(count).softmax(0)), signal, seen)
        f, dt = tfl.HMMFilter(model), None
    else:
        drift = Mixing(size, hidden, (nn.Tanh, nn.SiLU, nn.ReLU, nn.GELU)[seed % 4])
        signal = tfl.JumpDiffusion(drift, tfl.Covariance(torch.rand(size) + 0.1))
        increments = tfl.DiffusionObservation(nn.Linear(size, channels), tfl.Covariance(0.05))
        seen = counts if kind == "counts" else increments
        model, dt = tfl.StateSpaceModel(tfl.Gaussian(torch.zeros(size), 1.0), signal, seen), 0.2
        f = (tfl.ParticleFilter if kind == "bootstrap" else tfl.FeedbackParticleFilter)(
            model, count
        )
    y = f.double().model.simulate(4, 2, dt=dt)[1].detach()
    y = y.masked_fill(torch.rand(y.shape) < 0.2, math.nan)
    agree(f, y, 1e-8, dt=dt, lengths=[4, 3])
    require_room(agree(f.float(), y.float(), 5e-3, dt=dt, lengths=[4, 3])[1], [80])


def chain(**options):
    parts = tfl.MarkovChain(tfl.Probabilities(torch.rand(3, 3).softmax(-1))), tfl.LogLikelihood()
    return tfl.HMMFilter(tfl.StateSpaceModel(tfl.Categorical([0.2, 0.3, 0.5]), *parts), **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:HMMFilter failed", "ignore:.*compiled again")
def test_an_impossible_row_checkpoints_smoothing_and_online_steps():
    f, y = chain(checkpoint=True).double(), torch.randn(2, 5, 3, dtype=torch.float64)
    fused = copy.deepcopy(f).compile(backend="triton")
    with torch.no_grad():
        close(fused.smooth(y).mean, f.smooth(y).mean)
        fused.reset(2)
        close([fused.step(y[:, k]).mean.tolist() for k in range(5)], f(y).mean.transpose(0, 1))
    y[1, 2] = -math.inf
    assert agree(f, y, 1e-9)[0].failed.nonzero().tolist() == [[1, 2]]


@pytest.mark.parametrize(
    "name", ["chain", *(pytest.param(k, marks=pytest.mark.slow) for k in ("training", "latent"))]
)
def test_nothing_grows_with_the_steps_or_is_compiled_again(name, monkeypatch):
    from torchfilter.compiler.cuda import toolchain

    class Count(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            calls.append(func)
            return func(*args, **(kwargs or {}))

        @classmethod
        def ignore_compile_internals(cls):
            return True

    def launch(*arguments, own=toolchain.launch):
        calls.append("kernel")
        with _disable_current_modes():
            own(*arguments)

    monkeypatch.setattr(toolchain, "launch", launch)
    monkeypatch.setattr(rows, "HOST_DEVICES", ())
    small = workloads.Workload(chain, 2, 2, draw=lambda *shape: torch.randn(*shape, 3))
    workload, seen, calls = workloads.WORKLOADS.get(name, small), [], []
    f = workload.build().compile(backend="triton")
    f(workload.data(f, 2, 2))
    for steps in (3, 20):
        y, calls = workload.data(f, 2, steps), []
        with Count(), torch.compiler.set_stance("fail_on_recompile"):
            gradients(f(y).log_likelihood.sum(), f)
        seen.append(calls)
    assert seen[0] == seen[1]
    assert seen[0].count("kernel") == 2


def walk(move, particles=4):
    parts = tfl.NonlinearGaussian(move, 1.0), tfl.LogLikelihood(lambda x, y: -(x - y).square())
    model = tfl.StateSpaceModel(tfl.Gaussian([0.0], 1.0), *parts)
    return tfl.ParticleFilter(model, particles, ess_threshold=0).compile(backend="triton")


@pytest.mark.parametrize(
    ("move", "particles", "cause"),
    [
        (torch.special.bessel_j0, 4, "no operator special_bessel_j0"),
        pytest.param(
            torch.sin, 20_000, r"shape \[20000\], which is too large", marks=pytest.mark.slow
        ),
        (lambda x: x - x.mean(), 4, "rows of the batch may interact"),
    ],
)
def test_insisting_on_a_kernel_that_cannot_be_is_an_error(move, particles, cause):
    with pytest.raises(ValueError, match=f"backend is 'triton', but ParticleFilter .*{cause}"):
        walk(move, particles)(torch.ones(2, 2, 1))


def test_the_cpu_needs_the_interpreter(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET")
    with pytest.raises(ValueError, match=r"on cpu; .* TRITON_INTERPRET=1"):
        walk(torch.sin)(torch.ones(2, 2, 1))
