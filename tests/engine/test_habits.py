"""What users of PyTorch and scikit-learn do with any module, without a thought."""

import io
import math

import numpy as np
import pytest
import torch
from torch import distributed, nn
from torch.optim.swa_utils import AveragedModel

import torchfilter as tfl
from tests.contract.subjects import FIRST
from tests.helpers import close, seeded
from torchfilter import decoding, recordings


@pytest.mark.parametrize("wrap", [lambda f: f, nn.Sequential])
@pytest.mark.parametrize("steps_first", [False, True])
def test_a_filter_can_be_averaged_before_or_after_an_online_step(wrap, steps_first):
    subject = FIRST[tfl.FeedbackParticleFilter]
    f, (y, call) = subject.build(), subject.data(2, 3)
    network = wrap(f)

    def step():
        f.reset(2)
        f.step(y[:, 0], dt=call["dt"], inputs=call["inputs"][:, 0])

    if steps_first:
        step()
    averaged = AveragedModel(network)
    averaged.update_parameters(network)
    before = f.model.initial.mean.detach().clone()
    step()
    f.model.initial.mean.data += 2
    averaged.update_parameters(network)
    copy = next(x for x in averaged.modules() if isinstance(x, tfl.Filter))
    close(copy.model.initial.mean, before + 1, 1e-9)
    assert copy(y, **call).mean.isfinite().all()


def reloaded(state):
    stream = io.BytesIO()
    torch.save({"state": state}, stream)
    return torch.load(io.BytesIO(stream.getvalue()), weights_only=True)["state"]


@pytest.mark.parametrize("subject", FIRST.values(), ids=str)
@torch.no_grad()
def test_a_state_loads_with_weights_only(subject):
    f, (y, call) = subject.build(), subject.data(1, 1)
    state = f(y, **call).state
    found, expected = (f(y, **call, state=x, generator=seeded()) for x in (reloaded(state), state))
    close(found.mean, expected.mean, 0)


def test_so_does_one_whose_prior_is_infinite():
    parts = tfl.LinearGaussian(1.0, 1.0), tfl.GaussianObservation(1.0, 1.0)
    state = tfl.KalmanFilter(
        tfl.StateSpaceModel(tfl.Gaussian([0.0], math.inf), *parts)
    ).initial_state()
    assert reloaded(state).belief.covariance.isinf().all()


def test_default_data_parallel_trains_a_loss_on_the_latent_state_alone(tmp_path):
    distributed.init_process_group("gloo", (tmp_path / "store").as_uri(), world_size=1, rank=0)
    try:
        layer = tfl.LatentDynamics({"a": 4, "b": 3}, 2)
        parallel = nn.parallel.DistributedDataParallel(layer)
        for _ in range(2):
            parallel(torch.ones(2, 3, 4), session="a").latent.square().sum().backward()
    finally:
        distributed.destroy_process_group()
    assert layer.drift.coupling.grad.any()
    assert not layer.session("a").correction[2].weight.grad.any()


def test_losses_know_the_lengths_of_their_call():
    subject = FIRST[tfl.KalmanFilter]
    f, (y, call) = subject.build(), subject.data(2, 5)
    out = f(y, **call, lengths=[5, 2], keep="belief")
    close(tfl.likelihood_loss(out), -out.log_likelihood.sum() / 7, 1e-12)
    close(tfl.state_loss(f, out, y), tfl.state_loss(f, out, y, [5, 2]), 0)
    assert tfl.state_loss(f, out, y) != tfl.state_loss(f, out, y, [5, 5])


@pytest.mark.filterwarnings("ignore:units")
def test_a_decoder_works_in_cross_val_score(monkeypatch):
    selection = pytest.importorskip("sklearn.model_selection")
    monkeypatch.setattr(
        "torchfilter.decoding.methods.finite.trainable.TrainableChain.iterations", 0
    )
    cells = recordings.simulate_place_cells(seconds=80, units=12, dt=0.25)
    counts, place = cells.counts, cells.state[:, 0]
    decoder = decoding.FiniteStateDecoder().set_params(num_states=16)
    scoring = {"own": lambda d, x, y: d.score(x, y), "r2": "r2"}
    found = selection.cross_validate(
        decoder, counts, place, cv=2, scoring=scoring, params={"dt": 0.25}, error_score="raise"
    )
    np.testing.assert_allclose(found["test_own"], found["test_r2"], atol=1e-4)
    assert found["test_r2"].min() > 0.7
    with pytest.raises(ValueError, match="expected a Recording, or counts and then behaviour"):
        decoder.fit(counts)
