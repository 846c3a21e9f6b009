"""Continuing a run, and the belief that a module holds."""

import copy
import pickle

import pytest
import torch

import torchfilter as tfl
from tests.helpers import close, gradients, seeded
from torchfilter.engine.runners.base import Runner


def test_whole_chunked_and_stepped_runs_agree(subject, device, monkeypatch):
    f, (y, call) = subject.build(device), subject.data(2, 7, device)
    dt, u = call["dt"], call["inputs"]
    whole = f(y, **call, generator=seeded())

    generator = seeded()
    first = f(y[:, :3], dt=dt, inputs=u[:, :3], generator=generator)
    rest = f(y[:, 3:], dt=dt, inputs=u[:, 3:], generator=generator, state=first.state)
    close(torch.cat([first.mean, rest.mean], 1), whole.mean)
    joined = (first.log_likelihood + rest.log_likelihood).sum()
    close(gradients(joined, f), gradients(whole.log_likelihood.sum(), f))

    f.reset(2, generator=generator.manual_seed(0))
    for k in range(7):
        out = f.step(y[:, k], dt=dt, inputs=u[:, k], generator=generator)
        close(out.mean, whole.mean[:, k])
        close(out.log_likelihood, whole.step_log_likelihood[:, k])
    close(f.state.time, whole.state.time)

    monkeypatch.setattr(Runner, "chunk", 2)
    close(f(y, **call, generator=seeded()).mean, whole.mean)


def test_predict_then_correct_is_a_step(subject, device):
    if "proposal" in subject.options or subject.filter is tfl.AuxiliaryParticleFilter:
        pytest.skip("a lone prediction has no observation to propose from")
    f, (y, call) = subject.build(device), subject.data(2, 3, device)
    whole, generator = f(y, **call, generator=seeded(), keep="predicted"), seeded()
    f.reset(2, generator=generator)
    for k in range(3):
        out = f.predict(dt=call["dt"], inputs=call["inputs"][:, k], generator=generator)
        close(out.mean, whole.predicted_mean[:, k])
        close(f.correct(y[:, k]).mean, whole.mean[:, k])
    close(f.state.time, whole.state.time)


def test_the_held_belief_is_in_buffers_and_can_be_restored(subject, device):
    f, (y, call) = subject.build(device), subject.data(2, 2, device)
    now = {"dt": call["dt"], "inputs": call["inputs"][:, 0]}
    with pytest.raises(ValueError, match="reset"):
        f.step(y[:, 0], **now)
    f.reset(2, time=40_000.001 if subject.dt else 3)
    saved = f.state
    assert set(saved.belief._fields) <= set(dict(f.named_buffers()))
    f(y, **call)
    with pytest.raises(ValueError, match=r"y has shape \[1, 2\]"):
        f.step(y[:1, 0], **now)
    close(f.state.belief[0], saved.belief[0], 0)
    first = f.step(y[:, 0], **now, generator=seeded())
    f.state = saved
    close(f.step(y[:, 0], **now, generator=seeded()).mean, first.mean, 0)
    name = saved.belief._fields[0]
    setattr(f, name, saved.belief[0])
    assert f.state.belief[0] is f.get_buffer(name) is saved.belief[0]
    f.float()
    close(f.state.time, first.state.time, 0)
    assert f.step(y[:, 1], **now).mean.dtype == torch.float32


def test_copies_and_state_dicts_give_the_same_results(subject):
    f, (y, call) = subject.build(), subject.data(2, 3)
    with torch.no_grad():
        for parameter in f.parameters():
            parameter.mul_(1.1)
        f.reset(2)
    loaded = subject.build()
    loaded.load_state_dict(f.state_dict())
    expected = f(y, **call, generator=seeded()).mean
    for twin in (loaded, copy.deepcopy(f), pickle.loads(pickle.dumps(f))):
        close(twin(y, **call, generator=seeded()).mean, expected, 0)


def test_the_seed_decides_the_result(subject, device):
    f, (y, call) = subject.build(device), subject.data(2, 3, device)
    runs = []
    for seed in (1, 1, 2):
        torch.manual_seed(seed)
        runs.append(f(y, **call).log_likelihood)
    assert torch.equal(runs[0], runs[1])
    assert torch.equal(runs[0], runs[2]) != f.stochastic
    before = torch.get_rng_state()
    f(y, **call, generator=seeded())
    assert torch.equal(torch.get_rng_state(), before)


def test_parameters_take_effect_straight_after_an_optimiser_step(subject, device):
    f, (y, call) = subject.build(device), subject.data(4, 5, device)
    optimiser = torch.optim.SGD(f.parameters(), lr=1e-3)
    before = f(y, **call, generator=seeded()).log_likelihood.sum()
    (-before).backward()
    assert all(p.grad.abs().sum() > 0 for p in f.model.parameters())
    optimiser.step()
    fresh = subject.build(device)
    fresh.load_state_dict(f.state_dict())
    after = f(y, **call, generator=seeded()).log_likelihood.sum()
    assert after != before
    close(after, fresh(y, **call, generator=seeded()).log_likelihood.sum())
