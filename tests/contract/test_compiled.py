"""`compile()` changes no result, does not depend on T, and has no graph break.

Generating C++ for every filter takes many minutes, so the quick run traces three families and
runs the graphs as they are; `compiler/test_generated_code.py` and the slow run generate the code.
"""

import itertools
import math

import pytest
import torch

import torchfilter as tfl
from tests.contract.subjects import FIRST, OPTIONS, SUBJECTS
from tests.helpers import close, gradients, seeded
from torchfilter.ops import rows

pytestmark = pytest.mark.filterwarnings("error:.*runs eagerly")
# "accelerator" is the path of a GPU, forced on the CPU. Like all, it asks for one whole graph.
BACKENDS = {"eager": "eager", "accelerator": "aot_eager", "inductor": "inductor"}
QUICK = {
    (tfl.KalmanFilter, "eager", "smoothing"),
    (tfl.ParticleFilter, "eager", "training"),
    (tfl.ParticleFilter, "accelerator", "training"),
    (tfl.FeedbackParticleFilter, "eager", "inference"),
}


def cases():
    uses = "inference", "training", "smoothing"
    for subject, path, use in itertools.product(SUBJECTS + OPTIONS, BACKENDS, uses):
        quick = (subject.filter, path, use) in QUICK and FIRST[subject.filter] is subject
        marks = () if quick else pytest.mark.slow
        yield pytest.param(subject, path, use, id=f"{subject}-{path}-{use}", marks=marks)


@pytest.mark.parametrize(("subject", "path", "use"), list(cases()))
def test_compiled_equals_eager_for_any_length(subject, device, path, use, monkeypatch):
    torch.compiler.reset()
    plain, fused = subject.build(device), subject.build(device).compile(backend=BACKENDS[path])
    data = [subject.data(3, steps, device) for steps in (4, 1, 7)]
    if path == "accelerator":
        monkeypatch.setattr(rows, "HOST_DEVICES", ())
    for y, call in data:
        y[0, 0, 0], y[1, -1], steps = math.nan, math.nan, y.shape[1]
        call.update(lengths=[steps, steps, steps - 1], keep="covariance")
        stance = "default" if steps == 4 else "fail_on_recompile"
        with torch.set_grad_enabled(use == "training"), torch.compiler.set_stance(stance):
            out, expected = (
                (f.smooth if use == "smoothing" else f)(y, **call, generator=seeded())
                for f in (fused, plain)
            )
        for name in ("mean", "covariance", "step_log_likelihood", "failed"):
            close(getattr(out, name), getattr(expected, name), 1e-7)
        if use == "training":
            found, wanted = (
                gradients(o.mean.sum() + o.log_likelihood.sum(), f)
                for o, f in ((out, fused), (expected, plain))
            )
            close(found, wanted, 1e-7)
    assert fused.compiled
    assert not fused.compilation.failures


@pytest.mark.slow
@pytest.mark.parametrize("subject", [s for s in SUBJECTS + OPTIONS if s.filter.stochastic], ids=str)
@torch.no_grad()
def test_a_single_row_takes_branches_of_its_own_to_the_same_result(subject):
    torch.compiler.reset()
    (y, call), f = subject.data(1, 6), subject.build()
    expected = f.smooth(y, **call, generator=seeded())
    out = f.compile(backend="eager").smooth(y, **call, generator=seeded())
    close(out.mean, expected.mean, 1e-7)
    assert f.compiled
