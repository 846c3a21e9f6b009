"""A recording laid out for training: folds for cross-fitting, and blocks for validation.

Whatever is estimated in closed form is estimated once without each fold. A fold's bins are then
decoded by a model that has not seen them, so training and calibration meet honest errors.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.ndimage import binary_dilation
from torch import Tensor

from torchfilter.decoding.space import Space
from torchfilter.recordings import Recording

FOLDS = 5
FEWEST_BINS = 100
# In seconds: a block of validation, a filter's run-up before it, and the time after a gap that is
# not learned from, since a filter that runs through the gap is lost for a while.
_BLOCK, _RUN_UP, _SETTLING = 10.0, 15.0, 3.0
_MOST_STEPS, _MOST_SEGMENTS = 400, 8


def active_units(recording: Recording) -> list[int]:
    """The columns of the units that fire in tracked bins."""
    return np.flatnonzero((recording.counts[recording.tracked] > 0).any(0)).tolist()


def trim(recording: Recording) -> Recording:
    """The recording without its long stretches of no behaviour, if it can be learned from."""
    if not isinstance(recording, Recording):
        raise ValueError(f"recording is a {type(recording).__name__}; expected a Recording")
    if recording.state is None:
        raise ValueError("the recording has no behaviour; expected some to fit on")
    if (tracked := recording.tracked).sum() < FEWEST_BINS:
        found = f"state has {tracked.sum()} tracked bins to fit on"
        raise ValueError(f"{found}; expected at least {FEWEST_BINS}")
    near = binary_dilation(tracked, iterations=math.ceil(2 / recording.dt))
    recording = recording if near.all() else recording[near]
    if not active_units(recording):
        raise ValueError("no unit fires in the tracked bins; expected spikes to learn from")
    return recording


class Lesson:
    """Tensors have time first.

    Attributes:
        counts: Those of the units that fire, `[T, U]`.
        truth: The scaled behaviour, NaN where it is unknown.
        taught: The same, also NaN in the blocks for validation and just after gaps.
        bounds: The first bin of each fold, and then T. Folds have equal shares of behaviour.
    """

    def __init__(self, recording: Recording, space: Space, active: Tensor) -> None:
        self.space, self.dt, self.starts = space, recording.dt, recording.starts
        self.counts = torch.from_numpy(recording.counts[:, active.cpu().numpy()]).to(space.low)
        self.tracked = torch.from_numpy(recording.tracked).to(active.device)
        self.truth = space.scaled(recording.state).masked_fill(~self.tracked[:, None], math.nan)
        self.rates = (self.counts.nansum(0) + 0.5) / (~self.counts.isnan()).sum(0).clamp_min(1)
        shares = np.array_split(np.flatnonzero(recording.tracked), FOLDS)
        self.bounds = [0, *(int(share[0]) for share in shares[1:]), len(recording)]
        self.block = max(1, min(self.steps(_BLOCK), min(map(len, shares)) // 5))
        self.run_up = min(self.steps(_RUN_UP), 3 * self.block)
        self._shared: dict[str, Tensor] = {}
        self.taught = self.truth.clone()
        for fold in range(FOLDS):
            bins = self._blocks(fold, validation=True)
            self.taught[bins[bins < self.bounds[fold + 1]]] = math.nan
        usual = len(recording) // (len(self.starts) + FOLDS)
        for start in {*self.starts.tolist(), *self.bounds}:
            self.taught[start : start + min(self.steps(_SETTLING), usual // 4)] = math.nan

    def __len__(self) -> int:
        return len(self.counts)

    def steps(self, seconds: float) -> int:
        return min(max(1, round(seconds / self.dt)), _MOST_STEPS)

    def span(self, fold: int) -> slice:
        return slice(self.bounds[fold], self.bounds[fold + 1])

    def through(self, fn: Callable[[Tensor, Any], tuple[Tensor, Any]]) -> Tensor:
        """Apply a causal `fn(counts [1, n, U], memory)` to it all, starting afresh after gaps.

        Its results have time last but one.
        """
        parts = []
        for stretch in self.counts.tensor_split(self.starts[1:].tolist()):
            memory = None
            for counts in stretch.split(2048):
                part, memory = fn(counts[None], memory)
                parts.append(part.squeeze(-3))
        return torch.cat(parts, dim=-2)

    def shared(self, name: str, fn: Callable[[Tensor, Any], tuple[Tensor, Any]]) -> Tensor:
        """`through`, done once for all the learners that ask for it by this name."""
        if name not in self._shared:
            self._shared[name] = self.through(fn)
        return self._shared[name]

    def windows(self, fold: int, turn: int, streams: int, window: int) -> Tensor:
        """The bins `[streams, window]` of streams that go round and round a fold."""
        first, length = self.bounds[fold], self.bounds[fold + 1] - self.bounds[fold]
        offsets = self._range(streams)[:, None] * length // streams + turn * window
        return first + (offsets + self._range(window)) % length

    def segments(self, fold: int, validation: bool, smooth: bool = False) -> tuple[Tensor, Tensor]:
        """Bins `[S, n]` to decode, and their truth, which is NaN in the run-up and the run-out."""
        inner = self._blocks(fold, validation)
        before = inner[:, :1] + self._range(self.run_up) - self.run_up
        after = inner[:, -1:] + 1 + self._range(self.block if smooth else 0)
        bins = torch.cat([before, inner, after], dim=1)
        scored = (bins >= inner[:, :1]) & (bins <= inner[:, -1:]) & (bins < self.bounds[fold + 1])
        bins = bins % len(self)
        return bins, self.truth[bins].masked_fill(~scored[..., None], math.nan)

    def _blocks(self, fold: int, validation: bool) -> Tensor:
        """Every fifth block of a fold, or else longer ones that cover it; a few, if it is long."""
        length = self.block if validation else 3 * self.block
        first, stride = (2 * length, 5 * length) if validation else (0, length)
        starts = range(self.bounds[fold] + first, self.bounds[fold + 1], stride)
        picks = np.unique(np.linspace(0, len(starts) - 1, _MOST_SEGMENTS).round().astype(int))
        chosen = torch.tensor([starts[k] for k in picks], device=self.counts.device)
        return chosen[:, None] + self._range(length)

    def _range(self, count: int) -> Tensor:
        return torch.arange(count, device=self.counts.device)
