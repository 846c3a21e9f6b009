"""The interface between the time loop and the ways to take its steps."""

from typing import ClassVar

from torchfilter.engine.call import Data
from torchfilter.engine.result import Record
from torchfilter.engine.state import FilterState


class Declined(Exception):
    """A runner cannot serve this call, for the reason given. The next one is tried.

    `surprising` says that the user asked for this path and has no cause to expect the refusal.
    """

    def __init__(self, reason: str, surprising: bool = False) -> None:
        super().__init__(reason)
        self.surprising = surprising


class Runner:
    """Is built from a `Call`, and then takes its steps a chunk at a time.

    It may raise `Declined` at any point. The call then starts again, on a slower path.
    """

    name: ClassVar[str]
    # The steps in a chunk. Their inputs are laid out together, so memory does not grow with T.
    chunk = 512
    # For a sweep: whether it launches something for every step, so that one kernel is better.
    launches_each_step = False

    def __call__(self, state: FilterState, data: Data) -> tuple[FilterState, Record]:
        raise NotImplementedError

    def review(self, record: Record) -> None:
        """The last chance to decline, with the results of all chunks."""
