"""What a sweep does, and when the time loop may use one."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchfilter.compiler import trees
from torchfilter.engine.data import Data
from torchfilter.engine.result import BELIEF, HELD, Requests, collect
from torchfilter.ops import rows

if TYPE_CHECKING:
    from torchfilter.engine.loop import Plan
    from torchfilter.engine.recursion import Recursion


class Sweep:
    """Filters many steps at once, leaving in a loop only what must be there.

    It need not handle failures: if a log-likelihood is not finite, the call runs again step by
    step. Tensors have time first.
    """

    # How many steps it takes at a time.
    chunk: int
    smooths_moments = False

    def __call__(self, belief: Any, data: Data) -> tuple[Any, tuple[Tensor, ...]]:
        """The belief after `data`, and the records that the plain loop would give."""
        raise NotImplementedError

    def smooth(self, filtered: Any) -> Any:
        """The smoothed beliefs, from the filtered ones. Both are `[T, B, ...]`."""
        raise NotImplementedError

    def smooth_moments(self, mean: Tensor, data: Data) -> tuple[Tensor, Tensor]:
        """If `smooths_moments`: the smoothed means and variances, from the filtered means alone."""
        raise NotImplementedError


def is_open(f: "Recursion", plan: "Plan", belief: Any, data: Data) -> bool:
    """Whether all steps are alike, and values may be read before and after the loop."""
    stages = plan.signal, plan.observation
    if not all(stage and stage.fixed for stage in stages) or f.model.history:
        return False
    # A subclass may read the step's time or inputs, or replace a step that a sweep would skip.
    parts = f, f.model.signal, f.model.observation
    if not all(type(part).__module__.startswith("torchfilter.") for part in parts):
        return False
    if data.active is not None or not all(isinstance(what, str) for _, what in plan.keep):
        return False
    plain = all(map(trees.is_plain, trees.tensors((stages, belief, data.y))))
    return plain and (f.validate or rows.on_host(data.y))


def kept_at_once(
    keep: Requests, beliefs: Callable[[], Any], predicted: Callable[[], Any], like: Tensor
) -> list[Tensor]:
    """What `keep` asks of the beliefs of all steps. `like` is `[T, B]`."""

    def flat(belief: Any) -> Any:
        return rows.map_fields(lambda x: x.flatten(0, 1), belief)

    kept = []
    for name, what in keep:
        if name == HELD:
            kept.append(like.new_zeros((), dtype=torch.bool).expand_as(like))
        elif name.startswith(BELIEF):
            kept.append(getattr(beliefs(), name.removeprefix(BELIEF)))
        else:
            value = collect(what, flat(beliefs()), lambda: flat(predicted()), None)
            kept.append(value.unflatten(0, like.shape))
    return kept
