"""A step's Python as a graph. Dynamo reads it, and notices when a later call needs another."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.fx import GraphModule

from torchfilter.compiler import batches, dynamo, graphs, numbers, trees
from torchfilter.ops.rows import map_fields

_FIXED: ContextVar[set[str]] = ContextVar("fixed")


class Captured(NamedTuple):
    """`function` takes `carry`, `x` and `constants`, and gives tensors like `results`."""

    function: Callable[..., list[Tensor]]
    carry: list[Tensor]
    x: list[Tensor]
    constants: list[Tensor]
    results: list[Tensor]
    used: list[int]  # Which tensors of the original x are in `x`.
    programs: dict[Any, Any]  # Shared by all calls that have this graph.


class _Recorder:
    """Stands in for a compiled graph: it computes nothing, and its results say where they arose."""

    def __init__(self, module: GraphModule, inputs: list[Tensor]) -> None:
        numbers.as_tensors(module, _FIXED.get())
        self.module = module
        self.programs = dict[Any, Any]()
        self.results = [node.meta.get("example_value") for node in graphs.ends(module)[1]]

    def __call__(self, *inputs: Tensor) -> list[Any]:
        return [_Result(self, inputs, k) for k in range(len(self.results))]


class _Result(NamedTuple):
    recorder: _Recorder
    inputs: tuple[Tensor, ...]
    place: int


def _flat(step: Callable[..., Any], context: tuple[Any, ...], carry: Any, x: Any) -> list[Tensor]:
    carry, ys = step(*context, carry, x)
    return [trees.fresh(result) for result in (*carry, *ys)]


def capture(
    step: Callable[..., Any], context: tuple[Any, ...], carry: Any, x: Any, fixed: set[str] | None
) -> Captured:
    """The graph of `step(*context, carry, x)`, which returns two tuples of tensors.

    Every tensor in `carry` and `x` must be an object of its own. All others that the step reaches,
    through modules or closures too, are its constants. So are its floats, but for those that are
    `fixed` in the graph: a set that grows as needed, or None for all.
    """
    known = set() if fixed is None else fixed
    _FIXED.set(known)
    before = len(known)
    try:
        with dynamo.compiler_settings(), numbers.symbolic(fixed):
            results: Any = _record(step, context, carry, x)
    except Exception:
        if len(known) == before:
            raise
        return capture(step, context, carry, x, fixed)
    recorder, inputs, _ = results[0]
    leaves = trees.tensors(x)
    read = set(map(id, inputs))
    used = [k for k, tensor in enumerate(leaves) if id(tensor) in read]
    x = [leaves[k] for k in used]
    own = set(map(id, (*carry, *leaves)))
    constants = [tensor for tensor in inputs if id(tensor) not in own]
    places = {id(tensor): k for k, tensor in enumerate((*carry, *x, *constants))}
    order = [places[id(tensor)] for tensor in inputs]

    def flat(*tensors: Tensor) -> list[Tensor]:
        # A graph that switches gradients on or off ends in the mode that it was captured in.
        with torch.set_grad_enabled(torch.is_grad_enabled()):
            outputs = recorder.module(*[tensors[k] for k in order])
        return [outputs[result.place] for result in results]

    like = [recorder.results[result.place] for result in results]
    return Captured(flat, list(carry), x, constants, like, used, recorder.programs)


def capture_rows(
    step: trees.Repeated, context: Any, carry: Any, xs: Any, fixed: set[str] | None, rows: int
) -> tuple[tuple[Captured, bool], dict[Any, Any]]:
    """The first step of `xs` for so many `rows`, and whether it has a gradient to pass on.

    They come with the graph's notes, as `Batches.choose` asks.
    """
    if rows > len(carry[0]):
        carry, xs = batches.pad(carry, trees.map_tensors(lambda x: x[:1], xs), rows)

    def attempt(trains: bool) -> Captured:
        def stand_in(x: Tensor, wanted: bool) -> Tensor:
            return trees.fresh(x.detach()[:rows]).requires_grad_(trains and wanted)

        example = map_fields(lambda x: stand_in(x, x.is_floating_point()), carry)
        first = trees.map_tensors(lambda x: stand_in(x[0], x.requires_grad), xs)
        with torch.set_grad_enabled(trains):
            return capture(step, context, example, first, fixed)

    modules = [part for part in context if isinstance(part, nn.Module)]
    known = [*trees.tensors((context, carry, xs)), *(p for m in modules for p in m.parameters())]
    if not (torch.is_grad_enabled() and any(x.requires_grad for x in known)):
        # Functions can close over further parameters, which only the graph shows.
        plain = attempt(False)
        if not (torch.is_grad_enabled() and any(x.requires_grad for x in plain.constants)):
            return (plain, False), plain.programs
    trained = attempt(True)
    return (trained, True), trained.programs


_record = torch.compile(_flat, backend=_Recorder, fullgraph=True, dynamic=False)
