"""Training a decoder by gradient through its filter."""

import copy
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from torchfilter.filters.beliefs import FilterState
from torchfilter.ops import checks

# Called after each iteration with its number and its figures; iteration 0 is the start.
Monitor = Callable[[int, dict[str, float]], None]


@dataclass(frozen=True)
class Training:
    """Truncated backpropagation on parallel streams that carry their belief from window to window.

    Attributes:
        iterations: The most optimiser steps. The best parameters on validation are kept.
        streams: How many stretches of the recording are filtered side by side.
        window: The bins that one gradient reaches back through.
        learning_rate: Adam's, for the few parameters that act everywhere; tables get a quarter.
        validate_every: The iterations between validations.
        patience: Training stops after this many validations in a row that bring no gain.
    """

    iterations: int = 120
    streams: int = 16
    window: int = 40
    learning_rate: float = 0.025
    validate_every: int = 10
    patience: int = 4

    def __post_init__(self) -> None:
        checks.require_count("iterations", self.iterations, minimum=0)
        for name in ("streams", "window", "validate_every", "patience"):
            checks.require_count(name, getattr(self, name))
        checks.require_positive("learning_rate", torch.tensor(self.learning_rate))

    @classmethod
    def for_recording(cls, bins: int, iterations: int | None = None) -> "Training":
        """The defaults, with about six passes over `bins` bins unless `iterations` is given."""
        passes = 6 * bins // (cls.streams * cls.window)
        return cls(min(max(passes, 30), 200) if iterations is None else iterations)


class TrainingReport(NamedTuple):
    """The validation loss, in nats a bin, before training and at the iteration that was kept."""

    initial_loss: float
    best_loss: float
    best_iteration: int


class Trainable(Protocol):
    def __call__(
        self, counts: Tensor, truth: Tensor, state: FilterState | None, generator: torch.Generator
    ) -> tuple[Tensor, FilterState, dict[str, float]]:
        """The summed loss of the bins whose truth is not NaN, the next state, and any figures."""


def validation_bins(bins: int, streams: int) -> np.ndarray:
    """The middle fifth of each of `streams` equal stretches, `[streams, length]`.

    Behaviour changes over a session, so validation is spread over it and not put at its end.
    """
    stretch = bins // streams
    return np.arange(streams)[:, None] * stretch + stretch * 2 // 5 + np.arange(stretch // 5)


def train(
    module: nn.Module,
    loss_of: Trainable,
    counts: Tensor,
    truth: Tensor,
    held_out: np.ndarray,
    settings: Training,
    generator: torch.Generator,
    monitor: Monitor | None = None,
) -> TrainingReport:
    """Minimise the loss outside the bins `held_out`, and keep what does best inside them."""
    monitor = monitor or (lambda iteration, figures: None)
    held = torch.from_numpy(held_out).to(counts.device)
    taught = truth.index_fill(0, held.flatten(), math.nan)
    seed = int(torch.randint(2**62, (), generator=generator))

    def validate() -> float:
        return _validation_loss(loss_of, counts, truth, held, settings.window, seed)

    parameters = [p for p in module.parameters() if p.requires_grad]
    rate = settings.learning_rate
    optimiser = torch.optim.Adam(
        [
            {"params": [p for p in parameters if p.ndim < 2], "lr": rate},
            {"params": [p for p in parameters if p.ndim >= 2], "lr": rate / 4},
        ]
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, max(settings.iterations, 1))
    start = validate()
    report, best = TrainingReport(start, start, 0), copy.deepcopy(module.state_dict())
    monitor(0, {"loss/validation": start})
    bins = torch.arange(len(held))[:, None] * (len(counts) // len(held)) + torch.arange(
        settings.window
    )
    state = None
    for iteration in range(1, settings.iterations + 1):
        window = ((bins + (iteration - 1) * settings.window) % len(counts)).to(counts.device)
        total, state, figures = loss_of(counts[window], taught[window], state, generator)
        loss, state = total / _scored(taught[window]), state.detach()
        optimiser.zero_grad()
        loss.backward()
        norm = nn.utils.clip_grad_norm_(parameters, 1.0)
        if (loss + norm).isfinite():
            optimiser.step()
        else:
            warnings.warn(f"iteration {iteration} is skipped: its loss is not finite", stacklevel=2)
        schedule.step()
        figures.update({"loss/training": loss.item(), "gradient_norm": norm.item()})
        if iteration % settings.validate_every == 0 or iteration == settings.iterations:
            figures["loss/validation"] = current = validate()
            if current < report.best_loss:
                report, best = (
                    TrainingReport(start, current, iteration),
                    copy.deepcopy(module.state_dict()),
                )
        monitor(iteration, figures)
        if iteration - report.best_iteration >= settings.patience * settings.validate_every:
            break
    module.load_state_dict(best)
    return report


def _scored(truth: Tensor) -> Tensor:
    return truth.isfinite().all(-1).sum().clamp_min(1)


def _validation_loss(
    loss_of: Trainable, counts: Tensor, truth: Tensor, held: Tensor, window: int, seed: int
) -> float:
    """The mean loss of the held-out bins, after a run-up. Every call has the same noise."""
    run_up = held[:, :1] + torch.arange(-2 * window, 0, device=held.device)
    bins = torch.cat([run_up, held], dim=1) % len(counts)
    target = truth[bins]
    target[:, : run_up.shape[1]] = math.nan
    generator, state, total = torch.Generator().manual_seed(seed), None, 0.0
    # Gradients stay on, so that a compiled filter reuses the step it compiled for training.
    for part, answer in zip(bins.split(window, dim=1), target.split(window, dim=1), strict=True):
        loss, state, _ = loss_of(counts[part], answer, state, generator)
        total, state = total + loss.item(), state.detach()
    return total / _scored(target).item()
