"""The units of the state and of the data change no result: nothing has a floor of its own."""

import pytest
import torch

import torchfilter as tfl
from tests.helpers import close, seeded

FILTERS = {
    "kalman": lambda model, _: tfl.KalmanFilter(model),
    "extended": lambda model, _: tfl.ExtendedKalmanFilter(model),
    "assumed": lambda model, _: tfl.AssumedDensityFilter(model),
    "grid": lambda model, unit: tfl.GridFilter(model, [(-7 * unit, 7 * unit)] * 2, 31),
    "bootstrap": lambda model, _: tfl.ParticleFilter(model, 64, ess_threshold=0),
    "ensemble": lambda model, _: tfl.EnsembleKalmanFilter(model, 16),
    "square root": lambda model, _: tfl.EnsembleKalmanFilter(model, 16, "deterministic"),
    "flow": lambda model, _: tfl.ParticleFlowFilter(model, 16),
    "feedback": lambda model, _: tfl.FeedbackParticleFilter(model, 16),
    "clouds": lambda model, _: tfl.FeedbackParticleFilter(model, 64, clouds=4),
}


def in_units(name, unit, dtype):
    def bent(x):
        return x + 0.1 * unit * (x / unit).sin()

    start = tfl.Gaussian(torch.zeros(2), tfl.Covariance([unit**2, 0.5 * unit**2]))
    noise, errors = tfl.Covariance(0.3 * unit**2), tfl.Covariance(unit**2 * torch.eye(2))
    if name == "kalman":
        parts = (
            tfl.LinearGaussian(torch.eye(2), noise),
            tfl.GaussianObservation(torch.eye(2), errors),
        )
    else:
        parts = tfl.NonlinearGaussian(bent, noise), tfl.GaussianObservation(bent, errors)
    f = FILTERS[name](tfl.StateSpaceModel(start, *parts).to(dtype), unit)
    y = unit * torch.randn(2, 4, 2, generator=seeded())
    out, smoothed = f(y, generator=seeded(), keep="belief"), f.smooth(y, generator=seeded())
    shift = 2 * torch.tensor(unit).log()
    densities = out.step_log_likelihood + shift, tfl.state_loss(f, out, y) - shift
    return out.mean / unit, out.variance / unit**2, smoothed.mean / unit, *densities


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("unit", [2.0**-40, 2.0**40])
@pytest.mark.parametrize("name", FILTERS)
@torch.no_grad()
def test_tesla_give_what_picotesla_do(name, unit, dtype):
    for found, right in zip(in_units(name, unit, dtype), in_units(name, 1.0, dtype), strict=True):
        close(found, right, 5e-3)
