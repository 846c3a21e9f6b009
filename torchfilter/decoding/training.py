"""Training a decoder by gradient through its filter."""

import copy
import dataclasses
import hashlib
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from torchfilter.decoding import checkpoints, ranks
from torchfilter.filters import beliefs
from torchfilter.filters.beliefs import FilterState
from torchfilter.ops import checks
from torchfilter.ops.random import Generators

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
        clip: The greatest norm of a gradient.
    """

    iterations: int = 120
    streams: int = 16
    window: int = 40
    learning_rate: float = 0.025
    validate_every: int = 10
    patience: int = 4
    clip: float = 1.0

    def __post_init__(self) -> None:
        checks.require_count("iterations", self.iterations, minimum=0)
        for name in ("streams", "window", "validate_every", "patience"):
            checks.require_count(name, getattr(self, name))
        for name in ("learning_rate", "clip"):
            checks.require_positive(name, torch.tensor(getattr(self, name)))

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
        self, counts: Tensor, truth: Tensor, state: FilterState | None, generator: Generators
    ) -> tuple[Tensor, FilterState, dict[str, float]]:
        """The summed loss of the bins whose truth is not NaN, the next state, and any figures."""


def validation_bins(bins: int, streams: int) -> np.ndarray:
    """The middle fifth of each of `streams` equal stretches, `[streams, length]`.

    Behaviour changes over a recording, so validation is spread over it and not put at its end.
    """
    stretch = bins // streams
    return np.arange(streams)[:, None] * stretch + stretch * 2 // 5 + np.arange(stretch // 5)


class Trainer:
    """Minimises a loss outside the bins `held_out`, and keeps what does best inside them.

    The noise of a stream depends on the seed, the iteration and the stream alone. A resumed run
    therefore repeats an unbroken one, and several processes get the gradients of one.
    """

    def __init__(
        self,
        module: nn.Module,
        loss_of: Trainable,
        counts: Tensor,
        truth: Tensor,
        held_out: np.ndarray,
        settings: Training,
        seed: int,
    ) -> None:
        self.module, self.loss_of, self.settings, self.seed = module, loss_of, settings, seed
        self.counts, self.truth, self.held = (
            counts,
            truth,
            torch.from_numpy(held_out).to(counts.device),
        )
        self.taught = truth.index_fill(0, self.held.flatten(), math.nan)
        self.rows = ranks.my_rows(len(held_out))
        self.parameters = [p for p in module.parameters() if p.requires_grad]
        groups = [
            {"params": [p for p in self.parameters if (p.ndim >= 2) == table]}
            for table in (False, True)
        ]
        self.optimiser = torch.optim.Adam(groups)
        self.iteration, self.report = 0, TrainingReport(math.inf, math.inf, 0)
        self.best = copy.deepcopy(module.state_dict())
        self.state: FilterState | None = None

    def run(self, monitor: Monitor | None = None, checkpoint: Path | None = None) -> TrainingReport:
        """Train to the end. `checkpoint` is saved at each validation, and resumed if there."""
        settings, monitor = self.settings, monitor or (lambda iteration, figures: None)
        if checkpoint is not None and checkpoint.exists():
            self._restore(checkpoints.load(checkpoint, self._fingerprint()))
        else:
            loss = self.validate()
            self.report = TrainingReport(loss, loss, 0)
            monitor(0, {"loss/validation": loss})
        wait = settings.patience * settings.validate_every
        while self.iteration < min(settings.iterations, self.report.best_iteration + wait):
            figures = self.step()
            if (
                self.iteration % settings.validate_every == 0
                or self.iteration == settings.iterations
            ):
                figures["loss/validation"] = loss = self.validate()
                if loss < self.report.best_loss or (
                    math.isnan(self.report.best_loss) and math.isfinite(loss)
                ):
                    self.report = self.report._replace(
                        best_loss=loss, best_iteration=self.iteration
                    )
                    self.best = copy.deepcopy(self.module.state_dict())
                if checkpoint is not None:
                    self._save(checkpoint)
            monitor(self.iteration, figures)
        self.module.load_state_dict(self.best)
        return self.report

    def step(self) -> dict[str, float]:
        """One window of every stream, and one step of the optimiser."""
        settings, streams, device = self.settings, len(self.held), self.counts.device
        first = torch.arange(streams, device=device)[:, None] * (len(self.counts) // streams)
        bins = (
            first + self.iteration * settings.window + torch.arange(settings.window, device=device)
        ) % len(self.counts)
        rate = (
            settings.learning_rate
            * (1 + math.cos(math.pi * self.iteration / settings.iterations))
            / 2
        )
        self.optimiser.param_groups[0]["lr"], self.optimiser.param_groups[1]["lr"] = rate, rate / 4
        self.iteration += 1
        mine = bins[self.rows.start : self.rows.stop]
        total, state, figures = self.loss_of(
            self.counts[mine], self.taught[mine], self.state, self._generators(self.iteration)
        )
        loss = total / _scored(self.taught[bins])
        gradients = [
            g.contiguous()
            for g in torch.autograd.grad(loss, self.parameters, materialize_grads=True)
        ]
        ranks.add_up([loss := loss.detach(), *gradients])
        for parameter, gradient in zip(self.parameters, gradients, strict=True):
            parameter.grad = gradient
        norm = nn.utils.clip_grad_norm_(self.parameters, settings.clip)
        if (loss + norm).isfinite():
            self.optimiser.step()
            self.state = state.detach()
        else:
            warnings.warn(
                f"iteration {self.iteration} is skipped: its loss is not finite",
                RuntimeWarning,
                stacklevel=2,
            )
        return {**figures, "loss/training": loss.item(), "gradient_norm": norm.item()}

    def validate(self) -> float:
        """The mean loss of the held-out bins, after a run-up. Every call has the same noise."""
        held, window = self.held[self.rows.start : self.rows.stop], self.settings.window
        run_up = held[:, :1] + torch.arange(-2 * window, 0, device=held.device)
        bins = torch.cat([run_up, held], dim=1) % len(self.counts)
        target = self.truth[bins]
        target[:, : run_up.shape[1]] = math.nan
        generators, state, total = self._generators(0), None, target.new_zeros(())
        # Gradients stay on, so that a compiled filter reuses the step it compiled for training.
        for part, answer in zip(
            bins.split(window, dim=1), target.split(window, dim=1), strict=True
        ):
            loss, state, _ = self.loss_of(self.counts[part], answer, state, generators)
            total, state = total + loss.detach(), state.detach()
        ranks.add_up([total])
        return (total / _scored(self.truth[self.held])).item()

    def _generators(self, iteration: int) -> list[torch.Generator]:
        seeds = (
            np.random.SeedSequence([self.seed, iteration, row]).generate_state(1)
            for row in self.rows
        )
        return [torch.Generator().manual_seed(int(seed[0])) for seed in seeds]

    def _fingerprint(self) -> str:
        shapes = [list(x.shape) for x in self.best.values()]
        digest = hashlib.sha256(
            repr((dataclasses.astuple(self.settings), self.seed, shapes)).encode()
        )
        for x in (self.counts, self.truth.nan_to_num()):
            digest.update(x.cpu().contiguous().numpy().tobytes())
        return digest.hexdigest()

    def _save(self, path: Path) -> None:
        streams = None
        if self.state is not None:
            streams = [ranks.join_rows(x) for x in (*self.state.belief, self.state.time)]
        contents = {
            "iteration": self.iteration,
            "report": tuple(self.report),
            "weights": self.module.state_dict(),
            "best": self.best,
            "optimiser": self.optimiser.state_dict(),
            "belief": None if self.state is None else type(self.state.belief).__name__,
            "streams": streams,
        }
        if ranks.is_first():
            checkpoints.save(path, self._fingerprint(), contents)

    def _restore(self, contents: dict[str, Any]) -> None:
        self.iteration, self.report, self.best = (
            contents["iteration"],
            TrainingReport(*contents["report"]),
            contents["best"],
        )
        self.module.load_state_dict(contents["weights"])
        self.optimiser.load_state_dict(contents["optimiser"])
        if contents["streams"] is not None:
            *fields, time = (x[self.rows.start : self.rows.stop] for x in contents["streams"])
            self.state = FilterState(getattr(beliefs, contents["belief"])(*fields), time)


def _scored(truth: Tensor) -> Tensor:
    return truth.isfinite().all(-1).sum().clamp_min(1)
