"""Training the latent model: it predicts the units that are hidden from its filter."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchfilter.decoding.fitting import distributed
from torchfilter.decoding.fitting.folds import FOLDS, Folds
from torchfilter.decoding.fitting.trainable import Trainable, Validation
from torchfilter.decoding.methods.latent import steady
from torchfilter.decoding.methods.latent.layer import LatentDynamics
from torchfilter.decoding.passes import Pass
from torchfilter.engine.filter import Filter

_RATE, _DECAY, _LOADINGS_DECAY = 1e-2, 0.3, 0.1
# What the error of the behaviour counts for, against the surprise of a bin's hidden units.
_BEHAVIOUR_WEIGHT = 1.5
# The smoother's share in the first stage's loss. Without it, the dynamics suit filtering alone.
_SMOOTHED_SHARE = 0.3


class TrainableLatent(Trainable):
    """Trains `layer` through the filter `through`, or through its steady state if that is None.

    In each block for validation a quarter of the units is neither seen nor learned from. The loss
    is the negative log-likelihood a bin of hidden units, less that under their mean rates.
    If there is a `head` from the state to the behaviour, its error is added, so that the state
    learns to carry the behaviour.
    """

    def __init__(
        self,
        folds: Folds,
        seed: int,
        layer: LatentDynamics,
        through: Filter | None,
        head: nn.Module | None,
    ) -> None:
        super().__init__(folds, seed)
        self.layer, self.through = layer, [through]  # A list keeps it out of the state_dict.
        self.head = head
        self.iterations = 800 if through is None else 60
        blocks = zip(*(folds.scored(k, True) for k in range(FOLDS)), strict=True)
        self.bins, scored = (torch.cat(x)[:, folds.brief(False)] for x in blocks)
        turns = torch.arange(len(self.bins), device=scored.device) % 4
        self.quarter = torch.full((len(folds),), -1, device=scored.device)
        self.quarter[self.bins[scored]] = turns[:, None].expand_as(scored)[scored]
        self.scored = scored
        self.quarters = torch.arange(layer.units, device=scored.device) % 4
        self.usual = torch.zeros_like(folds.rates) if layer.continuous else folds.rates.log()

    def groups(self) -> list[dict[str, Any]]:
        layer, pace = self.layer, 1.0 if self.through[0] is None else 0.1
        networks = [*layer.drift.network.parameters(), *layer.correction.parameters()]
        networks += [] if self.head is None else self.head.parameters()
        tables = [p for p in networks if p.ndim > 1] + [layer.drift.coupling]
        rest = [
            p for p in self.parameters() if not any(p is q for q in [*tables, layer.loadings.rows])
        ]
        return [
            {"params": tables, "lr": _RATE * pace, "weight_decay": _DECAY},
            {"params": [layer.loadings.rows], "lr": _RATE * pace, "weight_decay": _LOADINGS_DECAY},
            {"params": rest, "lr": _RATE * pace},
        ]

    def windows(self, iteration: int, streams: int, window: int) -> Tensor:
        stage = int(self.through[0] is None)
        generator = torch.Generator().manual_seed((self.seed + 7919 * iteration + stage) % 2**63)
        return self.folds.anywhere(torch.rand(streams, generator=generator), window)

    def scored_bins(self, bins: Tensor) -> Tensor:
        return bins.new_full((), bins.numel())

    def loss(self, fold: int, bins: Tensor, state: object, how: Pass) -> tuple[Tensor, None]:
        y, withheld = self._values(bins)
        y, hidden = y.masked_fill(withheld, math.nan), self.layer.hide(len(bins), how.generator)
        return self._misfit(y, hidden, hidden, self.targets(bins), how), None

    @torch.no_grad()
    def validate(self, blocks_only: bool = True, smooth: bool = False) -> Validation:
        y, withheld = self._values(self.bins)
        how = Pass(torch.Generator().manual_seed(self.seed))
        scored = self.scored[..., None]
        truth = self.folds.truth[self.bins].masked_fill(~scored, math.nan)
        total = self._misfit(y, withheld, withheld & scored, truth, how)
        loss = distributed.from_first((total / self.scored.sum()).item())
        return Validation(loss, loss)

    def _values(self, bins: Tensor) -> tuple[Tensor, Tensor]:
        """The values of the bins, and which of them are withheld for validation."""
        y = self.folds.blank(self.folds.values[bins], bins)
        return y, self.quarter[bins][..., None] == self.quarters

    def _misfit(
        self, y: Tensor, hidden: Tensor, scored: Tensor, truth: Tensor, how: Pass
    ) -> Tensor:
        layer, (through,), seen = self.layer, self.through, y.masked_fill(hidden, math.nan)
        targets = y.masked_fill(~scored, math.nan)
        if through is None:
            causal, smoothed = steady.means(layer, seen, self.folds.rates)
            losses = (self._loss(path, targets, truth) for path in (causal, smoothed))
            loss = torch.lerp(next(losses), next(losses), _SMOOTHED_SHARE)
        else:
            loss = self._loss(how.run(through, seen, None).mean, targets, truth)
        if layer.continuous:
            return loss - targets.square().nansum() / 2
        return loss - layer.surprise(self.usual, targets).sum()

    def _loss(self, latent: Tensor, targets: Tensor, truth: Tensor) -> Tensor:
        loss = self.layer.surprise(self.layer.drive(latent), targets).sum()
        if self.head is None:
            return loss
        gaps = self.head(latent) - self.folds.space.embed(truth.nan_to_num())
        errors = (gaps.square().sum(-1) + 1e-6).sqrt() * truth[..., 0].isfinite()
        return loss + _BEHAVIOUR_WEIGHT * errors.sum()
