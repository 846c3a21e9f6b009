import numpy as np
import pytest
import torch

import torchfilter as tfl
from tests.helpers import close, f64, seeded


def path(steps=4000, batch=1):
    turn = f64([[0.95, -0.2], [0.2, 0.95]])
    parts = tfl.LinearGaussian(turn, 0.05), tfl.GaussianObservation(turn, 1.0)
    model = tfl.StateSpaceModel(tfl.Gaussian(f64([0, 0]), 1.0), *parts)
    return turn, model.simulate(steps=steps, batch=batch, generator=seeded())[0]


def in_units_of_behaviour(motion):
    weight = motion.readout.linear.weight
    return weight @ motion.signal.matrix() @ torch.linalg.pinv(weight)


def test_without_reach_it_is_the_least_squares_autoregression():
    turn, (z,) = path()
    centred = (z - z[:-1].mean(0)).numpy()
    expected = np.linalg.lstsq(centred[:-1], centred[1:], rcond=None)[0].T
    found = in_units_of_behaviour(tfl.fit_motion(z, reach=0))
    close(found, torch.from_numpy(expected), 1e-8)
    assert (found - turn).abs().max() < 0.02


def test_the_state_s_law_is_stationary_and_reads_out_as_the_behaviour_s():
    z = path()[1][0] * f64([300, 1e-3]) + f64([1000, 0])
    motion = tfl.fit_motion(z)
    sensor = tfl.GaussianObservation(torch.eye(motion.size).double(), 1.0)
    f = tfl.KalmanFilter(tfl.StateSpaceModel(motion.initial, motion.signal, sensor))
    out = f(torch.full((1, 200, motion.size), torch.nan), keep="covariance")
    close(motion.readout(out)[0, -1] / z.std(0), z.mean(0) / z.std(0), 0.01)
    ratio = motion.readout.covariance(out)[0, -1].diagonal() / z.var(0)
    assert ((ratio > 0.9) & (ratio < 1.3)).all()


def test_trials_and_gaps_are_not_joined():
    trials = path(60, batch=30)[1]
    apart = torch.nn.functional.pad(trials, (0, 0, 0, 1), value=torch.nan).flatten(0, 1)
    forms = trials, [*trials], apart.numpy()
    first, *others = (in_units_of_behaviour(tfl.fit_motion(form)) for form in forms)
    for other in others:
        close(other, first, 1e-8)


def test_a_sine_needs_only_two_dimensions():
    assert tfl.fit_motion((0.3 * torch.arange(500).double()).sin(), size=8).size <= 3


@pytest.mark.parametrize(
    ("behaviour", "message"),
    [
        (torch.randn(12, 1), "3 runs of 10 known steps; expected more than 9"),
        (torch.randn(5, 1), "0 runs"),
        (torch.ones(100, 1), "axes that vary"),
        (torch.full((100, 1), torch.inf), "a finite number"),
        (torch.randn(2, 2, 50, 1), r"\[T, D\]"),
    ],
)
def test_what_has_no_dynamics_is_refused(behaviour, message):
    with pytest.raises(ValueError, match=message):
        tfl.fit_motion(behaviour)
