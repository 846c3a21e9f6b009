"""The table of torch's operators that a kernel can hold."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from torchfilter.compiler.cuda.tiles import Tile

Rule = Callable[..., Tile | Sequence[Tile]]
Function = TypeVar("Function", bound=Rule)
# A rule takes a tensor like the operator's (first) result, and then the operator's arguments.
RULES: dict[str, Rule] = {}


def rule(*names: str) -> Callable[[Function], Function]:
    def enter(function: Function) -> Function:
        RULES.update(dict.fromkeys(names, function))
        return function

    return enter
