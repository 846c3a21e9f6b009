"""A step's graph as one loop in generated C++."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchfilter.compiler import graphs
from torchfilter.compiler.cpu import barriers, generation
from torchfilter.compiler.graphs import Body, split, value

Tensors = Sequence[Tensor]


def build(
    body: Body, length: int, options: dict[str, Any] | None, reverse: bool = False
) -> Callable[..., list[Tensor]]:
    """A function from (count, *ys, *carry, *xs, *constants) to the last carry. It fills the ys.

    xs and ys have `length` steps, of which the first `count` are taken, so that no shape depends
    on T. `options` go to Inductor; with None, the graph runs as it is.
    """
    run = _as_loop(body, length, reverse, options is not None)
    if options is None:
        return run
    examples = [
        torch.empty((), dtype=torch.long, device="cpu"),
        *(blank(value(node), length) for node in body.ys),
        *(blank(value(node)) for node in body.carry),
        *(blank(value(node), length) for node in body.xs),
        *(blank(value(node)) for node in body.constants),
    ]
    return generation.generate(run, examples, options)


def blank(like: Tensor, *leading: int) -> Tensor:
    return torch.empty((*leading, *like.shape), dtype=like.dtype, device="cpu")


def _as_loop(body: Body, length: int, reverse: bool, fused: bool) -> Callable[..., list[Tensor]]:
    once, each = graphs.hoist(body)
    find_once = graphs.extract(body.module, body.constants, once)
    find_each = graphs.extract(body.module, [*body.xs, *body.constants], each)
    step = graphs.extract(
        body.module, [*body.carry, *each, *once], [*body.after, *body.ys], body.zeros
    )
    step = barriers.insert(step) if fused else step
    carried, stacked, stepped = len(body.carry), len(body.ys), len(body.xs)

    # The loop holds the ys, the carry, and the steps done and to do. Inductor needs them to be
    # written in that order.
    def go_on(*held: Tensor) -> Any:
        done, count = held[stacked + carried :][:2]
        return done.item() < count.item()

    def advance(*held: Tensor) -> tuple[Tensor, ...]:
        ys, carry, (done, count, *given) = split(held, stacked, carried)
        k: Any = (count - 1 - done if reverse else done).item()
        torch._check(k >= 0)
        torch._check(k < length)
        results = step(*carry, *[x.select(0, k) for x in given[: len(each)]], *given[len(each) :])
        after = [_copy(x) for x in results[:carried]]
        for y, result in zip(ys, results[carried:], strict=True):
            y.select(0, k).copy_(result)
        for old, new in zip(carry, after, strict=True):
            old.copy_(new)
        return (*ys, *carry, done.copy_(done + 1))

    def run(count: Tensor, *rest: Tensor) -> list[Tensor]:
        ys, (carry, xs, constants) = rest[:stacked], split(rest[stacked:], carried, stepped)
        early = torch.func.vmap(lambda *x: find_each(*x, *constants))(*xs) if each else []
        given = count, *early, *[x.contiguous() for x in find_once(*constants)]
        start = *ys, *map(_copy, carry), torch.zeros_like(count)
        end = torch.ops.higher_order.while_loop(go_on, advance, start, given)
        return list(end[stacked:-1])

    return run


def _copy(x: Tensor) -> Tensor:
    return x.clone(memory_format=torch.contiguous_format)
