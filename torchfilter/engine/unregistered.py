"""Parameters that a call gives gradients to, but that no optimiser is going to find.

A layer inside a lambda or a plain list is in no module's `parameters()`. The graph of a filter's
first call with gradients shows it. What the graph had before that call, such as an encoder's
output, is the caller's business.
"""

import gc
import traceback
import weakref
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor, nn
from torch.autograd.graph import Node
from torch.utils.weak import WeakTensorKeyDictionary

from torchfilter.compiler import trees
from torchfilter.engine import diagnostics
from torchfilter.engine.recursion import Recursion
from torchfilter.engine.state import FilterState
from torchfilter.ops import torch_private

# Steps are alike, so the nodes nearest to the last belief show all that a step uses.
_MOST_NODES = 4000
_examined: weakref.WeakSet[nn.Module] = weakref.WeakSet()
_cared_for = WeakTensorKeyDictionary()


def examine(f: Recursion, end: FilterState, mark: int | None, given: object) -> None:
    """Note the doubt, if any. `mark` is from before the call, and `given` are its arguments."""
    if not (f.validate and torch.is_grad_enabled()) or mark is None:
        return
    roots = [x.grad_fn for x in end.belief if x.grad_fn is not None and trees.is_plain(x)]
    if not roots or f in _examined:
        return
    _examined.add(f)
    known = {*map(id, f.parameters()), *map(id, trees.tensors(given))}
    loose = [p for p in _parameters(roots, mark) if id(p) not in known and p not in _cared_for]
    if loose:
        loose = _neglected(f, loose)
    if not loose:
        return
    shapes = ", ".join(str(list(p.shape)) for p in loose[:4])
    if len(loose) > 4:
        shapes += ", ..."
    diagnostics.note(
        "unregistered",
        f"The model uses parameters (of shape {shapes}) that get gradients but are not registered: "
        f"{type(f).__name__}.parameters() leaves them out, so they are not trained, moved or "
        "saved with it. Give the model an nn.Module that holds them in place of a plain function, "
        "or register the layer, as in `model.layer = layer`.",
    )


def _parameters(roots: list[Node], mark: int) -> Iterator[nn.Parameter]:
    """Those that operations since `mark` have read, on the way to `roots`."""
    nodes = list(roots)
    seen = set(roots)
    for node in nodes:
        leaf = getattr(node, "variable", None)
        if isinstance(leaf, nn.Parameter):
            yield leaf
        elif len(nodes) < _MOST_NODES and torch_private.made_since(node, mark):
            earlier = [n for n, _ in node.next_functions if n is not None and n not in seen]
            nodes += dict.fromkeys(earlier)
            seen.update(earlier)


def _neglected(f: Recursion, loose: list[nn.Parameter]) -> list[nn.Parameter]:
    """Those that are in no optimiser, no network around the model and no module that is calling.

    Neither a module nor a parameter knows what holds it, and torch keeps no list of optimisers. So
    this looks through the live objects, and the stack for a network that builds its filter in
    `forward`. It is reached only for a parameter outside the filter, and once if all is well.
    """
    held = {id(p) for caller in _callers() for p in caller.parameters()}
    if any(id(p) not in held for p in loose):
        held.update(map(id, _held_elsewhere(f)))
    _cared_for.update({p: True for p in loose if id(p) in held})
    return [p for p in loose if id(p) not in held]


def _callers() -> Iterator[nn.Module]:
    """The modules whose methods are on the stack."""
    for frame, _ in traceback.walk_stack(None):
        code = frame.f_code
        if code.co_argcount and code.co_varnames[0] == "self":
            owner = frame.f_locals.get("self")
            if isinstance(owner, nn.Module) and hasattr(owner, "training"):  # Else half built.
                yield owner


def _held_elsewhere(f: Recursion) -> Iterable[Tensor]:
    parts = {f.model, f.model.signal, f.model.observation}
    for thing in gc.get_objects():
        if issubclass(type(thing), torch.optim.Optimizer):
            yield from (p for group in vars(thing).get("param_groups", ()) for p in group["params"])
        elif issubclass(type(thing), nn.Module) and _encloses(thing, parts):
            yield from thing.parameters()


def _encloses(module: nn.Module, parts: set[nn.Module]) -> bool:
    try:
        return not parts.isdisjoint(module.modules())
    except (AttributeError, TypeError):  # It is half built.
        return False
