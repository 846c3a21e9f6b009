"""A captured step's backward loop.

It works each step out again from its carry, so memory holds only beliefs, ancestors, noise and
the results of linear solves.
"""

import functools
import itertools
import math
import operator
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.fx import GraphModule, Node

from torchfilter.compiler import graphs, trees
from torchfilter.compiler.capture import Captured
from torchfilter.compiler.cpu import loops, shards
from torchfilter.compiler.cpu.loops import Tensors
from torchfilter.compiler.cpu.programs import Program, join_rows, room
from torchfilter.compiler.graphs import Body, aten, split
from torchfilter.compiler.trials import Trial, Unfit
from torchfilter.ops import memory
from torchfilter.ops.derivatives import outside_checkpoint


class TrainedProgram(Program):
    """A `Program` whose results carry gradients."""

    def build(self, step: Captured, inputs: Tensors, options: dict[str, Any] | None) -> None:
        if not all(x.requires_grad for x in step.carry):
            raise NotImplementedError("the carry holds integers")
        self.wanted = [k for k, x in enumerate(inputs) if x.requires_grad]
        self.summed = [k for k in self.wanted if k >= self.carried + self.stepped]
        self.smooth = [k for k, x in enumerate(step.results) if x.is_floating_point()]
        module, carried = self._joint(step, inputs), self.carried
        sources, results = graphs.ends(module)
        own, tangents, sums = split(sources, len(inputs), len(self.smooth))
        carry, xs, constants = self.parts(own)
        after, ys, gradients = split(results, carried, len(self.like))
        saved = [*carry, *_indices(module, [*after, *ys], gradients)]
        saved += _solutions(module, [*after, *ys], graphs.ancestors(gradients, saved))
        saved += _draws(module, xs, graphs.ancestors(gradients, saved), self.small)
        self._saved = [graphs.value(node) for node in saved]
        sizes = (self.length * x.numel() * x.element_size() for x in self._saved)
        self._bytes = [size + -size % 64 for size in sizes]
        body = Body(module, carry, xs, constants, after, [*ys, *saved], self.small)
        self.forward = loops.build(body, self.length, options)

        by_carry, by_xs, totals = split(gradients, carried, len(gradients) - carried - len(sums))
        running, given = [*tangents[:carried], *sums], [*xs, *saved]
        self._body = Body(
            module, running, given, constants, [*by_carry, *totals], by_xs, self.small
        )
        self._tangents, self._options, self._step = tangents[carried:], options, step.function
        self._backwards: dict[tuple[bool, ...], Callable[..., list[Tensor]]] = {}

    def backward(self, present: tuple[bool, ...], inputs: Tensors) -> Callable[..., list[Tensor]]:
        """The loop for a loss that uses only some of the ys. A new one is tried on `inputs`."""
        if present not in self._backwards:
            live = list(itertools.compress(self._tangents, present))
            dead = [x for x in self._tangents if x not in live]
            body = self._body._replace(xs=[*live, *self._body.xs])
            body = body._replace(zeros=graphs.vanishing(body.module, dead, [*live, *body.carry]))
            failures = (Unfit, *trees.compiler_errors())
            try:
                self._backwards[present] = loops.build(body, self.length, self._options, True)
                self._require_eager_gradient(present, inputs)
            except failures as error:
                self._backwards[present] = loops.build(body, self.length, None, reverse=True)
                message = f"a filter's backward pass runs eagerly: {trees.reason(error)}"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            except BaseException:  # Such as Ctrl-C, which must not leave a loop that is untried.
                self._backwards.pop(present, None)
                raise
        return self._backwards[present]

    def _require_eager_gradient(self, present: tuple[bool, ...], inputs: Tensors) -> None:
        """Compare with autograd through the captured step, for the first shard's first steps."""
        leaves = [x.detach().requires_grad_(k in self.wanted) for k, x in enumerate(inputs)]
        carry, xs, constants = self.parts(leaves)
        used = [*itertools.compress(self.smooth[self.carried :], present)]

        def scored(results: Tensors) -> tuple[Tensors, Tensors]:
            return list(results[: self.carried]), [results[k] for k in used]

        with torch.enable_grad(), outside_checkpoint():
            first_shard = [x[: self.rows] for x in carry], [x[:, : self.rows] for x in xs]
            trial = Trial(
                lambda carry, x: scored(self._step(*carry, *x, *constants)),
                (),
                *first_shard,
                constants,
                trains=True,
            )
            trial.require_agreement(
                lambda carry, xs: scored(self(*carry, *trees.tensors(xs), *constants))
            )

    def _joint(self, step: Captured, inputs: Tensors) -> GraphModule:
        """From inputs, tangents and the constants' sums so far, to results and gradients."""

        def both(*tensors: Tensor) -> Tensors:
            own, tangents, sums = split(tensors, len(inputs), len(self.smooth))
            by_result = dict(zip(self.smooth, tangents, strict=True))
            found = graphs.with_gradients(step.function, own, self.wanted, by_result)
            first = len(found) - len(sums)
            totals = [a + b for a, b in zip(sums, found[first:], strict=True)]
            return [*found[:first], *totals]

        further = [*(step.results[k] for k in self.smooth), *(inputs[k] for k in self.summed)]
        blanks = list(map(loops.blank, further))
        return graphs.trace(both, [*inputs, *blanks])

    def __call__(self, *inputs: Tensor) -> Tensors:
        return _Through.apply(self, *inputs)

    def tape(self, batch: int, steps: int, like: Tensor) -> Tensor:
        """Room for what the backward loop needs, in bytes for each shard and block."""
        shape = batch // self.rows, math.ceil(steps / self.length), sum(self._bytes)
        return memory.empty(shape, torch.uint8, like)

    def stacks(self, tape: Tensor, row: int, step: int) -> Tensors:
        parts = tape[row // self.rows, step // self.length].split(self._bytes)
        return [
            part.view(x.dtype)[: self.length * x.numel()].view(self.length, *x.shape)
            for part, x in zip(parts, self._saved, strict=True)
        ]

    def pull_back(self, inputs: Tensors, tape: Tensor, tangents: Sequence[Any]) -> list[Any]:
        """The gradient of each input, from those of the results, which may be None."""
        (carry, xs, constants), batch, carried = self.parts(inputs), len(inputs[0]), self.carried
        last = [
            x.new_zeros(x.shape) if t is None else t for x, t in zip(carry, tangents, strict=False)
        ]
        by_ys = [tangents[k] for k in self.smooth[carried:]]
        backward = self.backward(tuple(t is not None for t in by_ys), inputs)
        stepped = [*(t for t in by_ys if t is not None), *xs]
        wanted = [inputs[k] for k in self.wanted[carried:] if k not in self.summed]
        by_xs = [room(batch, len(x), x[0], x) for x in wanted]

        def shard(rows: slice) -> tuple[Tensors, Tensors]:
            sums = [inputs[k].new_zeros(inputs[k].shape) for k in self.summed]
            now, read = [*(x[rows] for x in last), *sums], functools.partial(self.stacks, tape)
            end = self.drive(backward, rows, now, stepped, constants, by_xs, read=read)
            return end[:carried], end[carried:]

        by_carry, sums = zip(*shards.each(shard, batch, self.rows), strict=True)
        totals = [torch.stack(column).sum(0) for column in zip(*sums, strict=True)]
        found = [*join_rows(by_carry), *by_xs, *totals]
        by_input = dict(zip(self.wanted, found, strict=True))
        return [by_input.get(k) for k in range(len(inputs))]


class _Through(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, program: TrainedProgram, *inputs: Tensor) -> Any:
        tape = program.tape(len(inputs[0]), len(inputs[program.carried]), inputs[0])
        results = program.run([x.detach() for x in inputs], functools.partial(program.stacks, tape))
        ctx.program = program
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs, tape)
        return tuple(results)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *tangents: Tensor) -> Any:
        *inputs, tape = [x.detach() for x in ctx.saved_tensors]
        return None, *ctx.program.pull_back(inputs, tape, tangents)


