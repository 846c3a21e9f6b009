"""Operators that move elements: views, slices, stacks, look-ups and their derivatives."""

import functools
import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchfilter.compiler.cuda import memory
from torchfilter.compiler.cuda.rules import rule
from torchfilter.compiler.cuda.tiles import Number, Shape, Tile, apply, extent, padded, resized
from torchfilter.compiler.first_use import Unfit

# Up to this many comparisons, a scatter compares every index with every place.
_PAIRS = 2**12


def take(x: Tile, axis: int, index: Tile) -> Tile:
    """`gather`, with the other axes broadcast. An index out of range takes the nearest end."""
    pairs = zip(x.shape, index.shape, strict=True)
    shape = resized(tuple(map(max, pairs)), [axis], index.shape[axis])
    if x.held[axis] == 1:
        return x.expanded(shape)
    index = apply("tl.minimum(tl.maximum({}, {}), {})", index.to(torch.int32), 0, x.shape[axis] - 1)
    if index.held[axis] == 1:
        return x.where(x.positions(axis).equals(index), 0).reduced("sum", [axis]).expanded(shape)
    places = [index if k == axis else x.positions(k, size) for k, size in enumerate(x.held)]
    return _pick(x, places).expanded(shape)


def _pick(x: Tile, places: Sequence[Tile]) -> Tile:
    """The elements at these `places`, one for each axis.

    It is always a flat gather. Triton moves any other into single warps, at a cost that is
    quadratic in the axis, and fails on some.
    """
    if x.dtype == torch.bool:
        return _pick(x.to(torch.int32), places).to(torch.bool)
    offsets = _offsets(places, tuple(map(padded, x.held)))
    let = x.source.let
    flat, index = (let(f"tl.reshape({v.name}, [{_room(v.held)}])") for v in (x, offsets))
    text = f"tl.reshape(tl.gather({flat}, {index}, 0), {extent(offsets.held)})"
    return x.holding(text, offsets.held)


def reshaped(x: Tile, sizes: Sequence[int]) -> Tile:
    shape = tuple(sizes)
    kept = [axis for axis, size in enumerate(x.shape) if size > 1]
    if [x.shape[axis] for axis in kept] == [size for size in shape if size > 1]:
        return x.arranged([kept.pop(0) if size > 1 else None for size in shape])
    x = x.spread()
    if _is_packed(x.shape) and _is_packed(shape):
        return x.holding(f"tl.reshape({x.name}, {extent(shape)})", shape)
    result = x.number(0).expanded(shape)
    count = _offsets([result.positions(k) for k in range(len(shape))], shape)
    pairs = zip(memory.strides(x.shape), x.shape, strict=True)
    return _pick(x, [apply("{} // {} % {}", count, stride, size) for stride, size in pairs])


def _room(shape: Shape) -> int:
    return math.prod(extent(shape))


def _is_packed(shape: Shape) -> bool:
    """Whether all the padding comes after all the elements."""
    return [size for size in shape if size > 1][1:] == extent(shape)[1:]


def _offsets(places: Sequence[Tile], shape: Shape) -> Tile:
    terms = [x * stride for x, stride in zip(places, memory.strides(shape), strict=True)]
    return functools.reduce(Tile.__add__, terms)


def _with_axis(x: Tile, axis: int) -> Tile:
    return x.arranged([*range(axis), None, *range(axis, len(x.shape))])


def _along(index: Tile, axis: int, rank: int) -> Tile:
    flat = reshaped(index, [math.prod(index.shape)])
    return flat.arranged([0 if k == axis else None for k in range(rank)])


@rule("view", "_unsafe_view", "reshape", "squeeze", "unsqueeze")
def _view(like: Tensor, x: Tile, *arguments: object) -> Tile:
    if like.dtype != x.dtype:
        raise Unfit("the step reads a tensor's bits as another dtype")
    return reshaped(x, like.shape)


@rule("permute")
def _permute(like: Tensor, x: Tile, dims: Sequence[int]) -> Tile:
    return x.arranged([axis % like.ndim for axis in dims])


@rule("expand")
def _expand(like: Tensor, x: Tile, size: Sequence[int], implicit: bool = False) -> Tile:
    return x.expanded(like.shape)


@rule("broadcast_in_dim")
def _broadcast(like: Tensor, x: Tile, shape: Sequence[int], axes: Sequence[int]) -> Tile:
    places = [axes.index(k) if k in axes else None for k in range(like.ndim)]
    return x.arranged(places).expanded(like.shape)


