"""A loop over a block of steps, as one `while_loop` in generated C++."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.fx import Node

from torchfilter.compiler import graphs, trees
from torchfilter.compiler.cpu import barriers, generation
from torchfilter.compiler.graphs import aten, split, value
from torchfilter.compiler.loops import Loop

# Beside the pointwise operators, these may be taken for many steps at a time.
_BATCHED = (aten._to_copy, aten.sum, aten.any, aten.all, aten.threshold, aten.__rshift__)


def build(
    loop: Loop, length: int, small: int, options: Mapping[str, object] | None
) -> Callable[..., list[Tensor]]:
    """A function from (count, *ys, *carry, *sums, *xs, *constants) to the last carry and sums.

    It fills the ys. They and the xs have `length` steps, of which the first `count` are taken, so
    that no shape depends on T. What has at most `small` numbers a step may be worked out ahead of
    the loop. `options` go to Inductor; with None, the graph runs as it is.
    """
    run = _as_function(loop, length, small, fused=options is not None)
    if options is None:
        return run
    carry, xs, constants = loop.inputs
    _, ys, terms = loop.outputs
    examples = [
        torch.empty((), dtype=torch.long, device="cpu"),
        *(blank(value(node), length) for node in ys),
        *(blank(value(node)) for node in (*carry, *terms)),
        *(blank(value(node), length) for node in xs),
        *(blank(value(node)) for node in constants),
    ]
    return generation.generate(run, examples, dict(options))


def blank(like: Tensor, *leading: int) -> Tensor:
    return torch.empty((*leading, *like.shape), dtype=like.dtype, device="cpu")


def _as_function(loop: Loop, length: int, small: int, fused: bool) -> Callable[..., list[Tensor]]:
    carry_nodes, x_nodes, constant_nodes = loop.inputs
    once, each = _hoist(loop, small)
    find_once = graphs.extract(loop.module, constant_nodes, once)
    find_each = graphs.extract(loop.module, [*x_nodes, *constant_nodes], each)
    step = graphs.extract(loop.module, [*carry_nodes, *each, *once], graphs.ends(loop.module)[1])
    if fused:
        step = barriers.insert(step)
    running = loop.carried + len(loop.outputs[2])  # The carry, and the sums of the terms.

    # The loop holds the ys, what is running, and the steps done and to do. Inductor needs them to
    # be written in that order.
    def go_on(*held: Tensor) -> Any:
        done, count = held[loop.stacked + running :][:2]
        return done.item() < count.item()

    def advance(*held: Tensor) -> tuple[Tensor, ...]:
        stacks, state, (done, count, *given) = split(held, loop.stacked, running)
        k: Any = (count - 1 - done if loop.reverse else done).item()
        torch._check(k >= 0)
        torch._check(k < length)
        x = [values.select(0, k) for values in given[: len(each)]]
        results = step(*state[: loop.carried], *x, *given[len(each) :])
        carry, ys, terms = split(results, loop.carried, loop.stacked)
        sums = [total + term for total, term in zip(state[loop.carried :], terms, strict=True)]
        after = [trees.fresh(new) for new in (*carry, *sums)]
        for stack, y in zip(stacks, ys, strict=True):
            stack.select(0, k).copy_(y)
        for old, new in zip(state, after, strict=True):
            old.copy_(new)
        return (*stacks, *state, done.copy_(done + 1))

    def run(count: Tensor, *rest: Tensor) -> list[Tensor]:
        stacks = rest[: loop.stacked]
        state, xs, constants = split(rest[loop.stacked :], running, loop.stepped)
        early = []
        if each:
            early = torch.func.vmap(lambda *x: find_each(*x, *constants))(*xs)
        given = count, *early, *[x.contiguous() for x in find_once(*constants)]
        start = *stacks, *map(trees.fresh, state), torch.zeros_like(count)
        end = torch.ops.higher_order.while_loop(go_on, advance, start, given)
        return list(end[loop.stacked : -1])

    return run


def _hoist(loop: Loop, small: int) -> tuple[list[Node], list[Node]]:
    """What the steps need that does not depend on the carry: once for all, and once a step.

    The latter are computed for many steps at a time, so only small, simple ones qualify.
    """
    _, xs, constants = loop.inputs
    nodes = loop.module.graph.nodes
    once = set(constants)
    each = set(xs)
    for node in nodes:
        sources = set(node.all_input_nodes)
        result = value(node)
        if node.op == "get_attr" and isinstance(result, Tensor):
            once.add(node)
        elif node.op != "call_function" or not isinstance(result, (Tensor, tuple, list)):
            continue
        elif sources <= once:
            once.add(node)
        elif sources <= once | each and isinstance(result, Tensor):
            simple = graphs.has_tag(node, torch.Tag.pointwise) or graphs.packet(node) in _BATCHED
            if graphs.is_free(node) or (simple and result.numel() <= small):
                each.add(node)
    outputs = graphs.ends(loop.module)[1]
    outside = {node for node in once | each if not graphs.is_free(node)}
    inside = graphs.ancestors(outputs, stop=outside)
    read = {*outputs, *(x for node in inside for x in node.all_input_nodes)}
    edge = [node for node in nodes if node in read and node in outside]
    return [x for x in edge if x in once], [x for x in edge if x in each]
