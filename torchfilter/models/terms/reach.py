"""The modules and tensors that a user's function can reach, found without calling it.

A layer that needs adapting must be known before the function's first call, and inside a compiled
step. A global forward hook would find it only while it runs, and would touch every other module in
the process. So this reads the function's closure and globals, as `inspect.getclosurevars` does.
"""

import functools
import itertools
import sys
from collections.abc import Iterable, Iterator, Mapping
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import cast

from torch import Tensor, nn

_LIBRARIES = {"torch", "torchfilter", "numpy", "scipy", "pandas", *sys.stdlib_module_names}
# A longer list is data, and a longer chain of references has left the function's own parts.
_MOST_ITEMS, _DEPTH = 256, 10


def reachable(fn: object) -> list[nn.Module | Tensor]:
    """What `fn` holds, closes over or names as a global, and so on through what those do.

    Of an object's attributes and methods, only those count that the code found so far mentions.
    """
    found: list[nn.Module | Tensor] = []
    seen: dict[int, object] = {}  # It keeps each object alive, so that no id is used again.
    names = {"forward", "__call__"}
    level = [fn]
    spaces: list[Mapping[str, object]] = []
    for _ in range(_DEPTH):
        following: list[object] = []
        for thing in level:  # It grows, since a module's parts are as near as the module.
            if id(thing) in seen:
                continue
            seen[id(thing)] = thing
            if issubclass(type(thing), Tensor):
                found.append(thing)  # type: ignore[arg-type]
                continue
            if issubclass(type(thing), nn.Module) and "training" in vars(thing):  # Else half built.
                module = cast(nn.Module, thing)
                found.append(module)
                level += [*module.children(), *module.parameters(False), *module.buffers(False)]
            if type(thing) is FunctionType and not _is_library(thing.__globals__.get("__name__")):
                own = _names(thing.__code__)
                names |= own
                following += [thing.__globals__[k] for k in sorted(own) if k in thing.__globals__]
            following += _contents(thing)
            spaces += _namespaces(thing)
        following += [space[name] for space in spaces for name in sorted(names & space.keys())]
        level = [x for x in following if id(x) not in seen]
        if not level:
            break
    return found


def _contents(thing: object) -> Iterable[object]:
    """What `thing` holds under no name."""
    if type(thing) is FunctionType:
        defaults = *(thing.__defaults__ or ()), *(thing.__kwdefaults__ or {}).values()
        return itertools.chain(_closure(thing), defaults)
    if type(thing) is MethodType:
        return thing.__func__, thing.__self__
    if type(thing) is functools.partial:
        return thing.func, *thing.args, *thing.keywords.values()
    if type(thing) is staticmethod or type(thing) is classmethod:
        return (thing.__func__,)
    if type(thing) is property:
        return (thing.fget,)
    if issubclass(type(thing), (list, tuple, dict)):
        items = thing.values() if isinstance(thing, dict) else thing
        return items if len(items) <= _MOST_ITEMS else ()  # type: ignore[arg-type, return-value]
    return ()


def _closure(fn: FunctionType) -> Iterator[object]:
    for cell in fn.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # A variable that has no value yet.
            continue


def _namespaces(thing: object) -> list[Mapping[str, object]]:
    """Where the attributes of one of the user's own objects, classes or Python modules are."""
    if type(thing) is ModuleType:
        if _is_library(vars(thing).get("__name__")):
            return []
        return [vars(thing)]
    if type(thing) is SimpleNamespace:
        return [vars(thing)]
    kind: type = thing if issubclass(type(thing), type) else type(thing)  # type: ignore[assignment]
    if _is_library(kind.__module__):
        return []
    bases = [vars(base) for base in kind.__mro__ if not _is_library(base.__module__)]
    return [vars(thing), *bases] if kind.__dictoffset__ else [*bases]


def _names(code: CodeType) -> set[str]:
    """The globals and attributes that code mentions, in the functions that it defines too."""
    return set(code.co_names).union(*[_names(c) for c in code.co_consts if isinstance(c, CodeType)])


def _is_library(module: object) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES
