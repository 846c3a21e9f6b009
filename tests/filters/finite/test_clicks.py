"""The Wonham filter on a rat's click task."""

import runpy
from pathlib import Path

import pytest
import torch

import torchfilter as tfl
from tests.helpers import close
from torchfilter.models import examples

EXAMPLE = Path(__file__).parents[3] / "scripts" / "examples" / "fit_clicks.py"


def test_ragged_trials_run_as_one_batch_and_count_their_clicks(data):
    counts, lengths, _ = runpy.run_path(EXAMPLE)["read_trials"](data / "raw" / "clicks.npz")
    assert (len(counts), counts.sum()) == (457, 11_147)
    out = tfl.WonhamFilter(examples.clicks(0.0, 39.0, 1.0))(counts, dt=0.01, lengths=lengths)
    close(
        out.state.log_odds,
        (counts[..., 0] - counts[..., 1]).sum(1) * torch.tensor(39.0).log(),
        1e-4,
    )


@pytest.mark.slow
def test_the_fitted_observer_predicts_held_out_choices(data):
    scores = runpy.run_path(EXAMPLE)["cross_validate"](data / "raw" / "clicks.npz", iterations=12)
    assert scores["held-out loss, nats"] < scores["the same for a bias alone"] - 0.1