@rule("select")
def _select(like: Tensor, x: Tile, dim: int, index: int) -> Tile:
    return reshaped(x.at(dim, x.number(index % x.shape[dim], torch.int32)), like.shape)


@rule("slice")
def _slice(
    like: Tensor,
    x: Tile,
    dim: int = 0,
    start: int | None = None,
    end: int | None = None,
    step: int = 1,
) -> Tile:
    return _part(x, dim % like.ndim, range(x.shape[dim])[start:end:step])


def _part(x: Tile, axis: int, places: range) -> Tile:
    if places == range(x.shape[axis]):
        return x
    if len(places) == 1:
        return x.at(axis, x.number(places[0], torch.int32))
    return take(x, axis, x.positions(axis, len(places)) * places.step + places.start)


@rule("split_with_sizes")
def _split(like: Tensor, x: Tile, sizes: Sequence[int], dim: int = 0) -> list[Tile]:
    edges = itertools.pairwise([0, *itertools.accumulate(sizes)])
    return [_part(x, dim % like.ndim, range(*edge)) for edge in edges]


@rule("flip")
def _flip(like: Tensor, x: Tile, dims: Sequence[int]) -> Tile:
    for dim in dims:
        x = _part(x, dim % like.ndim, range(x.shape[dim])[::-1])
    return x


@rule("repeat")
def _repeat(like: Tensor, x: Tile, repeats: Sequence[int]) -> Tile:
    x = x.ranked(like.ndim)
    for axis, size in enumerate(x.shape):
        if like.shape[axis] != size:
            x = take(x, axis, apply("{} % {}", x.positions(axis, like.shape[axis]), size))
    return x


def _placed(base: Tile, x: Tile, axis: int, places: range) -> Tile:
    """`base`, with `x` at those places."""
    gap = base.positions(axis) - places.start
    formula = "({0} >= 0) & ({0} % {1} == 0) & ({0} < {1} * {2})"
    inside = apply(formula, gap, places.step, len(places), dtype=torch.bool)
    moved = take(x.to(base.dtype), axis, apply("{} // {}", gap, places.step))
    return moved.where(inside, base)


@rule("slice_scatter")
def _slice_scatter(
    like: Tensor,
    base: Tile,
    x: Tile,
    dim: int = 0,
    start: int | None = None,
    end: int | None = None,
    step: int = 1,
) -> Tile:
    return _placed(base, x, dim % like.ndim, range(like.shape[dim])[start:end:step])


@rule("select_scatter")
def _select_scatter(like: Tensor, base: Tile, x: Tile, dim: int, index: int) -> Tile:
    chosen = base.positions(dim).equals(index % like.shape[dim])
    return _with_axis(x.to(like.dtype), dim % like.ndim).where(chosen, base)


@rule("cat")
def _cat(like: Tensor, parts: Sequence[Tile], dim: int = 0) -> Tile:
    axis = dim % like.ndim
    start = 0
    whole = parts[0].number(0, like.dtype).expanded(like.shape)
    for part in parts:
        whole = _placed(whole, part, axis, range(start, start + part.shape[axis]))
        start += part.shape[axis]
    return whole


@rule("constant_pad_nd")
def _pad(like: Tensor, x: Tile, pad: Sequence[int], value: Number = 0) -> Tile:
    for axis, before in zip(range(like.ndim)[::-1], pad[::2], strict=False):
        base = x.number(value).expanded(resized(x.shape, [axis], like.shape[axis]))
        x = _placed(base, x, axis, range(before, before + x.shape[axis]))
    return x


def _on_diagonal(x: Tile, offset: int, first: int, second: int) -> tuple[Tile, list[int]]:
    """Where it is, and the other axes."""
    if offset or x.shape[first] != x.shape[second]:
        raise Unfit("the step takes a diagonal other than the main one of a square")
    others = [k for k in range(len(x.shape)) if k not in (first, second)]
    return x.positions(first).equals(x.positions(second)), others


@rule("diagonal")
def _diagonal(like: Tensor, x: Tile, offset: int = 0, dim1: int = 0, dim2: int = 1) -> Tile:
    first = dim1 % len(x.shape)
    second = dim2 % len(x.shape)
    chosen, others = _on_diagonal(x, offset, first, second)
    return x.where(chosen, 0).reduced("sum", [second]).arranged([*others, first])


@rule("diagonal_scatter")
def _diagonal_scatter(
    like: Tensor, base: Tile, x: Tile, offset: int = 0, dim1: int = 0, dim2: int = 1
) -> Tile:
    first = dim1 % like.ndim
    second = dim2 % like.ndim
    chosen, others = _on_diagonal(base, offset, first, second)
    order = [*others, first]
    axes = [None if k == second else order.index(k) for k in range(like.ndim)]
    return x.arranged(axes).where(chosen, base)


