"""The form that a decoder has while it is fitted."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchfilter.decoding.lessons import FOLDS, Lesson
from torchfilter.decoding.posteriors import Posterior
from torchfilter.engine.state import FilterState
from torchfilter.ops.random import Generators

# The loss is the error of the mean plus this much of the truth's negative log-density.
_DENSITY_WEIGHT = 0.12


class Trial(NamedTuple):
    """Posteriors of bins that the model had not seen, `[n, ...]` each, and the scaled truth."""

    mean: Tensor
    marginals: Tensor
    truth: Tensor
    folds: Tensor


class Learner(nn.Module):
    """Holds what is trained, and decodes each fold by a model that was made without it."""

    # The default number of optimiser steps.
    iterations: int

    def __init__(self, lesson: Lesson, seed: int) -> None:
        super().__init__()
        self.lesson, self.seed = lesson, seed

    def posterior(
        self,
        fold: int,
        bins: Tensor,
        state: FilterState | None,
        generator: Generators,
        smooth: bool = False,
    ) -> tuple[Posterior, FilterState | None]:
        raise NotImplementedError

    def unseen(self, segments: list[Tensor], smooth: bool) -> Iterator[Posterior]:
        """The posterior of each fold's bins, from a fresh start."""
        for fold, bins in enumerate(segments):
            yield self.posterior(fold, bins, None, None, smooth)[0]

    def tune_smoother(self) -> None:
        """Choose, after training, whatever the smoother does not share with the filter."""

    def finish(self) -> None:
        """Give the decoder the model of all folds."""
        raise NotImplementedError

    def groups(self) -> list[dict[str, Any]]:
        """The optimiser's parameter groups, with their learning rates."""
        few, tables = ([p for p in self.parameters() if (p.ndim > 1) == t] for t in (False, True))
        return [{"params": few, "lr": 0.06}, {"params": tables, "lr": 0.025, "weight_decay": 0.7}]

    def windows(self, iteration: int, streams: int, window: int) -> Tensor:
        """The bins of one iteration, streams first. The folds take turns."""
        return self.lesson.windows(iteration % FOLDS, iteration // FOLDS, streams, window)

    def targets(self, bins: Tensor) -> Tensor:
        return self.lesson.taught[bins]

    def loss(
        self, fold: int, bins: Tensor, state: FilterState | None, generator: Generators
    ) -> tuple[Tensor, FilterState | None]:
        """The summed loss of the bins that are taught, and the state to go on from."""
        posterior, state = self.posterior(fold, bins, state, generator)
        return self.losses(posterior, self.targets(bins))[0], state

    def losses(self, posterior: Posterior, truth: Tensor) -> tuple[Tensor, Tensor]:
        """The summed loss and the summed error of the bins whose truth is not NaN."""
        space, known = self.lesson.space, truth[..., 0].isfinite()
        gap = posterior.mean - space.embed(truth.nan_to_num())
        error = (gap.square().sum(-1) + 1e-6).sqrt()
        surprise = -(posterior.likelihood(space, truth) + 1e-5).log().mean(-1)
        return ((error + _DENSITY_WEIGHT * surprise) * known).sum(), (error * known).sum()

    @torch.no_grad()
    def validate(self, blocks_only: bool = True, smooth: bool = False) -> tuple[float, float]:
        """The mean loss and error of the blocks for validation, or of the folds at large."""
        sums = [
            torch.stack([*self.losses(posterior, truth), truth[..., 0].isfinite().sum()])
            for posterior, truth in self._scored(blocks_only, smooth)
        ]
        loss, error, count = torch.stack(sums).sum(0).tolist()
        return loss / max(count, 1), error / max(count, 1)

    @torch.no_grad()
    def trial(self, smooth: bool) -> Trial:
        parts = []
        for fold, (posterior, truth) in enumerate(self._scored(False, smooth)):
            known = truth[..., 0].isfinite()
            marginals, folds = (
                posterior.marginals(self.lesson.space),
                torch.full_like(known, fold, dtype=torch.long),
            )
            parts.append([x[known] for x in (posterior.mean, marginals, truth, folds)])
        return Trial(*map(torch.cat, zip(*parts, strict=True)))

    def _scored(self, validation: bool, smooth: bool) -> Iterator[tuple[Posterior, Tensor]]:
        pairs = [self.lesson.segments(fold, validation, smooth) for fold in range(FOLDS)]
        return zip(
            self.unseen([bins for bins, _ in pairs], smooth), [x for _, x in pairs], strict=True
        )
