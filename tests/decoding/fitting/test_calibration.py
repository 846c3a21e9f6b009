import numpy as np
import pytest
import torch
from scipy import stats

from tests.helpers import close
from torchfilter.decoding import (
    intervals,
)
from torchfilter.decoding.fitting import calibration
from torchfilter.decoding.posteriors import HeldOut
from torchfilter.decoding.space import Space


@pytest.mark.parametrize("period", [None, 2 * np.pi])
def test_calibration_finds_the_true_spread(period):
    space = Space.of(np.linspace(-3, 3, 50)[:, None], period)
    mean = torch.linspace(-1, 1, 1499)[:, None] * (reach := 3.1 if period else 1.6)
    marginals = space.bumps(mean, torch.full_like(mean, 0.1**2))
    _, lower, upper = intervals.central(space, marginals, mean)
    close(torch.cat([mean - lower, upper - mean]), 0.1 * stats.norm.ppf(0.95), 3e-3)
    # The posterior is too narrow on one side of 0, and too wide on the other.
    truth = space.unembed(
        space.embed(mean + torch.where(mean < 0, 0.2, 0.06) * torch.randn_like(mean))
    )
    table = calibration.calibrate(
        space, HeldOut(space.embed(mean), marginals, truth, torch.zeros(len(mean)))
    )
    _, lower, upper = intervals.central(
        space, calibration.adjust(space, marginals, mean, table), mean
    )
    for place, spread in ((-reach / 2, 0.2), (reach / 2, 0.06)):
        found = (upper - lower)[(mean - place).abs() < 0.1].mean() / 2
        assert found.item() == pytest.approx(spread * stats.norm.ppf(0.95), rel=0.15)
