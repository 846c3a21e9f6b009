"""What the steps of a call share, and what each of them leaves behind."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torchfilter.engine.result import Requests
from torchfilter.models.timeline import Stage


class Plan(NamedTuple):
    """A stage is None if that half of the step is left out."""

    signal: Stage | None
    observation: Stage | None
    period: Tensor | None
    keep: Requests


class Record(NamedTuple):
    """The results of many steps. Runners give them with time first."""

    mean: Tensor
    variance: Tensor
    log_likelihood: Tensor
    diverged: Tensor
    kept: Sequence[Tensor] = ()

    @classmethod
    def of(cls, columns: Sequence[Tensor]) -> "Record":
        mean, variance, log_likelihood, diverged, *kept = columns
        return cls(mean, variance, log_likelihood, diverged, kept)

    @property
    def columns(self) -> tuple[Tensor, ...]:
        return self.mean, self.variance, self.log_likelihood, self.diverged, *self.kept
