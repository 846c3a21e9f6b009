"""Training a decoder by gradient through its filter."""

import copy
import dataclasses
import hashlib
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from torchfilter.decoding.fitting import checkpoints, distributed
from torchfilter.decoding.fitting.folds import FOLDS
from torchfilter.decoding.fitting.trainable import Trainable
from torchfilter.decoding.passes import Pass
from torchfilter.engine.state import FilterState
from torchfilter.filters.finite.belief import CategoricalBelief
from torchfilter.filters.particles import ParticleBelief
from torchfilter.ops import checks

# Gets the method, the iteration (0 is the start), the most iterations, and the latest figures.
Monitor = Callable[[str, int, int, dict[str, float]], None]
_VALIDATIONS, _WARM_UP = 5, 0.1
_BELIEFS = {kind.__name__: kind for kind in (CategoricalBelief, ParticleBelief)}


@dataclass(frozen=True)
class Training:
    """Truncated backpropagation on parallel streams that carry their belief from window to window.

    Attributes:
        iterations: The most optimiser steps; by default each decoder has its own number. With 0,
            the closed-form fit stands. The best parameters on validation are kept.
        streams: How many stretches of the recording are filtered side by side.
        window: The bins that one gradient reaches back through. With both at their defaults, the
            latent decoder takes 12 streams of 32 bins.
        pace: A factor on all of Adam's learning rates.
        validate_every: The iterations between validations; by default, a fifth of them all.
        patience: Training stops after this many validations in a row that bring no gain.
        clip: The greatest norm of a gradient.
        compile: Whether the latent decoder compiles its filter for training; by default, if there
            are enough iterations to repay it.
    """

    iterations: int | None = None
    streams: int = 24
    window: int = 48
    pace: float = 1.0
    validate_every: int | None = None
    patience: int = 4
    clip: float = 0.2
    compile: bool | None = None

    def __post_init__(self) -> None:
        for name in ("iterations", "streams", "window", "validate_every", "patience"):
            value = getattr(self, name)
            if value is not None:
                checks.require_count(name, value, minimum=int(name != "iterations"))
        for name in ("pace", "clip"):
            checks.require_positive(name, torch.tensor(getattr(self, name)))


class TrainingReport(NamedTuple):
    """The validation loss before training, and at the iteration that was kept."""

    initial_loss: float
    best_loss: float
    best_iteration: int


class TrainingRun(NamedTuple):
    """What one call of `fit` trains with, whom it tells, and where it saves its progress."""

    settings: Training
    monitor: Monitor | None
    checkpoints: Path | None

    def checkpoint(self, method: str) -> Path | None:
        if self.checkpoints is not None:
            self.checkpoints.mkdir(parents=True, exist_ok=True)
        return self.checkpoints and self.checkpoints / f"{method}.pt"


