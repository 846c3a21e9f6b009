"""A call from its checked data to its result, with one warning of all that casts doubt on it."""

from collections.abc import Callable
from typing import NamedTuple

from torchfilter.engine import doubts, loop, smoothing, unregistered
from torchfilter.engine.calls import make_call
from torchfilter.engine.data import Data
from torchfilter.engine.paths import Explanation
from torchfilter.engine.recursion import Recursion
from torchfilter.engine.result import FilterResult, Keep
from torchfilter.engine.state import FilterState
from torchfilter.engine.step import Call
from torchfilter.models import short_cuts
from torchfilter.models.component import adapt
from torchfilter.ops import rows
from torchfilter.ops.random import Generators

Job = Callable[[Call], FilterResult]


class Jobs(NamedTuple):
    """What does a filter's calls on whole sequences. A family may have its own."""

    filtering: Job = loop.run
    smoothing: Callable[..., Job] = smoothing.job
    explaining: Callable[[Call], Explanation] = loop.explain


def run(
    job: Job,
    f: Recursion,
    data: Data,
    state: FilterState | None,
    generator: Generators,
    keep: Keep,
    *,
    predict: bool = True,
    correct: bool = True,
    stream: doubts.Stream | None = None,
) -> tuple[FilterResult, Call]:
    """An online step belongs to a `stream`, whose first step alone looks at the model's layers."""
    if stream is None or not stream.steps:
        adapt(f)
    else:
        short_cuts.refresh_terms(f.model.signal)
        short_cuts.refresh_terms(f.model.observation)
    with doubts.gathered(stream):
        mark = rows.graph_mark()
        result = job(call := make_call(f, data, state, generator, keep, predict, correct))
        if correct:
            unregistered.examine(f, result.state, mark, (data, state))
    return result, call
