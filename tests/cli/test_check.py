import json

import pytest
import torch

from tests.cli.conftest import refused
from tests.compiler.cuda.conftest import graphs  # noqa: F401
from torchfilter.cli.main import main
from torchfilter.cli.probes import Probe
from torchfilter.cli.workloads import WORKLOADS
from torchfilter.compiler.compilation import Compilation
from torchfilter.compiler.cuda import blocks, rules
from torchfilter.filters.finite import chain_passes

CPU = torch.device("cpu")
QUICK = ["check", "hmm", "--steps", "4", "--quick", "--device", "cpu"]


def test_the_report_names_the_machine_and_each_path(capsys):
    assert main(QUICK) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["torch", torch.__version__] in lines
    found = [line[1:3] for line in lines if line[:1] == ["hmm"]]
    assert found == [["eager", "reference"], ["sweep", "agrees"]]


@pytest.mark.parametrize("verdict", ["DIFFERS", "FAILS"])
def test_an_unsound_path_is_reported_and_is_an_error(verdict, capsys, monkeypatch):
    def spoilt(start, transition, scaled, own=chain_passes.forward):
        return own(start, transition.T if verdict == "DIFFERS" else transition[1:], scaled)

    monkeypatch.setattr(chain_passes, "forward", spoilt)
    assert main([*QUICK, "--json"]) == 2
    out, error = capsys.readouterr()
    assert [row["verdict"] for row in json.loads(out)["rows"]] == ["reference", verdict]
    assert "not sound here: sweep on hmm" in error


def test_mistakes_are_named(capsys):
    assert "did you mean 'latent'" in refused(capsys, "check", "latnet")
    assert "--steps is 0" in refused(capsys, "check", "--steps", "0")


@pytest.mark.slow
@pytest.mark.usefixtures("interpreter")
def test_every_path_of_the_cpu_agrees(capsys):
    assert main(["check", "training", "--steps", "9", "--json", "--device", "cpu"]) == 0
    _, *rows = json.loads(capsys.readouterr().out)["rows"]
    assert [row["path"] for row in rows] == ["compiled step", "generated loop", "GPU kernel"]
    assert all(row["verdict"] == "agrees" and row["gradient"] < 1e-3 for row in rows)
    assert rows[-1]["seconds"] is None  # The interpreter's time would say nothing of a GPU.


@pytest.mark.slow
@pytest.mark.usefixtures("graphs")
def test_the_paths_of_a_gpu_with_a_stand_in(monkeypatch):
    pytest.importorskip("triton")
    from torchfilter.compiler.cuda import lowering  # noqa: F401

    monkeypatch.setattr(blocks, "_LENGTHS", (2, 1))
    monkeypatch.setattr(Compilation, "_inductor", None)
    monkeypatch.delitem(rules.RULES, "exp")
    probe = Probe(WORKLOADS["training"], 0, 5)
    assert probe.examine("CUDA graphs", CPU).verdict == "agrees"
    refusal = "the kernel has no operator exp"
    assert probe.examine("GPU kernel", CPU)[::5] == ("not taken", refusal)
    assert probe.choice(CPU) == f"CUDA graphs (no kernel: {refusal})"


@pytest.mark.slow
@pytest.mark.usefixtures("interpreter")
def test_a_wrong_gradient_alone_is_found(monkeypatch):
    from torchfilter.compiler.cuda import memory

    def add(pointer, x, offsets=None, own=memory.add):
        own(pointer, x * 1.1 if offsets is None else x, offsets)

    monkeypatch.setattr(memory, "add", add)
    finding = Probe(WORKLOADS["training"], 0, 3).examine("GPU kernel", CPU)
    assert finding.verdict == "DIFFERS"
    assert finding.means < 1e-4
