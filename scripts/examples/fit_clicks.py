"""Fit a hazard rate and a click reliability to a rat's choices, through the Wonham filter.

Usage: python scripts/examples/fit_clicks.py clicks.npz

The rat is modelled as an ideal observer with beliefs of its own about the task: how often the
sides swap, and what share of the clicks comes from the correct side. It chooses a side with its
posterior probability, after a bias. Scores are from trials that the fit did not see.
"""

import sys

import numpy as np
import torch
from torch import Tensor, nn

import torchfilter as tfl

DT, FOLDS = 0.01, 5


def read_trials(path: str) -> tuple[Tensor, Tensor, Tensor]:
    """Right and left click counts `[trials, T, 2]`, each trial's length, and the choices."""
    with np.load(path) as data:
        lengths = np.ceil(data["duration"] / DT).astype(int)
        trial = data["click_trial"]
        bins = np.minimum(data["click_times"] // DT, lengths[trial] - 1).astype(int)
        counts = np.zeros((len(lengths), lengths.max(), 2), np.float32)
        np.add.at(counts, (trial, bins, (data["click_side"] < 0).astype(int)), 1)
        return (
            torch.tensor(counts),
            torch.tensor(lengths),
            torch.tensor(data["poked_right"]).float(),
        )


class Observer(nn.Module):
    """Parameters are `[fits]`, so that independent fits run side by side as one batch."""

    def __init__(self, fits: int) -> None:
        super().__init__()
        self.log_hazard = nn.Parameter(torch.zeros(fits))
        self.logit_reliability = nn.Parameter(torch.full((fits,), 0.3))
        self.bias = nn.Parameter(torch.zeros(fits))

    def forward(self, counts: Tensor, lengths: Tensor) -> Tensor:
        """The log-odds of choosing right, `[fits, trials]`."""
        fits, trials, eye = len(self.bias), len(counts), torch.eye(2)
        hazard, reliability = (
            v.repeat_interleave(trials)[:, None, None]
            for v in (self.log_hazard.exp(), self.logit_reliability.sigmoid())
        )
        # The total click rate cancels from the posterior, so any will do.
        model = tfl.StateSpaceModel(
            tfl.Categorical([0.5, 0.5]),
            tfl.ContinuousMarkovChain(hazard * (1 - eye)),
            tfl.PoissonObservation(40 * (reliability * eye + (1 - reliability) * (1 - eye))),
        )
        out = tfl.WonhamFilter(model)(
            counts.repeat(fits, 1, 1), dt=DT, lengths=lengths.repeat(fits)
        )
        return out.state.log_odds.reshape(fits, trials) + self.bias[:, None]


def cross_validate(path: str, iterations: int = 60) -> dict[str, float]:
    counts, lengths, choices = read_trials(path)
    # One fit for each held-out fold, and a last one on all trials.
    held_out = torch.arange(len(counts)) % FOLDS == torch.arange(FOLDS + 1)[:, None]
    observer = Observer(FOLDS + 1)
    optimiser = torch.optim.Adam(observer.parameters(), lr=0.15, betas=(0.7, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, iterations)

    def losses(logits: Tensor) -> Tensor:
        return nn.functional.binary_cross_entropy_with_logits(
            logits, choices.expand_as(logits), reduction="none"
        )

    for _ in range(iterations):
        optimiser.zero_grad()
        losses(observer(counts, lengths))[~held_out].mean().backward()
        optimiser.step()
        schedule.step()
    with torch.no_grad():
        logits = observer(counts, lengths)
        habit = (
            ((choices * ~held_out).sum(1) / (~held_out).sum(1)).logit()[:, None].expand_as(logits)
        )
        return {
            "trials": len(counts),
            "hazard rate, 1/s": observer.log_hazard[-1].exp().item(),
            "click reliability": observer.logit_reliability[-1].sigmoid().item(),
            "held-out accuracy": ((logits > 0) == choices.bool())[held_out].float().mean().item(),
            "held-out loss, nats": losses(logits)[held_out].mean().item(),
            "the same for a bias alone": losses(habit)[held_out].mean().item(),
        }


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    for name, value in cross_validate(sys.argv[1]).items():
        print(f"{name:27}{value:.3g}")
