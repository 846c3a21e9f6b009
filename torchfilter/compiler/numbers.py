"""Python floats as inputs of a graph, so that annealing one compiles nothing.

Dynamo makes each float that a step reads a constant, or on request a symbol. Here it is asked for
symbols, and those become tensors with no axes. A float that an operation needs as a number, such
as a dropout rate, stays a constant.
"""

import operator
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch._dynamo.variables import SymNodeVariable
from torch._dynamo.variables.builder import VariableBuilder
from torch.fx import GraphModule, Node

_NAMES = "add", "sub", "mul", "truediv", "neg", "lt", "le", "gt", "ge", "iadd", "isub", "imul"
_ARITHMETIC = {
    *(getattr(operator, name) for name in (*_NAMES, "itruediv", "pow")),
    *(torch.add, torch.sub, torch.mul, torch.div, "add", "sub", "mul", "div"),
}
_SOURCE = "float_source"


class NeedsConstants(Exception):
    """The step must be read again, now that more of its floats are known to be `fixed`."""


@contextmanager
def symbolic(fixed: set[str] | None) -> Iterator[None]:
    """Within it, Dynamo reads all floats as symbols but torch's, ours and those in `fixed`."""
    usual = VariableBuilder.wrap_symfloat

    def wrap(builder: VariableBuilder, value: float) -> Any:
        name = builder.source.name
        if fixed is None or name in fixed or "__import_torch" in name or "defaults__" in name:
            return usual(builder, value)
        with torch._dynamo.config.patch(assume_static_by_default=False):
            variable = usual(builder, value)
        if isinstance(variable, SymNodeVariable):
            variable.proxy.node.meta[_SOURCE] = name
        return variable

    VariableBuilder.wrap_symfloat = wrap  # type: ignore[method-assign, assignment]
    try:
        yield
    finally:
        VariableBuilder.wrap_symfloat = usual  # type: ignore[method-assign]


def as_tensors(module: GraphModule, fixed: set[str]) -> None:
    """Compute with each symbol's tensor. If that cannot be done, add to `fixed` and raise."""
    graph = module.graph
    known = len(fixed)
    sources = {node: {node.meta[_SOURCE]} for node in graph.nodes if _SOURCE in node.meta}
    items = list(sources)
    for node in list(graph.nodes):
        symbols = [x for x in node.all_input_nodes if x in sources]
        result = node.meta.get("example_value")
        names = set[str]().union(*[sources[x] for x in symbols])
        if not symbols:
            continue
        if isinstance(result, torch.SymBool) and not node.users:  # It has become a guard.
            graph.erase_node(node)
        elif node.target is torch._sym_sqrt:  # type: ignore[attr-defined]
            node.target = torch.sqrt
            sources[node] = names
        elif node.target == "new_full" and node.args[2:] == (*symbols,) and not node.kwargs:
            node.op = "call_function"
            node.target = _full
        elif node.target not in _ARITHMETIC or node.kwargs or _is_exponent(node, symbols):
            fixed |= names
        elif isinstance(result, torch.SymFloat):
            sources[node] = names
        elif not isinstance(result, Tensor):
            fixed |= names
        elif result.is_floating_point():  # A number never widens a tensor's dtype.
            with graph.inserting_before(node):
                for x in symbols:
                    node.replace_input_with(x, graph.call_method("to", (x, result.dtype)))
    if len(fixed) > known:
        raise NeedsConstants
    for item in items:
        item.replace_all_uses_with(item.all_input_nodes[0])
        graph.erase_node(item)
    module.recompile()


def _is_exponent(node: Node, symbols: list[Node]) -> bool:
    """A constant power is a product or a root, and far quicker than a general one."""
    return node.target is operator.pow and node.args[1] in symbols


def _full(like: Tensor, shape: tuple[int, ...], value: Tensor) -> Tensor:
    return value.to(like).expand(shape)