@rule("gather")
def _gather(like: Tensor, x: Tile, dim: int, index: Tile, sparse_grad: bool = False) -> Tile:
    for axis in set(range(like.ndim)) - {dim % like.ndim}:
        x = _part(x, axis, range(like.shape[axis]))
    return take(x, dim % like.ndim, index)


@rule("index_select")
def _index_select(like: Tensor, x: Tile, dim: int, index: Tile) -> Tile:
    axis = dim % len(x.shape)
    return reshaped(take(x, axis, _along(index, axis, len(x.shape))), like.shape)


@rule("embedding")
def _embedding(like: Tensor, weight: Tile, index: Tile, *_: object) -> Tile:
    return _index_select(like, weight, 0, index)


def _only_index(x: Tile, indices: Sequence[Tile | None]) -> tuple[int, Tile]:
    (axis, index), *others = [(k, index) for k, index in enumerate(indices) if index is not None]
    if others or index.dtype == torch.bool:
        raise Unfit("the step indexes with a mask, or with several tensors at once")
    return axis, (index + x.shape[axis]).where(index < 0, index)


@rule("index")
def _index(like: Tensor, x: Tile, indices: Sequence[Tile | None]) -> Tile:
    return _index_select(like, x, *_only_index(x, indices))


@rule("index_put")
def _index_put(
    like: Tensor, base: Tile, indices: Sequence[Tile | None], x: Tile, accumulate: bool = False
) -> Tile:
    axis, given = _only_index(base, indices)
    index = _along(given, axis, like.ndim)
    x = x.expanded([*like.shape[:axis], *given.shape, *like.shape[axis + 1 :]])
    x = reshaped(x, resized(base.shape, [axis], index.shape[axis]))
    return (_scatter_add if accumulate else _scatter)(like, base, axis, index.expanded(x.shape), x)


@rule("scatter")
def _scatter(like: Tensor, base: Tile, dim: int, index: Tile, x: Tile | Number) -> Tile:
    """Of several elements for one place, torch leaves any one. This leaves their mean."""
    if not like.is_floating_point():
        raise Unfit("the step scatters integers")
    if not isinstance(x, Tile):
        x = base.number(x).expanded(index.shape)
    zero = base.number(0).expanded(base.shape)
    ones = base.number(1).expanded(index.shape)
    total, hits = (_scatter_add(like, zero, dim, index, part) for part in (x, ones))
    return base.where(hits.equals(0), total / hits)


@rule("scatter_add")
def _scatter_add(like: Tensor, base: Tile, dim: int, index: Tile, x: Tile) -> Tile:
    axis = dim % like.ndim
    index = index.to(torch.int32)
    if index.shape != x.shape or resized(x.shape, [axis]) != resized(base.shape, [axis]):
        raise Unfit("the step scatters to a part of a tensor")
    few = _room(base.shape) * padded(x.shape[axis]) <= _PAIRS
    if few or x.shape[axis] == 1 or torch.are_deterministic_algorithms_enabled():
        hits = _with_axis(index, axis).equals(_with_axis(base.positions(axis), axis + 1))
        return base + reshaped(
            _with_axis(x, axis).where(hits, 0).reduced("sum", [axis + 1]), base.shape
        )
    index = apply("tl.minimum(tl.maximum({}, {}), {})", index, 0, base.shape[axis] - 1)
    places = [index if k == axis else x.positions(k) for k in range(like.ndim)]
    return memory.scattered_sum(base, _offsets(places, base.shape), x)


@rule("searchsorted")
def _search(like: Tensor, edges: Tile, x: Tile, right: bool = False, **options: object) -> Tile:
    """By bisection, for all of `x` at once."""
    if options.get("sorter") is not None:
        raise Unfit("the step searches with a sorter")
    edges, axis, count = edges.ranked(like.ndim), like.ndim - 1, edges.shape[-1]
    dtype = torch.promote_types(edges.dtype, x.dtype)
    edges = edges.to(dtype)
    x = x.to(dtype)
    found = x.number(0, torch.int32).expanded(like.shape)
    for power in reversed(range(count.bit_length())):
        trial = found + 2**power
        edge = take(edges, axis, trial - 1)
        if right or options.get("side") == "right":
            passed = x >= edge
        else:
            passed = edge < x
        found = trial.where(passed & (trial < count + 1), found)
    return found.to(like.dtype)
