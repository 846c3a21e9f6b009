"""Operators that act on each element, and reductions."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchfilter.compiler.cuda.rules import RULES, rule
from torchfilter.compiler.cuda.tiles import Number, Tile, apply
from torchfilter.compiler.first_use import Unfit

Operand = Tile | Number
# CUDA's own functions, which torch calls too, by their names in torch and in libdevice.
LIBRARY = {
    **{name: name for name in "exp exp2 expm1 log log2 log10 log1p sqrt rsqrt".split()},  # noqa: SIM905
    **{name: name for name in "sin cos tan asin acos atan atan2 sinh cosh tanh".split()},  # noqa: SIM905
    **{name: name for name in "asinh acosh atanh erf erfc erfinv lgamma hypot".split()},  # noqa: SIM905
    **{"floor": "floor", "ceil": "ceil", "trunc": "trunc", "round": "rint", "pow": "pow"},
    "fmod": "fmod",
}
_NAN = "propagate_nan=tl.PropagateNan.ALL"
_ARITHMETIC = {
    "neg": "-{}",
    "abs": "tl.abs({})",
    "reciprocal": "1 / {}",
    "sigmoid": "1 / (1 + libdevice.exp(-{}))",
    "relu": "tl.where({0} < 0, 0, {0})",
    "sign": "({0} > 0).to({0}.dtype) - ({0} < 0).to({0}.dtype)",
    "maximum": f"tl.maximum({{}}, {{}}, {_NAN})",
    "minimum": f"tl.minimum({{}}, {{}}, {_NAN})",
    **dict.fromkeys(("bitwise_and", "logical_and", "__and__"), "{} & {}"),
    **dict.fromkeys(("bitwise_or", "logical_or", "__or__"), "{} | {}"),
    **dict.fromkeys(("bitwise_xor", "logical_xor", "__xor__"), "{} ^ {}"),
    **dict.fromkeys(("bitwise_not", "logical_not"), "~{}"),
    **dict.fromkeys(("bitwise_right_shift", "__rshift__"), "{} >> {}"),
    **dict.fromkeys(("bitwise_left_shift", "__lshift__"), "{} << {}"),
}
_TESTS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}


def _cast(dtype: torch.dtype, *operands: Operand) -> list[Tile]:
    tile = next(x for x in operands if isinstance(x, Tile))
    return [x.to(dtype) if isinstance(x, Tile) else tile.number(x, dtype) for x in operands]


def _formula(formula: str, like: Tensor, *operands: Operand) -> Tile:
    return apply(formula, *_cast(like.dtype, *operands))


def _library(name: str, like: Tensor, *operands: Operand) -> Tile:
    if not like.is_floating_point():
        raise Unfit(f"the kernel has no {name} for integers")
    return _formula(f"libdevice.{name}({', '.join(['{}'] * len(operands))})", like, *operands)


def _compare(sign: str, like: Tensor, a: Operand, b: Operand) -> Tile:
    first, second = (
        torch.empty((1,) * len(x.shape), dtype=x.dtype) if isinstance(x, Tile) else x
        for x in (a, b)
    )
    dtype = torch.result_type(first, second)
    if dtype == torch.bool:
        dtype = torch.int32
    return apply(f"{{}} {sign} {{}}", *_cast(dtype, a, b), dtype=torch.bool)


RULES.update({name: functools.partial(_library, own) for name, own in LIBRARY.items()})
RULES.update({name: functools.partial(_formula, text) for name, text in _ARITHMETIC.items()})
RULES.update({name: functools.partial(_compare, sign) for name, sign in _TESTS.items()})


@rule("clone", "alias", "detach", "_to_copy", "lift_fresh_copy", "convert_element_type")
def _same(like: Tensor, x: Tile, *_: object, **__: object) -> Tile:
    return x.to(like.dtype)


@rule("copy")
def _copy(like: Tensor, _: Tile, x: Tile, non_blocking: bool = False) -> Tile:
    return x.to(like.dtype).expanded(like.shape)


@rule("add")
def _add(like: Tensor, a: Operand, b: Operand, alpha: Number = 1) -> Tile:
    x, y = _cast(like.dtype, a, b)
    if like.dtype == torch.bool:
        return apply("{} | {}", x, y)
    return x + (y if alpha == 1 else y * alpha)


@rule("sub")
def _subtract(like: Tensor, a: Operand, b: Operand, alpha: Number = 1) -> Tile:
    x, y = _cast(like.dtype, a, b)
    return x - (y if alpha == 1 else y * alpha)


@rule("mul")
def _multiply(like: Tensor, a: Operand, b: Operand) -> Tile:
    return _formula("{} & {}" if like.dtype == torch.bool else "{} * {}", like, a, b)


@rule("div")
def _divide(like: Tensor, a: Operand, b: Operand, rounding_mode: str | None = None) -> Tile:
    x, y = _cast(like.dtype, a, b)
    if rounding_mode is None:
        return x / y
    if like.is_floating_point():
        return _library(rounding_mode, like, x / y)
    y = y.number(1).where(y.equals(0), y)  # As the padding may be.
    return apply("{} // {}", x - _remainder(like, x, y) if rounding_mode == "floor" else x, y)


@rule("remainder")
def _remainder(like: Tensor, a: Operand, b: Operand) -> Tile:
    x, y = _cast(like.dtype, a, b)
    whole = "{0} % tl.where({1} == 0, 1, {1})"
    rest = apply("libdevice.fmod({}, {})" if like.is_floating_point() else whole, x, y)
    return apply("tl.where(({0} != 0) & (({0} < 0) != ({1} < 0)), {0} + {1}, {0})", rest, y)


@rule("pow")
def _power(like: Tensor, a: Operand, b: Operand) -> Tile:
    x, _ = _cast(like.dtype, a, b)
    if isinstance(b, Tile) or b not in (-3, -2, -1, 0, 1, 2, 3, 4):
        return _library("pow", like, a, b)
    product = functools.reduce(Tile.__mul__, [x] * abs(int(b)) or [x.number(1)])
    return (x.number(1) / product if b < 0 else product).expanded(like.shape)


@rule("digamma")
def _digamma(like: Tensor, a: Tile) -> Tile:
    """libdevice has none. It is the asymptotic series 10 further on, reflected for x < 0."""
    x = a.to(like.dtype)
    z = (x.number(1) - x).where(x < 0, x)
    steps = functools.reduce(Tile.__add__, [x.number(1) / (z + k) for k in range(10)])
    inverse = x.number(1) / (z + 10)
    series = x.number(0)
    for factor in (1 / 12, -691 / 32760, 1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12):
        series = (series + factor) * inverse * inverse
    found = _library("log", like, z + 10) - inverse / 2 - series - steps
    turn = _library("tan", like, (x - _library("rint", like, x)) * math.pi)
    return (found - x.number(math.pi) / turn).where(x < 0, found)


@rule("where")
def _where(like: Tensor, condition: Tile, a: Operand, b: Operand) -> Tile:
    _, x, y = (condition, *_cast(like.dtype, a, b, condition)[:2])
    return x.where(condition, y)


@rule("clamp")
def _clamp(like: Tensor, x: Tile, min: Operand | None = None, max: Operand | None = None) -> Tile:
    if min is not None:
        x = _formula(_ARITHMETIC["maximum"], like, x, min)
    if max is None:
        return x
    return _formula(_ARITHMETIC["minimum"], like, x, max)


@rule("isnan")
def _is_nan(like: Tensor, x: Tile) -> Tile:
    return apply("{0} != {0}", x, dtype=torch.bool)


@rule("isinf")
def _is_infinite(like: Tensor, x: Tile) -> Tile:
    return apply("tl.abs({})", x).equals(math.inf)


def _axes(x: Tile, dim: int | Sequence[int] | None) -> list[int]:
    rank = len(x.shape)
    named = [dim] if isinstance(dim, int) else dim or range(rank)
    return [axis % rank for axis in named if rank]


def _reduce(
    kind: str,
    like: Tensor,
    x: Tile,
    dim: int | Sequence[int] | None = None,
    keepdim: bool = False,
    dtype: torch.dtype | None = None,
) -> Tile:
    axes = _axes(x, dim)
    x = x.to(like.dtype)
    found = x.reduced(kind, axes)
    if kind != "sum" and like.is_floating_point():  # torch passes NaN on.
        found = found + x.where(_is_nan(like, x), 0).reduced("sum", axes)
    return found if keepdim else _without(found, axes)


def _without(x: Tile, axes: Sequence[int]) -> Tile:
    return x.arranged([k for k in range(len(x.shape)) if k not in axes])


_KINDS = {"sum": "sum", "amax": "max", "amin": "min", "any": "max", "all": "min"}
RULES.update({name: functools.partial(_reduce, kind) for name, kind in _KINDS.items()})


@rule("mean")
def _mean(
    like: Tensor,
    x: Tile,
    dim: Sequence[int] | None = None,
    keepdim: bool = False,
    dtype: torch.dtype | None = None,
) -> Tile:
    return _reduce("sum", like, x, dim, keepdim) / (math.prod(x.shape) // like.numel())


@rule("var")
def _variance(
    like: Tensor,
    x: Tile,
    dim: Sequence[int] | None = None,
    correction: float | None = None,
    keepdim: bool = False,
) -> Tile:
    count = math.prod(x.shape) // like.numel()
    gap = x - x.reduced("sum", _axes(x, dim)) / count
    freedom = count - (1 if correction is None else correction)
    return _reduce("sum", like, gap * gap, dim, keepdim) / max(freedom, 0)


def _extreme(
    kind: str, like: Tensor, x: Tile, dim: int | None = None, keepdim: bool = False
) -> Tile | list[Tile]:
    """`max` or `min`: along one axis, it comes with its first place."""
    best = _reduce(kind, like, x, dim, keepdim)
    if dim is None:
        return best
    return [best, _place(kind, like, x, dim, keepdim)]


def _place(kind: str, like: Tensor, x: Tile, dim: int | None = None, keepdim: bool = False) -> Tile:
    if dim is None:
        raise Unfit(f"the step takes an arg{kind} over all axes")
    hits = apply("({0} == {1}) | ({0} != {0})", x, x.reduced(kind, [dim]), dtype=torch.bool)
    # torch takes a NaN before any number.
    order = x.positions(dim).where(_is_nan(like, x), x.positions(dim) + x.shape[dim])
    first = order.where(hits, 2 * x.shape[dim]).expanded(x.shape).reduced("min", [dim])
    found = apply("{} % {}", first, x.shape[dim]).to(torch.int64)
    return found if keepdim else _without(found, _axes(x, dim))


RULES.update({kind: functools.partial(_extreme, kind) for kind in ("max", "min")})
RULES.update({f"arg{kind}": functools.partial(_place, kind) for kind in ("max", "min")})


@rule("cumsum")
def _running_sum(like: Tensor, x: Tile, dim: int, dtype: torch.dtype | None = None) -> Tile:
    (axis,) = _axes(x, dim)
    x = x.to(like.dtype).spread(_axes(x, dim))
    if x.shape[axis] == 1:
        return x
    text = f"tl.associative_scan({x.name}, {x.place(axis)}, combine_sum)"
    return x.holding(text, x.shape, x.held)
