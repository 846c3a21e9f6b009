"""CUDA graphs and the first use of a device, with the CPU standing in for one."""

import copy
import math
import warnings

import pytest
import torch
from torch import nn

import torchfilter as tfl
from tests.contract.subjects import FIRST
from tests.helpers import close, gradients, seeded
from torchfilter.compiler.cuda import blocks, device, folding, rules
from torchfilter.engine import paths


class Bessel(nn.Module):
    """The kernel has no such operator."""

    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.tensor(0.7))

    def forward(self, x):
        return self.scale * x + torch.special.bessel_j0(x.detach())


def walk(move):
    parts = tfl.NonlinearGaussian(move, 1.0), tfl.LogLikelihood(lambda x, y: -(x - y).square())
    return tfl.ParticleFilter(tfl.StateSpaceModel(tfl.Gaussian([0.0], 1.0), *parts), 5).double()


def chain():
    parts = tfl.MarkovChain(tfl.Probabilities(torch.rand(3, 3).softmax(-1))), tfl.LogLikelihood()
    return tfl.HMMFilter(tfl.StateSpaceModel(tfl.Categorical([0.2, 0.3, 0.5]), *parts)).double()


def compiled(f, monkeypatch):
    """With the default choice of paths, but without the C++ that a real device would not need."""
    fused = copy.copy(f).compile()
    monkeypatch.setattr(type(fused.compilation), "_inductor", None)
    return fused


def same(fused, f, y, **call):
    """Gives the path, once values and gradients are the eager ones."""
    with paths.recorded() as taken:
        found = fused(y, **call, generator=seeded())
    expected = f(y, **call, generator=seeded())
    close(found.mean, expected.mean)
    close(found.log_likelihood, expected.log_likelihood)
    losses = [out.mean.sin().sum() + out.log_likelihood.sum() for out in (found, expected)]
    close(*[gradients(loss, f) for loss in losses])
    return taken[0]


