import math

import pytest
import torch
from torch import nn

import torchfilter as tfl
from tests.helpers import close, f64

EYE = torch.eye(2)


def run(initial=None, signal=None, observation=None, kind=tfl.ParticleFilter, **options):
    model = tfl.StateSpaceModel(
        initial or tfl.Gaussian([0.0, 0], 1),
        signal or tfl.LinearGaussian(EYE, 1),
        observation or tfl.GaussianObservation(EYE, 1),
        **options,
    )
    f = kind(model, 3) if kind is tfl.ParticleFilter else kind(model)
    return f(torch.zeros(3, 2, 2), dt=0.1 if model.continuous else None)


MISTAKES = {
    r"cov is -1; expected a finite number of at least 0": lambda: tfl.Gaussian([0.0], -1),
    r"cov is -2; expected a finite number of at least 0": lambda: tfl.GaussianObservation(EYE, -2),
    r"cov\[1\] is nan": lambda: tfl.LinearGaussian(EYE, [1, math.nan]),
    r"cov has eigenvalue -1; expected a positive semidefinite": lambda: tfl.LinearSDE(
        EYE, [[1, 2], [2, 1]]
    ),
    r"cov\[0, 1\] is 0.5; expected a symmetric": lambda: tfl.Gaussian([0, 0], [[1, 0.5], [0, 1]]),
    r"cov has shape \[2, 3\]": lambda: tfl.Gaussian([0, 0], torch.ones(2, 3)),
    r"initial_value has eigenvalue": lambda: tfl.Covariance(torch.ones(2, 2)),
    r"row sum of transition\[1\] is 0.9; expected 1": lambda: tfl.MarkovChain([[1, 0], [0.5, 0.4]]),
    r"row sum of probs is 1.2": lambda: tfl.Categorical([0.6, 0.6]),
    r"row sum of rates\[0\] is -1": lambda: tfl.ContinuousMarkovChain([[-2, 1], [1, -1]]),
    r"rates\[0, 1\] is -1": lambda: tfl.ContinuousMarkovChain([[1, -1], [1, -1]]),
    r"rate\[0, 0\] is -1": lambda: tfl.PoissonObservation([[-1.0]]),
    r"rate and log_rate": lambda: tfl.PoissonObservation(),
    r"cov and diffusion": lambda: tfl.JumpDiffusion(0.0, 1.0, 1.0),
    r"jump and jump_rate": lambda: tfl.JumpDiffusion(0.0, jump=1.0),
    r"matrix has shape \[2, 3\]": lambda: tfl.LinearGaussian(torch.ones(2, 3), 1),
    r"matrix is a function of the state": lambda: tfl.LinearGaussian(lambda x: x, 1),
    r"mean is a str": lambda: tfl.Gaussian("zero", 1),
    r"width is -1": lambda: tfl.GaussianTuning([0.0], -1, 1),
    r"signal is a Gaussian; expected a Signal": lambda: run(signal=tfl.Gaussian([0.0], 1)),
    r"signal is in discrete time": lambda: run(observation=tfl.DiffusionObservation(EYE, 1)),
    r"expected a Categorical": lambda: run(signal=tfl.MarkovChain(EYE)),
    r"signal has 3 states; expected 2": lambda: run(
        tfl.Categorical([0.5, 0.5]), tfl.MarkovChain(torch.eye(3))
    ),
    r"substeps is 2; expected 1": lambda: run(substeps=2),
    r"angles has index 2": lambda: run(angles=[2]),
    r"initial mean has shape \[4, 2\]": lambda: run(tfl.Gaussian(torch.zeros(4, 2), 1)),
    r"signal's matrix has size 3; expected 2": lambda: run(
        signal=tfl.LinearGaussian(torch.eye(3), 1), kind=tfl.KalmanFilter
    ),
    r"h has shape \[2, 3\]; expected \[L, 2\]": lambda: run(
        observation=tfl.GaussianObservation(torch.ones(2, 3), 1)
    ),
    r"observation's cov has size 3": lambda: run(
        observation=tfl.GaussianObservation(EYE, torch.ones(3))
    ),
    r"result of h has shape \[3, 3\]": lambda: run(
        observation=tfl.GaussianObservation(lambda x: x[..., 0], 1)
    ),
    r"the drift has size 4": lambda: run(
        signal=tfl.JumpDiffusion(lambda x: torch.cat([x, x], -1), 1)
    ),
    r"h is a matrix, not a function.*ParticleFilter": lambda: run(
        observation=tfl.GaussianObservation(torch.sin, 1), kind=tfl.KalmanFilter
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()


def test_parameters_are_trained_and_tensors_are_buffers():
    signal = tfl.JumpDiffusion(nn.Linear(2, 2), cov=torch.ones(2))
    model = tfl.StateSpaceModel(
        tfl.Gaussian(nn.Parameter(torch.zeros(2)), 1), signal, tfl.GaussianObservation(EYE, 1)
    )
    assert set(dict(model.named_parameters())) == {
        "initial.mean",
        "signal.drift.weight",
        "signal.drift.bias",
    }
    assert set(model.state_dict()) - set(dict(model.named_parameters())) == {
        "signal.cov",
        "observation.h",
    }


def test_a_parameter_that_training_made_invalid_is_caught_unless_validation_is_off():
    cov = nn.Parameter(torch.tensor(1.0))
    model = tfl.StateSpaceModel(
        tfl.Gaussian([0.0], 0), tfl.LinearGaussian(1.0, 0), tfl.GaussianObservation(1.0, cov)
    )
    cov.data.fill_(-1)
    with pytest.raises(ValueError, match="cov is -1"):
        tfl.KalmanFilter(model)([[0.0]])
    assert tfl.KalmanFilter(model, validate=False)([[0.0]]).failed.all()


@pytest.mark.parametrize("value", [2.0, [1.0, 1e-8], [[1e6, 0.5], [0.5, 1e-6]]])
def test_a_learnable_covariance_starts_at_its_value_and_stays_positive(value):
    cov = tfl.Covariance(f64(value))
    torch.testing.assert_close(cov(), f64(value), rtol=1e-12, atol=0)
    with torch.no_grad():
        for parameter in cov.parameters():
            parameter.normal_(0, 3)
    found = cov()
    assert (torch.linalg.eigvalsh(found) > 0).all() if found.ndim == 2 else (found > 0).all()


def test_learnable_probabilities_keep_their_zeros():
    probs = tfl.Probabilities([[0.2, 0.8], [0, 1]])
    probs()[0, 0].backward()
    close(probs(), [[0.2, 0.8], [0, 1]], 1e-7)
    close(probs.log_value.grad, [[0.16, -0.16], [0, 0]], 1e-7)


def test_a_function_s_own_defaults_are_left_alone():
    parts = (
        tfl.NonlinearGaussian(lambda x, dt=0.25: x + dt, 0),
        tfl.GaussianObservation(lambda t, h=EYE: h, 1),
    )
    close(tfl.StateSpaceModel(tfl.Gaussian([0.0, 0], 0), *parts).simulate(2)[0][-1], [0.5, 0.5])
    assert parts[1].linear
