"""A recording laid out for training: folds for cross-fitting, and blocks for validation.

Whatever is estimated in closed form is estimated once without each fold. A fold's bins are then
decoded by a model that has not seen them, so training and calibration meet honest errors.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.ndimage import binary_dilation
from torch import Tensor

from torchfilter.decoding.space import Period, Space
from torchfilter.recordings import Recording

FOLDS = 5
FEWEST_BINS = 100
# In seconds: a block of validation, a filter's run-up before it, and the time after a gap that is
# not learned from, since a filter that runs through the gap is lost for a while.
_BLOCK, _RUN_UP, _SETTLING = 10.0, 15.0, 3.0
_MOST_STEPS, _MOST_SEGMENTS = 400, 8
Causal = Callable[[Tensor, Tensor | None], tuple[Tensor, Tensor]]


def training_set(recording: Recording, period: Period) -> tuple[Recording, Space, list[int]]:
    """What can be learned from, or an error that says why nothing can.

    That is the recording without its long stretches of no behaviour, the space of the behaviour,
    and the active units: the columns of those that fire in tracked bins.
    """
    if not isinstance(recording, Recording):
        raise ValueError(f"recording is a {type(recording).__name__}; expected a Recording")
    if recording.continuous:
        raise ValueError("the recording has continuous features; this decoder needs spike counts")
    if recording.state is None:
        raise ValueError("the recording has no behaviour; expected some to fit on")
    if (tracked := recording.tracked).sum() < FEWEST_BINS:
        found = f"state has {tracked.sum()} tracked bins to fit on"
        raise ValueError(f"{found}; expected at least {FEWEST_BINS}")
    near = binary_dilation(tracked, iterations=math.ceil(2 / recording.dt))
    recording = recording if near.all() else recording[near]
    if not (active := np.flatnonzero((recording.counts[recording.tracked] > 0).any(0)).tolist()):
        raise ValueError("no unit fires in the tracked bins; expected spikes to learn from")
    return recording, Space.of(recording.state[recording.tracked], period), active


class Folds:
    """A recording cut into cross-validation folds. Tensors have time first.

    Attributes:
        counts: Those of the units that fire, `[T, U]`.
        truth: The scaled behaviour, NaN where it is unknown.
        targets: The same, also NaN in the blocks for validation and just after gaps.
        bounds: The first bin of each fold, and then T. Folds have equal shares of behaviour.
    """

    def __init__(self, recording: Recording, space: Space, active: list[int]) -> None:
        self.space, self.dt, self.starts = space, recording.dt, recording.starts
        self.counts = self.tensor(recording.counts[:, active])
        self.tracked = torch.from_numpy(recording.tracked).to(space.low.device)
        self.truth = space.scaled(recording.state).masked_fill(~self.tracked[:, None], math.nan)
        self.rates = (self.counts.nansum(0) + 0.5) / (~self.counts.isnan()).sum(0).clamp_min(1)
        shares = np.array_split(np.flatnonzero(recording.tracked), FOLDS)
        self.bounds = [0, *(int(share[0]) for share in shares[1:]), len(recording)]
        self.block = max(1, min(self.steps(_BLOCK), min(map(len, shares)) // 5))
        self.run_up = min(self.steps(_RUN_UP), 3 * self.block)
        self._shared: dict[str, Tensor] = {}
        self.targets = self.truth.clone()
        for fold in range(FOLDS):
            bins = self._blocks(fold, validation=True)
            self.targets[bins[bins < self.bounds[fold + 1]]] = math.nan
        usual = len(recording) // (len(self.starts) + FOLDS)
        for start in {*self.starts.tolist(), *self.bounds}:
            self.targets[start : start + min(self.steps(_SETTLING), usual // 4)] = math.nan

    def __len__(self) -> int:
        return len(self.counts)

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.space.low)

    def steps(self, seconds: float) -> int:
        return min(max(1, round(seconds / self.dt)), _MOST_STEPS)

    def span(self, fold: int) -> slice:
        return slice(self.bounds[fold], self.bounds[fold + 1])

    def through(self, fn: Causal) -> Tensor:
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

    def shared(self, name: str, fn: Causal) -> Tensor:
        """`through`, done once for all the methods that ask for it by this name."""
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
