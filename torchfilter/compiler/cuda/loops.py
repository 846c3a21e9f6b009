"""A captured step as the bodies of a forward and a backward loop, joined for autograd."""

import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.fx import GraphModule, Node

from torchfilter.compiler import graphs
from torchfilter.compiler.capture import Captured
from torchfilter.compiler.graphs import Decompositions, aten, split
from torchfilter.compiler.trials import Unfit

Tensors = Sequence[Tensor]
# The backward loop works a step out again, but for these: they are slow, and ancestors that were
# found again might differ by rounding.
_SAVED = (*graphs.SOLVES, aten.searchsorted)


class Loop(NamedTuple):
    """`module` maps the carry, one x and the constants to the next carry, ys and terms.

    The ys of all steps are stacked, and their terms are summed.
    """

    module: GraphModule
    carried: int
    stepped: int
    stacked: int
    reverse: bool = False

    @property
    def inputs(self) -> tuple[Sequence[Node], Sequence[Node], Sequence[Node]]:
        return split(graphs.ends(self.module)[0], self.carried, self.stepped)

    @property
    def outputs(self) -> tuple[Sequence[Node], Sequence[Node], Sequence[Node]]:
        return split(graphs.ends(self.module)[1], self.carried, self.stacked)


class Repeater(Protocol):
    """Runs a `Loop` on a carry `[B, ...]` and xs `[T, B, ...]`."""

    def __call__(self, carry: Tensors, xs: Tensors, constants: Tensors) -> Tensors: ...


class Program:
    """From the carry, the xs and the constants to the last carry and the ys, with gradients."""

    backward: Repeater | None = None

    def __init__(
        self,
        step: Captured,
        trains: bool,
        build: Callable[[Loop], Repeater],
        decompositions: Decompositions | None = None,
    ) -> None:
        carried, stepped, count = len(step.carry), len(step.x), len(step.results)
        self.carried, self.stepped, self.count = carried, stepped, count
        if [x.shape for x in step.carry] != [x.shape for x in step.results[:carried]]:
            raise Unfit("the step changes the shape of its carry")
        inputs = self._gathered([*step.carry, *step.x, *step.constants])
        if not trains:
            module = graphs.trace(step.function, inputs, decompositions)
            module.graph.eliminate_dead_code()
            self.forward = build(Loop(module, carried, stepped, count - carried))
            return
        if not all(x.requires_grad for x in step.carry):
            raise Unfit("the carry holds integers")
        self.wanted = [k for k, x in enumerate(inputs) if x.requires_grad]
        self.smooth = [k for k, x in enumerate(step.results) if x.is_floating_point()]
        self.forward, self.backward = map(build, self._both_ways(step, inputs, decompositions))

    def _both_ways(
        self, step: Captured, inputs: Tensors, decompositions: Decompositions | None
    ) -> tuple[Loop, Loop]:
        def joint(*tensors: Tensor) -> Tensors:
            own, tangents = tensors[: len(inputs)], tensors[len(inputs) :]
            by_result = dict(zip(self.smooth, tangents, strict=True))
            return graphs.with_gradients(step.function, own, self.wanted, by_result)

        blanks = [
            inputs[0].new_empty(step.results[k].shape, dtype=step.results[k].dtype)
            for k in self.smooth
        ]
        module, carried = graphs.trace(joint, [*inputs, *blanks], decompositions), self.carried
        sources, ends = graphs.ends(module)
        own, tangents = sources[: len(inputs)], sources[len(inputs) :]
        carry, xs, constants = split(own, carried, self.stepped)
        results, gradients = ends[: self.count], ends[self.count :]
        shared = graphs.ancestors(results) & graphs.ancestors(gradients)
        saved = [*carry]
        saved += [x for x in module.graph.nodes if x in shared and _saves(x, [*carry, *xs])]
        forward = graphs.extract(module, own, [*results, *saved])
        given = [*tangents, *xs, *saved]
        backward = graphs.extract(module, [*given, *constants], gradients)
        by_xs = sum(carried <= k < carried + self.stepped for k in self.wanted)
        return (
            Loop(forward, carried, self.stepped, self.count - carried + len(saved)),
            Loop(backward, carried, len(given) - carried, by_xs, reverse=True),
        )

    @staticmethod
    def _gathered(inputs: Tensors) -> Tensors:
        """Python's floats are tensors on the CPU, which neither a kernel nor a graph can read."""
        return [x.to(inputs[0].device, non_blocking=True) for x in inputs]

    def __call__(self, *inputs: Tensor) -> Tensors:
        if self.backward is not None:
            return _Through.apply(self, *self._gathered(inputs))
        with torch.no_grad():
            return self.forward(*split(self._gathered(inputs), self.carried, self.stepped))


def _saves(node: Node, changing: Sequence[Node]) -> bool:
    source = node.args[0] if node.target is operator.getitem and node.args[1] == 0 else node
    if not (isinstance(source, Node) and isinstance(graphs.value(node), Tensor)):
        return False
    return graphs.packet(source) in _SAVED and not graphs.ancestors([node]).isdisjoint(changing)


class _Context(Protocol):
    program: Program
    count: int
    saved_tensors: tuple[Tensor, ...]

    def save_for_backward(self, *tensors: Tensor) -> None: ...


class _Through(torch.autograd.Function):
    @staticmethod
    def forward(ctx: _Context, program: Program, *inputs: Tensor) -> tuple[Tensor, ...]:
        carry, xs, constants = split([x.detach() for x in inputs], program.carried, program.stepped)
        found = program.forward(carry, xs, constants)
        ctx.program, ctx.count = program, len(constants)
        ctx.save_for_backward(*inputs[program.carried :], *found[program.count :])
        return tuple(found[: program.count])

    @staticmethod
    @once_differentiable
    def backward(ctx: _Context, *tangents: Tensor) -> tuple[Tensor | None, ...]:
        program, held = ctx.program, [x.detach() for x in ctx.saved_tensors]
        assert program.backward is not None
        xs, constants, saved = split(held, program.stepped, ctx.count)
        last, by_ys, _ = split(
            [tangents[k] for k in program.smooth], program.carried, len(tangents)
        )
        found = program.backward(last, [*by_ys, *xs, *saved], constants)
        by_input = dict(zip(program.wanted, found, strict=True))
        return None, *map(by_input.get, range(program.carried + len(xs) + ctx.count))
