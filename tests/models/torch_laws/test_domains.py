"""A law outside its domain fails its step, and one that a grid cannot resolve is told."""

import math

import pytest
import torch
from torch import distributions as td

import torchfilter as tfl


def model(observation, signal=None):
    return tfl.StateSpaceModel(
        tfl.Gaussian([0.0], 1.0), signal or tfl.LinearGaussian(1.0, 1.0), observation
    )


@pytest.mark.parametrize(
    "law",
    [
        td.Poisson,
        lambda x: td.Bernoulli(probs=x),
        lambda x: td.NegativeBinomial(3.0, probs=x),
        lambda x: td.Independent(td.Poisson(x), 1),
        lambda x: td.Categorical(probs=torch.cat([x, 1 - x], -1)),
    ],
)
def test_a_parameter_out_of_bounds_fails_the_step_unless_the_channel_is_missing(law):
    f = tfl.ParticleFilter(model(tfl.DistributionObservation(law)), 200)
    with pytest.warns(RuntimeWarning, match="failed first at step 1"):
        assert f([math.nan, 0.0]).failed.tolist() == [False, True]


def test_a_parameter_on_its_bound_is_allowed():
    saturated = tfl.DistributionObservation(lambda x: td.Bernoulli(probs=(100 * x).sigmoid()))
    assert tfl.ParticleFilter(model(saturated), 200)([1.0]).mean > 0.5


def test_a_step_that_is_finer_than_the_grid_is_told(recwarn):
    def run(width):
        signal = tfl.DistributionSignal(lambda x: td.Normal(x + 0.02, width))
        f = tfl.GridFilter(model(tfl.GaussianObservation(1.0, 1.0), signal), [(-8, 8)], 101)
        return f([math.nan] * 50).mean[-1].item()

    assert run(0.15) == pytest.approx(1, abs=0.01)
    assert not recwarn
    with pytest.warns(RuntimeWarning, match="narrower than the grid's spacing"):
        run(0.01)