class Trainer:
    """Minimises a model's loss, and keeps what does best on validation.

    The noise of a stream depends on the seed, the iteration and the stream alone. A resumed run
    therefore repeats an unbroken one, and several processes get the gradients of one.
    """

    def __init__(self, method: str, trainable: Trainable, settings: Training) -> None:
        self.method = method
        self.trainable = trainable
        self.settings = settings
        if settings.iterations is None:
            self.most = trainable.iterations
        else:
            self.most = settings.iterations
        self.every = settings.validate_every or max(FOLDS, self.most // _VALIDATIONS)
        self.rows = distributed.my_rows(settings.streams)
        groups = trainable.groups()
        self.rates = [group["lr"] * settings.pace for group in groups]
        self.parameters = [p for group in groups for p in group["params"]]
        self.optimiser = torch.optim.AdamW(groups, betas=(0.85, 0.98), weight_decay=0)
        self.iteration = 0
        self.report = TrainingReport(math.inf, math.inf, 0)
        self.best = copy.deepcopy(trainable.state_dict())
        self.states: list[FilterState | None] = [None] * FOLDS

    def run(self, monitor: Monitor | None = None, checkpoint: Path | None = None) -> TrainingReport:
        """Train to the end. `checkpoint` is saved at each validation, and resumed if there."""
        monitor = monitor or (lambda *_: None)
        if checkpoint is not None and checkpoint.exists():
            self._restore(checkpoints.load(checkpoint, self._fingerprint()))
        else:
            loss = self.trainable.untrained.loss
            self.report = TrainingReport(loss, loss, 0)
            monitor(self.method, 0, self.most, {"loss/validation": loss})
        wait = self.settings.patience * self.every
        while self.iteration < min(self.most, self.report.best_iteration + wait):
            figures = self.step()
            if self.iteration % self.every == 0 or self.iteration == self.most:
                figures["loss/validation"] = loss = self.trainable.validate().loss
                if math.isfinite(loss) and not loss >= self.report.best_loss:
                    self.report = TrainingReport(self.report.initial_loss, loss, self.iteration)
                    self.best = copy.deepcopy(self.trainable.state_dict())
                if checkpoint is not None:
                    self._save(checkpoint)
            monitor(self.method, self.iteration, self.most, figures)
        self.trainable.load_state_dict(self.best)
        return self.report

    @torch.enable_grad()
    def step(self) -> dict[str, float]:
        """One window of every stream, and one step of the optimiser."""
        trainable = self.trainable
        settings = self.settings
        fold = self.iteration % FOLDS
        bins = trainable.windows(self.iteration, settings.streams, settings.window)
        share = min(
            (self.iteration + 1) / (_WARM_UP * self.most), 1, 2 - 2 * self.iteration / self.most
        )
        for group, rate in zip(self.optimiser.param_groups, self.rates, strict=True):
            group["lr"] = rate * share
        self.iteration += 1
        mine = bins[self.rows.start : self.rows.stop]
        total, state = trainable.loss(fold, mine, self.states[fold], Pass(self._generators()))
        loss = total / trainable.scored_bins(bins).clamp_min(1)
        found = torch.autograd.grad(loss, self.parameters, materialize_grads=True)
        gradients = [gradient.contiguous() for gradient in found]
        loss = loss.detach()
        distributed.add_up([loss, *gradients])
        for parameter, gradient in zip(self.parameters, gradients, strict=True):
            parameter.grad = gradient
        norm = nn.utils.clip_grad_norm_(self.parameters, settings.clip)
        figures = {"loss/training": loss.item(), "gradient_norm": norm.item()}
        if math.isfinite(sum(figures.values())):
            self.optimiser.step()
            self.states[fold] = None if state is None else state.detach()
        else:
            message = f"iteration {self.iteration} is skipped: its loss is not finite"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        if state is not None and isinstance(state.belief, ParticleBelief):
            figures["ess"] = state.belief.ess.mean().item()
        return figures

    def _generators(self) -> list[torch.Generator]:
        sources = (
            np.random.SeedSequence([self.trainable.seed, self.iteration, k]) for k in self.rows
        )
        return [torch.Generator().manual_seed(int(s.generate_state(1)[0])) for s in sources]

    def _fingerprint(self) -> str:
        shapes = [list(x.shape) for x in self.best.values()]
        folds = self.trainable.folds
        settings = dataclasses.asdict(self.settings)
        del settings["compile"]  # It changes the speed alone.
        recipe = (tuple(settings.values()), self.trainable.seed, shapes, folds.dt)
        digest = hashlib.sha256(repr(recipe).encode())
        for x in (folds.counts, folds.truth):
            digest.update(x.nan_to_num().cpu().contiguous().numpy().data)
        return digest.hexdigest()

    def _save(self, path: Path) -> None:
        streams = [
            None
            if state is None
            else (
                type(state.belief).__name__,
                *map(distributed.join_rows, (*state.belief, state.time)),
            )
            for state in self.states
        ]
        contents = {
            "iteration": self.iteration,
            "report": tuple(self.report),
            "weights": self.trainable.state_dict(),
            "best": self.best,
            "optimiser": self.optimiser.state_dict(),
            "streams": streams,
        }
        if distributed.is_first():
            checkpoints.save(path, self._fingerprint(), contents)

    def _restore(self, contents: dict[str, Any]) -> None:
        self.iteration = contents["iteration"]
        self.best = contents["best"]
        self.report = TrainingReport(*contents["report"])
        self.trainable.load_state_dict(contents["weights"])
        self.optimiser.load_state_dict(contents["optimiser"])
        for fold, saved in enumerate(contents["streams"]):
            if saved is not None:
                kind, *tensors = saved
                *fields, time = (x[self.rows.start : self.rows.stop] for x in tensors)
                self.states[fold] = FilterState(_BELIEFS[kind](*fields), time)
