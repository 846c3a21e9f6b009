"""Calling a function whose layers were not made for float32 states `[B, N, D]`.

Most layers act on the last axis. Recurrent cells refuse three axes, and others, such as batch
normalisation, take axis 1 for the features. While a function runs, each such layer gets
`[B N, features]` in place of `[B, N, features]`, and the rest of the function sees no change.
"""

import contextlib
import functools
import re
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchfilter.models.terms.reach import reachable
from torchfilter.ops.precision import HALVES, widen

Result = TypeVar("Result")
_BATCH_NORMS = (nn.BatchNorm1d, nn.LazyBatchNorm1d, nn.SyncBatchNorm)
_NORMS = (*_BATCH_NORMS, nn.GroupNorm, nn.PReLU)
_WITH_AXIS = (nn.Softmax, nn.LogSoftmax, nn.Softmin, nn.GLU, nn.Unflatten)
# Casts, and whatever writes to its first argument.
_AS_THEY_ARE = frozenset(
    getattr(Tensor, name)
    for name in dir(Tensor)
    if re.fullmatch("to|type_as|[a-z].*_|__(setitem|iadd|isub|imul|itruediv)__", name)
)
# A layer is changed while its function runs, so another thread must not see it then.
_IN_USE = threading.RLock()


class Adapter(NamedTuple):
    """What a function needs in order to be called on states."""

    layers: tuple[nn.Module, ...]  # Those that take `[rows, features]` only.
    flat: bool  # The function as a whole does.
    half: bool  # It has tensors of half precision.

    def call(
        self, fn: Callable[..., Result], arguments: Sequence[Tensor], context: Mapping[str, Tensor]
    ) -> Result:
        if not self.half:
            return self._call(fn, arguments, context)
        with _Widening():
            return self._call(fn, arguments, context)

    def _call(
        self, fn: Callable[..., Result], arguments: Sequence[Tensor], context: Mapping[str, Tensor]
    ) -> Result:
        if not arguments or arguments[0].ndim != 3:
            return fn(*arguments, **context)
        if self.flat:
            return _on_rows(fn, *arguments, **context)
        count = arguments[0].shape[1]
        verdicts = None
        unclear = (0, count) if count > 1 else (0,)
        if any(_features(layer) in unclear for layer in self.layers):
            verdicts = self._probe(fn, arguments, context)
        with _replaced(self.layers, _Router(count, verdicts).forward):
            return fn(*arguments, **context)

    def _probe(
        self, fn: Callable[..., object], arguments: Sequence[Tensor], context: Mapping[str, Tensor]
    ) -> list[bool]:
        """For each use of a norm in turn, whether its input has the features last.

        With as many particles as features the shape does not say, and the function may have
        turned the axes itself. So it runs on a few particles first, with its norms left out.
        That is also when a lazy norm, which has 0 features so far, learns its size.
        """
        sizes = [arguments[0].shape[1], *[_features(layer) for layer in self.layers]]
        verdicts: list[bool] = []
        few = next(n for n in range(2, len(sizes) + 3) if n not in sizes)

        def note(layer: nn.Module, forward: Callable[..., object], *given: Tensor) -> object:
            verdicts.append(given[0].ndim == 3 and given[0].shape[1] != _features(layer))
            return given[0]

        def thin(x: Tensor) -> Tensor:
            return x[:, :1].repeat_interleave(few, 1)

        norms = [layer for layer in self.layers if isinstance(layer, _NORMS)]
        others = [layer for layer in self.layers if not isinstance(layer, _NORMS)]
        fields = {name: thin(x) if name == "u" else x for name, x in context.items()}
        size = functools.partial(_size_lazily, few)
        lazy = [layer for layer in norms if isinstance(layer, nn.LazyBatchNorm1d)]
        hooks = [layer.register_forward_pre_hook(size, prepend=True) for layer in lazy]
        with _replaced(norms, note), _replaced(others, _Router(few, None).forward):
            try:
                fn(*[thin(x) for x in arguments], **fields)
            except (RuntimeError, IndexError):
                return []  # It is written for its number of particles, and so knows its axes.
            finally:
                for hook in hooks:
                    hook.remove()
        return verdicts


def _size_lazily(count: int, layer: nn.Module, given: tuple[Tensor, ...]) -> None:
    """Show a lazy norm the features, before it takes the particles for them."""
    if isinstance(layer, nn.LazyBatchNorm1d) and given[0].ndim == 3 and given[0].shape[1] == count:
        layer.initialize_parameters(given[0].flatten(0, 1))


def find_adapter(fn: object) -> Adapter | None:
    """None for a function that can be called as it is."""
    parts = reachable(fn)
    half = any(isinstance(x, Tensor) and x.dtype in HALVES for x in parts)
    layers = tuple(x for x in parts if isinstance(x, nn.Module) and _needs_rows(x))
    bound = any(getattr(fn, "__self__", None) is layer for layer in layers)  # A layer's `forward`.
    flat = bound or (_is_standard(fn) and any(map(_names_axis_one, parts)))
    if layers or flat or half:
        return Adapter(layers, flat, half)
    return None