def _indices(module: GraphModule, results: Sequence[Node], gradients: Sequence[Node]) -> list[Node]:
    """The indices that both passes use. Resampling's are dear to find and cheap to store."""
    forward, backward = graphs.ancestors(results), graphs.ancestors(gradients)
    found = []
    for node in module.graph.nodes:
        if node.target is aten.scatter_add.default and node in backward and node not in forward:
            index = graphs.base(node.args[2])
            if index in forward and index.op != "placeholder":
                found.append(index)
    return list(dict.fromkeys(found))


def _solutions(module: GraphModule, results: Sequence[Node], needed: set[Node]) -> list[Node]:
    """What LAPACK gave in the forward pass, which is slow to find again for small matrices."""
    shared, found = graphs.ancestors(results) & needed, []
    for node in module.graph.nodes:
        source = node.args[0] if node.target is operator.getitem and node.args[1] == 0 else node
        if node in shared and graphs.packet(source) in graphs.SOLVES:
            found += [node] * isinstance(graphs.value(node), Tensor)
    return found


def _draws(module: GraphModule, xs: Sequence[Node], needed: set[Node], small: int) -> list[Node]:
    """The noise that the backward pass needs: large functions of the keys alone."""
    keys = {x for x in xs if graphs.value(x).dtype == torch.int64}
    drawn, other = set(keys), set(module.graph.find_nodes(op="placeholder")) - keys
    for node in module.graph.nodes:
        if other.intersection(node.all_input_nodes):
            other.add(node)
        elif drawn.intersection(node.all_input_nodes):
            drawn.add(node)
    read = {graphs.base(x) for user in other & needed for x in drawn & {*user.all_input_nodes}}
    return [x for x in module.graph.nodes if x in read - keys and graphs.value(x).numel() > small]
