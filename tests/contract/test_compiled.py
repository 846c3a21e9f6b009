"""`compile()` changes no result and does not depend on T.

Generating C++ for every filter takes many minutes, so the quick run traces three families and
runs the graph as it is; `filters/test_fusion.py` and the slow run generate the code.
"""

import itertools
import math

import pytest
import torch

import torchfilter as tfl
from tests.contract.subjects import FIRST, SUBJECTS
from tests.helpers import close, gradients, seeded

pytestmark = pytest.mark.filterwarnings("error:.*runs eagerly")
QUICK = (tfl.KalmanFilter, tfl.ParticleFilter, tfl.FeedbackParticleFilter)


def cases():
    for subject, backend, training in itertools.product(
        SUBJECTS, ("eager", "inductor"), (False, True)
    ):
        quick = backend == "eager" and subject.filter in QUICK and FIRST[subject.filter] is subject
        quick &= not training or subject.filter is tfl.ParticleFilter
        name = f"{subject}-{backend}-{'training' if training else 'inference'}"
        yield pytest.param(
            subject, backend, training, id=name, marks=() if quick else pytest.mark.slow
        )


@pytest.mark.parametrize(("subject", "backend", "training"), list(cases()))
def test_compiled_equals_eager_for_any_length(subject, device, backend, training):
    plain, fused = subject.build(device), subject.build(device).compile(backend=backend)
    for steps in (4, 1, 7):
        y, call = subject.data(3, steps, device)
        y[0, 0, 0], y[1, -1] = math.nan, math.nan
        call.update(lengths=[steps, steps, steps - 1], keep="covariance")
        stance = "default" if steps == 4 else "fail_on_recompile"
        with torch.set_grad_enabled(training), torch.compiler.set_stance(stance):
            out, expected = (f(y, **call, generator=seeded()) for f in (fused, plain))
        for name in ("mean", "covariance", "step_log_likelihood", "failed"):
            close(getattr(out, name), getattr(expected, name), 1e-7)
        if training:
            found, wanted = (
                gradients(o.mean.sum() + o.log_likelihood.sum(), f)
                for o, f in ((out, fused), (expected, plain))
            )
            close(found, wanted, 1e-7)
    assert fused.compiled
    assert fused.runner.loops
