"""What a run carries from step to step."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from torchfilter.ops import display
from torchfilter.ops.rows import map_fields


class Belief(Protocol):
    """What a filter knows about the state: a named tuple of tensors, with the batch first."""

    def __iter__(self) -> Iterator[Tensor]: ...

    def is_sound(self) -> Tensor:
        """For each row, whether its moments are finite."""


class View(Protocol):
    """A belief as results and `keep` functions see it. `period` marks angles, as in `Step`."""

    def summarise(self, period: Tensor | None) -> tuple[Tensor, Tensor]:
        """The mean and the variance, `[B, D]` each."""

    def spread(self, period: Tensor | None) -> Tensor:
        """The covariance, `[B, D, D]`."""


class Summarised(Belief, View, Protocol):
    """A belief that is its own view, as most are."""


class NormalLaw(NamedTuple):
    """The law of the state at many steps, `[T, B, D]` and `[T, B, D, D]`."""

    mean: Tensor
    covariance: Tensor


class PointLaw(NamedTuple):
    """The same as points `[T or 1, B or 1, N, D]` with weights `[T, B, N]`."""

    points: Tensor
    weights: Tensor


class FilterState(NamedTuple):
    """Everything needed to continue a run. It always has a batch axis.

    The fields of the belief can be read from it directly, as in `state.particles`.

    Attributes:
        belief: The filter's belief after the last step.
        time: `[B]` in float64: the time of that belief, or the number of discrete steps taken.
        history: The latest data `[B, H, L]`, if the model asks for them.
    """

    belief: Any
    time: Tensor
    history: Tensor | None = None

    def __getattr__(self, name: str) -> Tensor:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.belief, name)

    def __repr__(self) -> str:
        return display.describe("FilterState", self._asdict())

    def detach(self) -> "FilterState":
        """The same state, cut off from the graph that produced it."""
        history = None if self.history is None else self.history.detach()
        return FilterState(map_fields(Tensor.detach, self.belief), self.time, history)