def _needs_rows(layer: nn.Module) -> bool:
    if not isinstance(layer, (nn.Sequential, nn.RNNCellBase, *_NORMS)):
        return False
    if not type(layer).forward.__module__.startswith("torch."):
        return False  # A subclass may see to the axes itself.
    if isinstance(layer, nn.Sequential):  # As when a convolution runs along the state.
        return len(layer) > 0 and isinstance(layer[0], nn.Unflatten) and layer[0].dim == 1
    return not isinstance(layer, nn.PReLU) or layer.num_parameters > 1


def _is_standard(fn: object) -> bool:
    """Whether it is made of torch's own layers, with no code of the user's between them."""
    return isinstance(fn, nn.Module) and all(
        type(part).__module__.startswith("torch.nn.") for part in fn.modules()
    )


def _names_axis_one(layer: object) -> bool:
    if isinstance(layer, nn.Flatten):
        return layer.start_dim == 1
    return isinstance(layer, _WITH_AXIS) and layer.dim in (1, None)


def _features(layer: nn.Module) -> int | None:
    """How many entries a norm expects on axis 1."""
    if isinstance(layer, nn.GroupNorm):
        return layer.num_channels
    if isinstance(layer, nn.PReLU):
        return layer.num_parameters
    if isinstance(layer, _BATCH_NORMS):
        return layer.num_features
    return None


class _Router:
    """Hands a layer rows if it is given `[B, count, features]`, and anything else as it is."""

    def __init__(self, count: int, verdicts: list[bool] | None) -> None:
        self.count = count
        self.verdicts = verdicts
        self.uses = 0

    def forward(
        self, layer: nn.Module, forward: Callable[..., Result], *given: Tensor, **named: Tensor
    ) -> Result:
        x = given[0] if given else named["input"]
        fits = x.ndim == 3
        features = _features(layer)
        if features is not None:
            fits = fits and x.shape[2] == features
            self.uses = self.uses + 1
            if fits and x.shape[1] == features:
                fits = features == self.count and any((self.verdicts or [])[self.uses - 1 :][:1])
        if not fits:
            return forward(*given, **named)
        try:
            return _on_rows(forward, *given, **named)
        except (RuntimeError, ValueError) as error:
            if not (isinstance(layer, _BATCH_NORMS) and layer.training):
                raise
            raise ValueError(
                f"a {type(layer).__name__} is in training mode, which needs many states and gives "
                "no derivative for one alone; expected .eval() on it for this filter or call"
            ) from error


def _on_rows(fn: Callable[..., Result], *given: object, **named: object) -> Result:
    """`fn` with the first two axes of its tensors, which may come in tuples, made one."""
    shapes: list[torch.Size] = []
    _map(lambda x: shapes.append(x.shape[:-1]), (*given, *named.values()))
    leading = torch.broadcast_shapes(*shapes)

    def flatten(x: Tensor) -> Tensor:
        return x.expand(*leading, -1).flatten(0, 1)

    result = fn(*_map(flatten, given), **{name: _map(flatten, x) for name, x in named.items()})
    return _map(lambda x: x.reshape(*leading, *x.shape[1:]), result)


def _map(fn: Callable[[Tensor], object], tree: Result) -> Result:
    if type(tree) in (tuple, list):
        return type(tree)([_map(fn, x) for x in tree])  # type: ignore[attr-defined, call-arg]
    return fn(tree) if isinstance(tree, Tensor) else tree  # type: ignore[return-value]


@contextlib.contextmanager
def _replaced(layers: Sequence[nn.Module], route: Callable[..., object]) -> Iterator[None]:
    """For a while, each layer calls `route(layer, its own forward, ...)`."""
    with contextlib.nullcontext() if torch.compiler.is_compiling() else _IN_USE:
        before = [layer.__dict__.get("forward") for layer in layers]
        for layer in layers:
            layer.__dict__["forward"] = functools.partial(route, layer, layer.forward)
        try:
            yield
        finally:
            for layer, own in zip(layers, before, strict=True):
                if own is None:
                    del layer.__dict__["forward"]
                else:
                    layer.__dict__["forward"] = own


class _Widening(TorchFunctionMode):
    """Where float32 meets half precision, computes in float32.

    Rounding the states instead would lose their noise: bfloat16 has three digits.
    """

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: object,
        args: tuple[object, ...] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        kwargs = kwargs or {}
        dtypes: list[torch.dtype] = []
        _map(lambda x: dtypes.append(x.dtype), (*args, *kwargs.values()))
        mixed = torch.float32 in dtypes and any(dtype in HALVES for dtype in dtypes)
        if not mixed or func in _AS_THEY_ARE:
            return func(*args, **kwargs)
        wide = _map(widen, args)
        result = func(*wide, **{key: _map(widen, x) for key, x in kwargs.items()})
        if func is nn.functional.batch_norm and kwargs.get("training"):
            # It has updated the copies of its running statistics.
            for running, updated in zip(args[1:3], wide[1:3], strict=True):
                if isinstance(running, Tensor) and isinstance(updated, Tensor):
                    running.copy_(updated)
        return result
