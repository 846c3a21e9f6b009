"""Terms that are lists with learned entries."""

import copy

import pytest
import torch
from torch import nn

import torchfilter as tfl
from tests.helpers import close, f64, gradients

Y = f64([[0.3], [1.1], [0.2], [-0.4], [0.9]])


def kalman(matrix):
    parts = tfl.LinearGaussian(matrix, 0.2), tfl.GaussianObservation([[1.0, 0.0]], 0.5)
    return tfl.KalmanFilter(tfl.StateSpaceModel(tfl.Gaussian([0.0, 0.0], 1.0), *parts)).double()


def test_an_entry_is_trained_and_the_filter_follows_it():
    a = nn.Parameter(f64(0.5))
    f = kalman([[a, 1], [0, 0.25]])
    assert [*f.parameters()] == [a]
    for value in (0.5, 0.8):
        a.data.fill_(value)
        up, here, down = (kalman(f64([[value + h, 1], [0, 0.25]]))(Y) for h in (1e-6, 0, -1e-6))
        close(f(Y).mean, here.mean)
        slope = (up.log_likelihood - down.log_likelihood) / 2e-6
        close(gradients(f(Y).log_likelihood, f)[0], slope, 1e-6)


def test_em_learns_that_entry_alone():
    y = kalman([[0.7, 1], [0, 0.25]]).model.simulate(50, 4)[1]
    f = kalman([[nn.Parameter(f64(0.2)), 1], [0, 0.25]])
    tfl.fit_em(f.model, y)
    assert gradients(f(y).log_likelihood.sum(), f).abs() < 0.02
    close(f.model.signal.matrix().flatten()[1:], [1, 0, 0.25])


def test_each_regime_may_have_its_own_parameter_or_module():
    def switching(matrices, covs):
        signal = tfl.SwitchingLinearGaussian([[0.9, 0.1], [0.2, 0.8]], matrices, covs, [0.5, 0.5])
        model = tfl.StateSpaceModel(tfl.Gaussian([0.0], 1.0), signal, tfl.GaussianObservation(1, 1))
        return tfl.SwitchingFilter(model, 32).double()

    matrices = f64([[[0.9]], [[0.5]]])
    listed = switching([*map(nn.Parameter, matrices)], [tfl.Covariance(c) for c in (0.1, 2.0)])
    whole = switching(nn.Parameter(matrices), tfl.Covariance([0.1, 2.0]))
    close(*(gradients(f(Y).log_likelihood, f) for f in (listed, whole)))


def test_it_is_copied_and_loads_the_one_tensor_of_format_1():
    f, old = kalman([[nn.Parameter(f64([0.1])), 1], [0, 0]]), kalman([[0.5, 1], [0, 0.25]])
    f.load_state_dict(old.state_dict())
    other = copy.deepcopy(f)
    other.load_state_dict(f.state_dict())
    close(other(Y).mean, old(Y).mean)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_it_compiles():
    torch.compiler.reset()
    f = kalman([[nn.Parameter(f64(0.5)), 1], [0, 0.25]])
    outs = f(Y, lengths=[4]), f.compile(backend="eager")(Y, lengths=[4])
    close(*(gradients(out.log_likelihood, f) for out in outs))


@pytest.mark.parametrize(
    ("message", "matrix"),
    [
        ("matrix has rows of unequal length", [[nn.Parameter(f64(1)), 1], [0]]),
        ("a module that takes arguments", [nn.Linear(2, 2)]),
        (r"matrix\[0\]\[1\] is a str", [[nn.Parameter(f64(1)), "1"]]),
    ],
)
def test_mistakes_are_named(message, matrix):
    with pytest.raises(ValueError, match=message):
        kalman(matrix)
