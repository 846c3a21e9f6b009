"""The modules and tensors that a user's function can reach, found without calling it."""

import functools
import inspect
import sys
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType, MethodType, ModuleType

from torch import Tensor, nn

_LIBRARIES = {"torch", "torchfilter", "numpy", "scipy", "pandas", *sys.stdlib_module_names}
# A longer list is data, and a longer chain of references has left the function's own parts.
_MOST_ITEMS, _DEPTH = 256, 8


def reachable(fn: object) -> list[nn.Module | Tensor]:
    """What `fn` holds, closes over or names as a global, and so on through what those do."""
    found: list[nn.Module | Tensor] = []
    seen: dict[int, object] = {}  # It keeps each object alive, so that no id is used again.
    pending: list[tuple[object, frozenset[str], int]] = [(fn, frozenset(), 0)]
    for thing, names, depth in pending:
        if id(thing) in seen or depth > _DEPTH:
            continue
        seen[id(thing)] = thing
        if issubclass(type(thing), Tensor):
            found.append(thing)  # type: ignore[arg-type]
        elif issubclass(type(thing), nn.Module) and "_modules" in vars(thing):
            parts = [m for m in nn.Module.modules(thing) if m is thing or id(m) not in seen]  # type: ignore[arg-type]
            seen.update({id(part): part for part in parts})
            found += parts
            pending += [(x, names, depth + 1) for part in parts for x in _of_module(part)]
        else:
            names = _names(thing.__code__) if type(thing) is FunctionType else names
            pending += [(x, names, depth + 1) for x in _references(thing, names)]
    return found


def _of_module(module: nn.Module) -> Iterator[object]:
    yield from module.parameters(recurse=False)
    yield from module.buffers(recurse=False)
    if not _is_library(type(module).__module__):
        yield from (x for name, x in vars(module).items() if name not in _module_fields())
        yield inspect.getattr_static(type(module), "forward")


@functools.cache
def _module_fields() -> frozenset[str]:
    return frozenset(vars(nn.Module()))


def _references(thing: object, names: frozenset[str]) -> Iterable[object]:
    """What `thing` refers to. Of attributes, only the `names` that the calling code mentions."""
    kind = type(thing)
    if type(thing) is FunctionType:
        return _of_function(thing, names)
    if type(thing) is MethodType:
        return thing.__func__, thing.__self__
    if type(thing) is functools.partial:
        return thing.func, *thing.args, *thing.keywords.values()
    if issubclass(kind, (list, tuple, dict)):
        items: list[object] = thing.values() if issubclass(kind, dict) else thing  # type: ignore[attr-defined, assignment]
        return items if len(items) <= _MOST_ITEMS else ()
    if type(thing) is ModuleType:
        fields = {} if _is_library(thing.__name__) else vars(thing)
        return [fields[name] for name in names if name in fields]
    if issubclass(kind, type) or (_is_library(kind.__module__) and kind.__module__ != "types"):
        return ()
    own = getattr(thing, "__dict__", {})
    methods = [vars(base).get(name) for base in kind.__mro__ for name in (*names, "__call__")]
    return *list(own.values())[:_MOST_ITEMS], *filter(None, map(_as_function, methods))


def _as_function(x: object) -> FunctionType | None:
    return x if type(x) is FunctionType else None


def _of_function(fn: FunctionType, names: frozenset[str]) -> Iterator[object]:
    for cell in fn.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # A variable that has no value yet.
            continue
    if not _is_library(fn.__globals__.get("__name__")):
        yield from fn.__defaults__ or ()
        yield from (fn.__kwdefaults__ or {}).values()
        yield from (fn.__globals__[name] for name in names if name in fn.__globals__)


def _names(code: CodeType) -> frozenset[str]:
    """The globals and attributes that code mentions, in the functions that it defines too."""
    inner = [_names(c) for c in code.co_consts if isinstance(c, CodeType)]
    return frozenset(code.co_names).union(*inner)


def _is_library(module: object) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES
