"""The tensors of one row inside a kernel, and the few operations that all others are made of.

Triton's axes have lengths that are powers of two. The padding holds anything at all, and is masked
where it would be summed or stored. Axes of length 1 are left out of a variable.

A tensor that is too large for the registers is never formed. It only knows how to give one of its
slices, and the reduction that consumes it loops over those.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import torch

from torchfilter.compiler.cuda.source import Source, type_name
from torchfilter.compiler.first_use import Unfit

Shape = tuple[int, ...]
Number = bool | int | float
# The most numbers in a variable, padding included. That is a quarter of a processor's registers.
LARGEST = 2**14


def padded(size: int) -> int:
    return 1 << (size - 1).bit_length()


def extent(held: Iterable[int]) -> list[int]:
    """The shape of the variable."""
    return [padded(size) for size in held if size > 1]


def is_large(held: Iterable[int]) -> bool:
    return math.prod(extent(held)) > LARGEST


def resized(shape: Shape, axes: Iterable[int], size: int = 1) -> Shape:
    chosen = set(axes)
    return tuple(size if axis in chosen else old for axis, old in enumerate(shape))


@dataclass(frozen=True, eq=False)
class Tile:
    source: Source
    dtype: torch.dtype
    shape: Shape
    held: Shape  # `shape`, with 1 for the axes along which the values only repeat.
    form: Callable[[], str]
    cut: Callable[[int, "Tile"], "Tile"] | None = None  # Gives a slice without forming the whole.
    stored: tuple[str, Shape] | None = None  # Its pointer and strides, if it lies in memory.

    @property
    def name(self) -> str:
        """The variable, which is loaded now if it is in memory."""
        if is_large(self.held):
            sizes = [size for size in self.held if size > 1]
            raise Unfit(f"a row needs a tensor of shape {sizes}, which is too large for the chip")
        self.source.largest = max(self.source.largest, math.prod(extent(self.held)))
        return self.form()

    def place(self, axis: int) -> int:
        """Which axis of the variable that is."""
        return len(extent(self.held[:axis]))

    def within(self, held: Shape) -> str:
        """The variable, ready to be broadcast against one that holds `held`."""
        marks = [
            ":" if own > 1 else "None" for own, n in zip(self.held, held, strict=True) if n > 1
        ]
        if len(set(marks)) < 2:
            return self.name
        return self.source.let(f"{self.name}[{', '.join(marks)}]")

    def holding(self, expression: str, shape: Shape, held: Shape | None = None) -> "Tile":
        name = self.source.let(expression)
        return Tile(self.source, self.dtype, shape, held or shape, lambda: name)

    def number(self, value: Number, dtype: torch.dtype | None = None) -> "Tile":
        return literal(self.source, value, dtype or self.dtype)

    def to(self, dtype: torch.dtype) -> "Tile":
        if dtype == self.dtype:
            return self
        if dtype == torch.bool:
            cast = "{} != 0"
        else:
            cast = f"{{}}.to({type_name(dtype)})"
        return apply(cast, self, dtype=dtype)

    def arranged(self, axes: Sequence[int | None]) -> "Tile":
        """With these of its axes in this order. None is a new one; those left out have length 1."""
        shape, held = (
            tuple(1 if axis is None else sizes[axis] for axis in axes)
            for sizes in (self.shape, self.held)
        )
        order = [self.place(axis) for axis in axes if axis is not None and self.held[axis] > 1]

        def form() -> str:
            same = order == sorted(order)
            if same:
                return self.name
            return self.source.let(f"tl.permute({self.name}, {order})")

        def cut(axis: int, index: Tile) -> Tile:
            return self.at(axes[axis] or 0, index).arranged(axes)

        stored = self.stored and (
            self.stored[0],
            tuple(0 if axis is None else self.stored[1][axis] for axis in axes),
        )
        return Tile(self.source, self.dtype, shape, held, form, self.cut and cut, stored)

    def ranked(self, rank: int) -> "Tile":
        missing = rank - len(self.shape)
        if missing:
            return self.arranged([*[None] * missing, *range(len(self.shape))])
        return self

    @property
    def mT(self) -> "Tile":
        *leading, rows, columns = range(len(self.shape))
        return self.arranged([*leading, columns, rows])

    def expanded(self, shape: Sequence[int]) -> "Tile":
        x = self.ranked(len(shape))
        sizes = tuple(shape)

        def cut(axis: int, index: Tile) -> Tile:
            return x.at(axis, index).expanded(resized(sizes, [axis]))

        stored = x.stored if sizes == x.held else None
        return replace(x, shape=sizes, cut=x.cut and cut, stored=stored)

    def spread(self, axes: Iterable[int] | None = None) -> "Tile":
        """With a copy of its own for each place along `axes`, by default all."""
        chosen = range(len(self.shape)) if axes is None else list(axes)
        held = tuple(self.shape[k] if k in chosen else n for k, n in enumerate(self.held))
        if held == self.held:
            return self

        def form() -> str:
            return self.source.let(f"tl.broadcast_to({self.within(held)}, {extent(held)})")

        def cut(axis: int, index: Tile) -> Tile:
            return self.at(axis, index).spread(chosen)

        return Tile(self.source, self.dtype, self.shape, held, form, cut)

    def positions(self, axis: int, size: int | None = None) -> "Tile":
        """0, 1, 2, ... along `axis`, which may be given another `size`."""
        if size is None:
            size = self.shape[axis]
        shape = resized((1,) * len(self.shape), [axis % len(self.shape)], size)
        if size > 1:
            text = f"tl.arange(0, {padded(size)})"
        else:
            text = "tl.full([], 0, tl.int32)"
        name = self.source.constant(text)
        return Tile(self.source, torch.int32, shape, shape, lambda: name)

    def at(self, axis: int, index: "Tile") -> "Tile":
        """The slice at one `index`, which keeps its axis."""
        axis %= len(self.shape)
        if self.held[axis] == 1:
            return self.expanded(resized(self.shape, [axis]))
        if self.cut is not None:
            return self.cut(axis, index)
        return self.where(self.positions(axis).equals(index), 0).reduced("sum", [axis], False)

    def inside(self, axes: Iterable[int]) -> "Tile | None":
        """Where those axes are not padding, if they have any."""
        ragged = [k for k in axes if self.held[k] != padded(self.held[k])]
        masks = [self.positions(k) < self.held[k] for k in ragged]
        return functools.reduce(Tile.__and__, masks) if masks else None

    def masked(self, axes: Iterable[int], fill: Number) -> "Tile":
        inside = self.inside(axes)
        return self if inside is None else self.where(inside, fill)

    def reduced(self, kind: str, axes: Iterable[int], mask: bool = True) -> "Tile":
        """The "sum", "max" or "min" over `axes`, which stay. The last two pass over NaN."""
        if self.dtype == torch.bool:
            return self.to(torch.int32).reduced(kind, axes, mask).to(torch.bool)
        chosen = sorted({k % len(self.shape) for k in axes if self.shape[k] > 1}, reverse=True)
        x = self.spread(chosen)
        shape = resized(x.shape, chosen)
        held = resized(x.held, chosen)
        if not chosen:
            return x
        if is_large(held):
            return _deferred(x, shape, held, lambda k, i: x.at(k, i).reduced(kind, chosen))
        if is_large(x.held):
            return _streamed(x, kind, chosen)
        if mask:
            x = x.masked(chosen, _neutral(kind, x.dtype))
        for axis in chosen:
            text = f"tl.reduce({x.name}, {x.place(axis)}, combine_{kind})"
            x = x.holding(text, resized(x.shape, [axis]), resized(x.held, [axis]))
        return x

    def where(self, condition: "Tile", other: "Tile | Number") -> "Tile":
        return apply("tl.where({2}, {0}, {1})", self, other, condition)

    def equals(self, other: "Tile | Number") -> "Tile":
        return apply("{} == {}", self, other, dtype=torch.bool)

    def __lt__(self, other: "Tile | Number") -> "Tile":
        return apply("{} < {}", self, other, dtype=torch.bool)

    def __ge__(self, other: "Tile | Number") -> "Tile":
        return apply("{} >= {}", self, other, dtype=torch.bool)

    def __and__(self, other: "Tile") -> "Tile":
        return apply("{} & {}", self, other)

    def __add__(self, other: "Tile | Number") -> "Tile":
        return apply("{} + {}", self, other)

    def __sub__(self, other: "Tile | Number") -> "Tile":
        return apply("{} - {}", self, other)

    def __mul__(self, other: "Tile | Number") -> "Tile":
        return apply("{} * {}", self, other)

    def __truediv__(self, other: "Tile | Number") -> "Tile":
        return apply("{} / {}", self, other)


def literal(source: Source, value: Number, dtype: torch.dtype) -> Tile:
    exact = torch.float64 if isinstance(value, float) else None
    value = torch.tensor(value, dtype=exact, device="cpu").to(dtype).item()
    text = repr(value) if math.isfinite(value) else f"float('{value}')"
    name = source.constant(f"tl.full([], {text}, {type_name(dtype)})")
    return Tile(source, dtype, (), (), lambda: name)


def apply(
    formula: str, first: Tile, *others: Tile | Number, dtype: torch.dtype | None = None
) -> Tile:
    """`formula` for each element. Numbers, and by default the result, have the first's dtype."""
    given = [first, *(x if isinstance(x, Tile) else first.number(x) for x in others)]
    operands = [x.ranked(max(len(x.shape) for x in given)) for x in given]
    shape = tuple(map(max, zip(*[x.shape for x in operands], strict=True)))
    held = tuple(map(max, zip(*[x.held for x in operands], strict=True)))

    @functools.cache
    def cut(axis: int, index: Tile) -> Tile:
        return apply(formula, *[x.at(axis, index) for x in operands], dtype=dtype)

    result = replace(_deferred(first, shape, held, cut), dtype=dtype or first.dtype)
    if is_large(held):
        return result
    text = formula.format(*[x.within(held) for x in operands])
    if result.dtype == torch.bool and not extent(held):
        # The interpreter would broadcast a comparison of two numbers in the numbers' own dtype.
        text = "tl.where({}, {}, {})".format(text, *(result.number(x).name for x in (True, False)))
    name = first.source.let(text)
    # A slice of what comes straight from memory is cheaper to work out again than to pick out.
    from_memory = all(x.cut or not extent(x.held) for x in operands)
    first.source.largest = max(first.source.largest, math.prod(extent(held)))
    return replace(result, form=lambda: name, cut=cut if from_memory else None)


def repeat(
    count: int | str, start: Sequence[Tile], body: Callable[..., Sequence[Tile]]
) -> list[Tile]:
    """`tiles = body(index, *tiles)` in a loop, from `start`."""
    source = start[0].source

    def carried(x: Tile) -> Tile:
        name = source.variable(x.spread().name)
        return Tile(source, x.dtype, x.shape, x.shape, lambda: name)

    tiles = [carried(x) for x in start]
    with source.loop(count) as counter:
        found = body(Tile(source, torch.int32, (), (), lambda: counter), *tiles)
        after = [new.expanded(old.shape).spread() for old, new in zip(tiles, found, strict=True)]
        source.write(" = ".join(", ".join(x.name for x in side) for side in (tiles, after)))
    return tiles


def _deferred(like: Tile, shape: Shape, held: Shape, cut: Callable[[int, Tile], Tile]) -> Tile:
    return Tile(like.source, like.dtype, shape, held, str, cut)


def _neutral(kind: str, dtype: torch.dtype) -> Number:
    if kind == "sum":
        return 0
    if dtype.is_floating_point:
        most = math.inf
    else:
        most = torch.iinfo(dtype).max
    if dtype.is_floating_point:
        least = -math.inf
    else:
        least = torch.iinfo(dtype).min
    return least if kind == "max" else most


def _streamed(x: Tile, kind: str, axes: list[int]) -> Tile:
    """A reduction, slice by slice along the shortest axis whose slices fit."""
    order = sorted((k for k, size in enumerate(x.held) if size > 1), key=x.held.__getitem__)
    if x.cut is None or len(order) < 2:
        return x.holding(x.name, x.shape)  # This refuses it.
    axis = next((k for k in order[:-1] if not is_large(resized(x.held, [k]))), order[-2])
    formula = {"sum": "{} + {}", "max": "tl.maximum({}, {})", "min": "tl.minimum({}, {})"}[kind]

    def body(index: Tile, total: Tile) -> list[Tile]:
        part = x.at(axis, index).reduced(kind, axes)
        part = replace(part, shape=part.held)
        if axis in axes:
            return [apply(formula, total, part)]
        return [part.where(total.positions(axis).equals(index), total)]

    start = x.number(_neutral(kind, x.dtype)).expanded(resized(x.held, axes))
    return repeat(x.held[axis], [start], body)[0].expanded(resized(x.shape, axes))
