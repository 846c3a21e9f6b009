"""What can be shown about an accelerator without one, and dtypes."""

import contextlib
import math

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import torchfilter as tfl
from tests.contract.subjects import OPTIONS, SUBJECTS, marked
from tests.helpers import close, gradients, seeded
from torchfilter.ops import rows

# A CUDA build of torch can fake CUDA tensors without a GPU, but only for the forward pass.
FAKE_DEVICES = ["meta", *(["cuda"] if torch.backends.cuda.is_built() else [])]


# Fake tensors are slow, at seconds a step.
QUICK = (tfl.HMMFilter, tfl.KalmanFilter, tfl.ParticleFilter, tfl.FeedbackParticleFilter)


@contextlib.contextmanager
def unless_it_differentiates(fake):
    """Some forward passes take derivatives, and autograd asks a real CUDA device for its stream."""
    try:
        yield
    except RuntimeError as error:
        if fake == "cuda" and "hasPrimaryContext" in str(error):
            pytest.skip("it runs autograd, which a fake CUDA device cannot")
        raise


def fake_mode(subject):
    """torch's `StudentT` makes a tensor of a number, which on the meta device is not faked."""
    student = subject.signal == "heavy" or subject.observation == "outliers"
    return FakeTensorMode(allow_non_fake_inputs=student)


def to_fake(module, mode, device):
    for part in module.modules():
        for store in (part._parameters, part._buffers):
            for name, value in store.items():
                if value is not None:
                    with mode:
                        fake = torch.empty(value.shape, dtype=value.dtype, device=device)
                        store[name] = (
                            torch.nn.Parameter(fake) if store is part._parameters else fake
                        )
    return module


@pytest.mark.parametrize("fake", FAKE_DEVICES)
@pytest.mark.parametrize("subject", marked(QUICK))
def test_no_value_is_read_and_no_devices_mix(subject, fake):
    mode = fake_mode(subject)
    f = to_fake(subject.build().float(), mode, fake)
    with mode, torch.set_grad_enabled(fake == "meta"), unless_it_differentiates(fake):
        y, u = torch.empty(3, 2, 2, device=fake), torch.empty(3, 2, 1, device=fake)
        dt = subject.dt and torch.empty(3, 2, device=fake)
        lengths = torch.empty(3, dtype=torch.long, device=fake)
        out = f(y, dt=dt, inputs=u, lengths=lengths, keep="covariance")
        f.reset(3)
        stepped = f.step(y[:, 0], dt=subject.dt, inputs=u[:, 0])
        tensors = [
            out.mean,
            out.covariance,
            out.failed,
            *out.state.belief,
            stepped.mean,
            *f.buffers(),
        ]
        if fake == "meta":
            tensors.append(gradients(out.mean.sum() + out.log_likelihood.sum(), f))
    assert {x.device.type for x in tensors} == {fake}


@pytest.mark.slow
@pytest.mark.parametrize("fake", FAKE_DEVICES)
@pytest.mark.parametrize("subject", SUBJECTS + OPTIONS, ids=str)
def test_nor_do_smoothers_paths_and_the_other_options(subject, fake):
    mode = fake_mode(subject)
    f = to_fake(subject.build().float(), mode, fake)
    with mode, torch.set_grad_enabled(fake == "meta"), unless_it_differentiates(fake):
        y = torch.empty(3, 2, 2, device=fake)
        call = {"dt": subject.dt, "inputs": torch.empty(3, 2, 1, device=fake)}
        tensors = [f.smooth(y, **call).mean, f.sample_paths(y, 2, **call)]
        if fake == "meta":
            tensors.append(gradients(tensors[0].sum(), f))
    assert {x.device.type for x in tensors} == {fake}


def test_the_fake_device_catches_both_faults(subject):
    for fault, error in (
        (lambda b: b[-1] * b[-1].sum().item(), "local_scalar"),
        (lambda b: b[-1] + torch.ones(1), "evice"),
    ):
        mode = fake_mode(subject)
        f = to_fake(subject.build().float(), mode, "meta")
        with mode, pytest.raises(RuntimeError, match=error):
            f(
                torch.empty(1, 0, 2, device="meta"),
                dt=subject.dt,
                inputs=torch.empty(1, 0, 1, device="meta"),
                keep=fault,
            )


def test_the_accelerator_branches_give_the_same_results(subject, monkeypatch):
    f, (y, call) = subject.build(), subject.data(3, 6)
    y[0, 1], y[1, 2, 0] = math.nan, math.nan

    def run():
        out = f(y, **call, lengths=[6, 6, 4], generator=seeded())
        return out.mean, out.log_likelihood, gradients(out.mean.sum() + out.log_likelihood.sum(), f)

    expected = run()
    monkeypatch.setattr(rows, "HOST_DEVICES", ())
    for actual, wanted in zip(run(), expected, strict=True):
        close(actual, wanted)


def test_float32_follows_float64(subject, device):
    f, (y, call) = subject.build(device), subject.data(2, 4, device)
    exact = f(y, **call, generator=seeded())
    out = f.float()(y, **call, generator=seeded(), keep="covariance")
    assert exact.mean.dtype == exact.log_likelihood.dtype == torch.float64
    assert {x.dtype for x in (*out[:4], out.covariance)} == {torch.float32}
    assert out.mean.device.type == device.type
    close(out.mean, exact.mean, 1e-3)
    close(out.log_likelihood, exact.log_likelihood, 1e-3)


def test_autocast_changes_nothing(subject, device):
    f, (y, call) = subject.build(device).float(), subject.data(2, 4, device)
    expected = f(y, **call, generator=seeded())
    with torch.autocast(device.type, dtype=torch.bfloat16):
        out = f(y, **call, generator=seeded())
    assert out.log_likelihood.dtype == torch.float32
    close(out.mean, expected.mean, 0)
    close(out.log_likelihood, expected.log_likelihood, 0)