@pytest.mark.slow
def test_an_unknown_operator_runs_as_graphs_that_are_recorded_once(graphs, monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.setattr(blocks, "_LENGTHS", (4, 1))
    fused = compiled(f := walk(Bessel()), monkeypatch)
    y = torch.randn(2, 9, 1, dtype=torch.float64)
    y[0, 3] = math.nan
    with pytest.warns(RuntimeWarning, match="runs as CUDA graphs.* no operator special_bessel_j0"):
        path = same(fused, f, y[:, :2])
    assert path.name == "CUDA graphs"
    assert "special_bessel_j0" in path.obstacles["GPU kernel"]
    before = [graph.replays for graph in graphs]
    with torch.no_grad():
        f.model.signal.f.scale.mul_(0.5)  # As an optimiser does.
    same(fused, f, y)
    # Nine steps are two long blocks and a short one, each way.
    assert [graph.replays - n for graph, n in zip(graphs, before, strict=True)] == [2, 1, 2, 1]


def test_without_triton_the_graphs_hold_torch_s_own_operators(graphs, monkeypatch):
    monkeypatch.setattr(blocks, "_LENGTHS", (1,))
    monkeypatch.setattr(device, "has_triton", lambda: False)
    f, y = chain(), torch.randn(1, 2, 3, dtype=torch.float64)
    with pytest.warns(RuntimeWarning, match="runs as CUDA graphs.*Triton is not installed"):
        same(copy.copy(f).compile(), f, y)


def test_two_calls_may_await_their_backward_passes(graphs, monkeypatch):
    monkeypatch.setattr(blocks, "_LENGTHS", (2, 1))
    f, y = chain(), torch.randn(2, 2, 3, 3, dtype=torch.float64)
    fused = copy.copy(f).compile(backend="eager")
    losses = [g(y[0]).mean.sin().sum() + g(y[1]).log_likelihood.sum() for g in (fused, f)]
    close(*[gradients(loss, f) for loss in losses])
    assert all(graph.replays for graph in graphs)
    assert len(graphs) == 4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*compiled again")
@pytest.mark.parametrize("subject", FIRST.values(), ids=str)
def test_each_filter_runs_as_graphs(subject, graphs, monkeypatch):
    monkeypatch.setattr(blocks, "_LENGTHS", (2, 1))
    f, (y, call) = subject.build(), subject.data(3, 5)
    f.sweeps, y[0, 1, 0] = False, math.nan
    fused = copy.copy(f).compile(backend="eager")
    assert same(fused, f, y, **call, lengths=[5, 5, 2]).name == "CUDA graphs"


@pytest.mark.slow
def test_a_block_s_step_is_fused_by_inductor(graphs, monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.setattr(device, "record", lambda jobs, _: jobs)
    f, y = walk(Bessel()), torch.randn(2, 11, 1, dtype=torch.float64)
    with pytest.warns(RuntimeWarning, match="runs as CUDA graphs"):
        same(copy.copy(f).compile(), f, y)


class TestFirstUse:
    @pytest.fixture(autouse=True)
    def _small(self, graphs, monkeypatch):
        pytest.importorskip("triton")
        monkeypatch.setattr(blocks, "_LENGTHS", (1,))
        self.f, self.y = chain(), torch.randn(1, 2, 3, dtype=torch.float64)
        self.fused, self.timed = compiled(self.f, monkeypatch), []

    def clock(self, monkeypatch, **seconds):
        def read(trial, run):
            self.timed.append(kind := type(run.program.forward).__name__)
            return seconds[kind]

        monkeypatch.setattr(folding, "_seconds", read)

    def refused(self, cause):
        with pytest.warns(RuntimeWarning, match=f"not as one GPU kernel: .*{cause}"):
            path = same(self.fused, self.f, self.y)
        assert path.name == "CUDA graphs"
        assert cause in self.fused.explain(self.y).obstacles["GPU kernel"]

    def test_a_sound_and_faster_kernel_is_kept_and_tried_once(self, monkeypatch):
        self.clock(monkeypatch, Kernel=1, Blocks=2)
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            assert [same(self.fused, self.f, self.y).name for _ in range(2)] == ["GPU kernel"] * 2
        assert self.timed == ["Kernel", "Blocks"]

    @pytest.mark.slow
    def test_a_slower_one_is_not(self, monkeypatch):
        self.clock(monkeypatch, Kernel=3, Blocks=2)
        self.refused("1.50 times as long as CUDA graphs")

    def test_nor_is_one_with_wrong_values(self, monkeypatch):
        from torchfilter.compiler.cuda import lowering  # noqa: F401

        exp = rules.RULES["exp"]
        monkeypatch.setitem(rules.RULES, "exp", lambda like, x: exp(like, x) * 1.05)
        self.refused("differed from eager steps")

    @pytest.mark.slow
    def test_nor_one_with_wrong_gradients(self, monkeypatch):
        from torchfilter.compiler.cuda import memory

        monkeypatch.setattr(memory, "add", memory.write)  # Only the last step's term is left.
        self.refused("a gradient differed")

    @pytest.mark.slow
    def test_nor_one_that_would_take_minutes_unless_it_is_insisted_on(self, monkeypatch):
        from torchfilter.compiler.cuda import kernels

        monkeypatch.setattr(kernels, "_LINES", 50)
        self.refused("lines would take many minutes to compile")
        assert (
            same(copy.copy(self.f).compile(backend="triton"), self.f, self.y).name == "GPU kernel"
        )

    @pytest.mark.slow
    def test_nor_one_that_fails_to_build(self, monkeypatch):
        from triton.runtime.errors import OutOfResources

        from torchfilter.compiler.cuda import toolchain

        def launch(*_):
            raise OutOfResources(200_000, 101_376, "shared memory")

        monkeypatch.setattr(toolchain, "launch", launch)
        self.refused("out of resource: shared memory")
