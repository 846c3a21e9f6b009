"""Trading time for memory in the backward pass."""

import math

from torch.utils.checkpoint import checkpoint

from torchfilter.engine.call import Data
from torchfilter.engine.result import Record
from torchfilter.engine.runners.base import Runner
from torchfilter.engine.state import FilterState
from torchfilter.ops import precision


class Checkpoints(Runner):
    """Has another runner take √T steps at a time, and take them again for their gradient.

    The noise is a function of the keys, so the second pass repeats the first exactly.
    """

    def __init__(self, inner: Runner, steps: int) -> None:
        self.inner = inner
        self.chunk = math.isqrt(steps)

    def __call__(self, state: FilterState, data: Data) -> tuple[FilterState, Record]:
        return checkpoint(self._take, state, data, use_reentrant=False)

    def _take(self, state: FilterState, data: Data) -> tuple[FilterState, Record]:
        with precision.full(data.y.device):  # The second pass comes after the call has ended.
            return self.inner(state, data)

    def review(self, record: Record) -> None:
        self.inner.review(record)
