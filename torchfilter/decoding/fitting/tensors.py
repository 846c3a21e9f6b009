"""A recording's counts or features as tensors, with what is known of where its stretches begin."""

import itertools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchfilter.decoding.fitting import progress
from torchfilter.decoding.units.features import Features
from torchfilter.recordings import Recording

_CHUNK = 2048
Causal = Callable[[Tensor, Tensor | None], tuple[Tensor, Tensor]]


class RecordingTensors:
    """The `columns` `[T, U]` of a recording, with the dtype and device of `like`.

    Attributes:
        values: The counts, or the standardised features.
        counts: The same counts, or the features' events.
        rates: The mean of each column of `counts`.
        first: For each bin, the first of its trial, or of its stretch without a gap.
    """

    def __init__(
        self, recording: Recording, columns: np.ndarray, like: Tensor, features: Features | None
    ) -> None:
        self.starts = recording.starts
        self.features = features
        lengths = np.diff(self.starts, append=len(recording))
        self.first = torch.from_numpy(self.starts.repeat(lengths)).to(like.device)
        self.counts = self.values = torch.from_numpy(columns).to(like)
        if recording.continuous:
            if self.features is None:
                self.features = Features(columns.shape[1]).to(like)
                self.features.learn(self.values)
            self.values = self.features(self.values)
            self.counts = self.through(self.features.events, self.values)
        seen = sum((~part.isnan()).sum(0) for part in self.counts.split(_CHUNK))
        self.rates = (self.counts.nansum(0) + 0.5) / torch.as_tensor(seen).clamp_min(1)
        self._shared: dict[str, Tensor] = {}

    def __len__(self) -> int:
        return len(self.counts)

    def through(self, fn: Causal, x: Tensor) -> Tensor:
        """Apply a causal `fn(x [1, n, U], memory)` to all of `x`, starting afresh after gaps.

        Its results have time last but one.
        """
        out = None
        memory = None
        chunks = [
            (slice(start, min(start + _CHUNK, end)), start == first)
            for first, end in itertools.pairwise([*self.starts.tolist(), len(x)])
            for start in range(first, end, _CHUNK)
        ]
        for bins, afresh in progress.steps("following each unit", chunks):
            part, memory = fn(x[None, bins], None if afresh else memory)
            if out is None:
                out = part.new_empty(*part.shape[:-3], len(x), part.shape[-1])
            out[..., bins, :] = part.squeeze(-3)
        assert out is not None
        return out

    def shared(self, name: str, fn: Causal, x: Tensor) -> Tensor:
        """`through`, done once for all the methods that ask for it by this name."""
        if name not in self._shared:
            self._shared[name] = self.through(fn, x)
        return self._shared[name]

    def release(self) -> None:
        """Free what is `shared`, as soon as no method holds it."""
        self._shared.clear()
