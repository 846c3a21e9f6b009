"""Where a step's intermediate results are stored.

Inductor writes a result's formula into every loop that reads it, unless it is long. For a step,
which is a few passes over the particles, that repeats too much.
"""

from torch import Tensor
from torch._inductor.inductor_prims import force_stride_order
from torch.fx import GraphModule, Node

from torchfilter.compiler.graphs import aten, is_free, packet, value

_REDUCTIONS = (aten.sum, aten.mean, aten.amax, aten.amin, aten.any, aten.all, aten.mm, aten.bmm)


def insert(module: GraphModule) -> GraphModule:
    """Store what is gathered, what is read many times, and what two passes need."""
    passes: dict[Node, int] = {}
    for node in module.graph.nodes:
        sources = node.all_input_nodes
        passes[node] = max((passes[x] + (packet(x) in _REDUCTIONS) for x in sources), default=0)
    chosen = [node for node in module.graph.nodes if _is_worth_storing(node, passes)]
    for node in chosen:
        with module.graph.inserting_after(node):
            stored = module.graph.call_function(_store, (node,))
        node.replace_all_uses_with(stored, lambda user, stored=stored: user is not stored)
    module.recompile()
    return module


def _store(x: Tensor) -> Tensor:
    x = x.contiguous()
    return force_stride_order(x, x.stride()) if x.ndim else x


def _is_worth_storing(node: Node, passes: dict[Node, int]) -> bool:
    if node.op != "call_function" or is_free(node) or packet(node) in (aten.sum, aten.amax):
        return False
    if packet(node) in (aten.gather, aten.mean):
        return True
    readers = _readers(node)
    if any(_size(reader) >= 8 * _size(node) > 0 for reader in readers):
        return True
    return len({passes[reader] for reader in readers}) > 1


def _readers(node: Node) -> list[Node]:
    """The operations that use the node's numbers, through any views."""
    users = [user for user in node.users if isinstance(value(user), Tensor)]
    return [x for user in users for x in (_readers(user) if is_free(user) else [user])]


def _size(node: Node) -> int:
    count = value(node).numel()
    return count if isinstance(count, int) else 0
