"""A step whose state has labels in only some entries scores their marginal."""

import math

import numpy as np
import pytest
import torch

import torchfilter as tfl
from tests.helpers import close

AXIS = torch.linspace(-25, 25, 1001, dtype=torch.float64)
COV = [[1.0, 0.6], [0.6, 1.0]]


def model(signal=None, start=None):
    parts = (
        signal or tfl.LinearGaussian(0.5 * torch.eye(2), COV),
        tfl.GaussianObservation([[1.0, 0.3]], 0.5),
    )
    return tfl.StateSpaceModel(start or tfl.Gaussian([0.0, 0.0], 1.0), *parts).double()


def benes():
    signal = tfl.BenesSDE([0.8, -0.5], 1.0)
    return tfl.BenesFilter(model(signal, signal.prior([0.0, 0.0], COV)))


def switching():
    matrices = torch.stack([torch.eye(2), -0.5 * torch.eye(2)])
    signal = tfl.SwitchingLinearGaussian([[0.7, 0.3]] * 2, matrices, [0.5, 1.0], [0.5, 0.5])
    return tfl.SwitchingFilter(model(signal), 4)


FILTERS = {
    "kalman": lambda: tfl.KalmanFilter(model()),
    "bootstrap": lambda: tfl.ParticleFilter(model(), 50),
    "feedback": lambda: tfl.FeedbackParticleFilter(model(), 12),
    "grid": lambda: tfl.GridFilter(model(), [(-6, 6)] * 2, 25),
    "benes": benes,
    "switching": switching,
}


@pytest.mark.parametrize("known", [0, 1])
@pytest.mark.parametrize("name", FILTERS)
@torch.no_grad()
def test_it_is_the_integral_of_the_joint_density(name, known):
    f = FILTERS[name]()
    out = f([[[0.7]]], dt=1.0 if f.model.continuous else None, keep="belief")
    label, states = torch.full((1, 1, 2), math.nan), AXIS[:, None].repeat(1, 2)
    label[..., known] = states[:, known] = 0.375
    belief = type(out.belief)(*[x[:, 0].expand(len(AXIS), *x.shape[2:]) for x in out.belief])
    joint = f.log_density(belief, states, torch.tensor([0.4, 0.6]).double()).exp()
    right = torch.trapezoid(joint, AXIS).log()
    close(-tfl.state_loss(f, out, label, bandwidth=[0.4, 0.6]), right, 1e-3)


def test_whole_partial_and_absent_labels_mix_and_train():
    noise = tfl.Covariance(COV)
    f = tfl.KalmanFilter(model(tfl.LinearGaussian(0.5 * torch.eye(2), noise)))
    out = f(torch.randn(3, 1), keep="belief")
    x = torch.tensor([[0.1, 0.2], [0.3, math.nan], [math.nan, math.nan]])
    density = tfl.belief_log_density(f, out, x)
    close(
        density[1],
        torch.distributions.Normal(out.mean[1, 0], out.variance[1, 0].sqrt()).log_prob(x[1, 0]),
        1e-6,
    )
    assert density[2] == 0
    close(loss := tfl.state_loss(f, out, x), -density.sum() / 2)
    assert all(g.isfinite().all() for g in torch.autograd.grad(loss, list(noise.parameters())))


@pytest.mark.parametrize("build", [tfl.HMMFilter, lambda model: tfl.ParticleFilter(model, 200)])
def test_a_chain_s_label_may_rule_states_out(build):
    parts = tfl.MarkovChain(np.full((3, 3), 1 / 3)), tfl.PoissonObservation([[1.0, 2.0, 4.0]])
    f = build(tfl.StateSpaceModel(tfl.Categorical([1 / 3] * 3), *parts))
    out = f([2.0, 3.0], keep="belief")
    density = tfl.belief_log_density(f, out, [[0, math.nan, math.nan], [math.nan, 1, math.nan]])
    close(density.exp(), torch.stack([1 - out.mean[0, 0], out.mean[1, 1]]), 1e-5)
