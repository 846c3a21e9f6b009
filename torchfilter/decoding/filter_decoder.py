"""The decoders that are made of one filter."""

from pathlib import Path
from typing import Any

from torch import Tensor

from torchfilter.decoding.base import Decoder
from torchfilter.decoding.learners import Learner, Trial
from torchfilter.decoding.lessons import Lesson
from torchfilter.decoding.posteriors import Posterior
from torchfilter.decoding.training import Monitor, Trainer, Training
from torchfilter.engine.filter import Filter
from torchfilter.engine.result import Chunks
from torchfilter.engine.state import FilterState
from torchfilter.ops.random import Generators

# The front end takes at least this many bins at a time, and more while they have few counts.
_CHUNK, _NUMBERS = 512, 2**15


class FilterDecoder(Decoder):
    """A causal front end that turns counts into observations, and one filter that takes those."""

    filter: Filter

    def _start(self, lesson: Lesson) -> Learner:
        """The closed-form fit."""
        raise NotImplementedError

    def _observe(self, counts: Tensor, memory: Any) -> tuple[Tensor, Any]:
        """Observations `[B, T, L]` for float64 counts `[B, T, U]`, and what to go on from."""
        raise NotImplementedError

    def _for_smoothing(self, y: Tensor) -> Tensor:
        return y

    def _infer(
        self, y: Tensor, state: FilterState | None, generator: Generators, smooth: bool
    ) -> tuple[Posterior, FilterState]:
        raise NotImplementedError

    def _fit(
        self,
        lesson: Lesson,
        training: Training,
        monitor: Monitor | None,
        checkpoints: Path | None,
        learner: Learner | None = None,
    ) -> list[Trial]:
        learner = self._start(lesson) if learner is None else learner
        if checkpoints is not None:
            checkpoints.mkdir(parents=True, exist_ok=True)
        path = None if checkpoints is None else checkpoints / f"{self.method}.pt"
        self.reports[self.method] = Trainer(self.method, learner, training).run(monitor, path)
        learner.tune_smoother()
        trials = [learner.trial(smooth) for smooth in (False, True)]
        learner.finish()
        return trials

    def _run(
        self,
        counts: Tensor,
        carry: Any,
        generator: Generators,
        smooth: bool = False,
        back: bool = True,
    ) -> tuple[Posterior, Any]:
        (memory, state), parts = carry or (None, None), Chunks(counts.shape[1])
        for chunk in counts.split(max(_CHUNK, _NUMBERS // counts[:, 0].numel()), dim=1):
            # In float64 the result does not depend on where the chunks are cut, nor then do the
            # particles that are resampled by it.
            y, memory = self._observe(chunk.double(), memory)
            parts.add((y.to(self.anchor.dtype).transpose(0, 1),))
        (y,) = parts.join()
        posterior, state = self._infer(
            self._for_smoothing(y) if smooth else y, state, generator, smooth and back
        )
        return posterior, (memory, state)
