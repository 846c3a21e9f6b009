"""A term that is a list with parameters in it loads from the keys of each format."""

import pytest
import torch
from torch import nn

import torchfilter as tfl
from tests.helpers import close

SAVED = {
    "format 1": {"matrix": [[0.5, 1.0], [0.0, 0.25]]},
    "format 2": {"matrix.0.0": 0.5, "matrix.0.1": 1.0, "matrix.1": [0.0, 0.25]},
}


@pytest.mark.parametrize("saved", SAVED.values(), ids=SAVED)
def test_it_loads(saved):
    signal = tfl.LinearGaussian([[nn.Parameter(torch.tensor(0.0)), 0], [0, 0]], 1.0)
    signal.load_state_dict({key: torch.tensor(value) for key, value in saved.items()})
    close(signal.matrix(), [[0.5, 1.0], [0.0, 0.25]])
