"""Matrix products, factorisations and solves, on the last two axes of tiles."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchfilter.compiler.cuda import memory
from torchfilter.compiler.cuda.indexing import take
from torchfilter.compiler.cuda.rules import rule
from torchfilter.compiler.cuda.source import type_name
from torchfilter.compiler.cuda.tiles import Number, Tile, apply, extent, is_large, padded, repeat

# Triton's product needs axes at least so long.
_SHORTEST = 16
# The most numbers in the partial products of one.
_PARTIAL = 4096
# The most multiplications in a product that is taken at once.
_AT_ONCE = 2**16


def _dot(a: Tile, b: Tile, shape: Sequence[int]) -> Tile:
    """A small product, in which a thread holds whole rows of `a` and columns of `b`.

    So a long inner axis is cut into parts, which different threads take, and which are then added.
    """
    rows, inner = extent(a.shape)
    _, columns = extent(b.shape)
    let = a.source.let
    parts = min(inner // _SHORTEST, max(1, _PARTIAL // (rows * columns)))
    left = a.name
    right = b.name
    options = _options(a)
    if parts == 1:
        return a.holding(f"tl.dot({left}, {right}, {options})", tuple(shape))
    left = let(f"tl.permute(tl.reshape({left}, {[rows, parts, inner // parts]}), [1, 0, 2])")
    right = let(f"tl.reshape({right}, {[parts, inner // parts, columns]})")
    return a.holding(f"tl.reduce(tl.dot({left}, {right}, {options}), 0, combine_sum)", tuple(shape))


def _dot_by_strips(a: Tile, b: Tile, shape: Sequence[int]) -> Tile:
    """A large product, as a loop along the inner axis, which only memory can be indexed by.

    Taken at once, it would need both factors in shared memory, and most of them in each thread.
    """
    a, b = memory.in_memory(a, b)
    rank = len(shape)

    def add(count: Tile, total: Tile) -> list[Tile]:
        start = count * _SHORTEST
        left, right = (memory.strip(x, rank - k, start, _SHORTEST) for k, x in ((1, a), (2, b)))
        text = f"tl.dot({left.name}, {right.name}, {total.name}, {_options(a)})"
        return [total.holding(text, total.shape)]

    return repeat(-(-a.shape[-1] // _SHORTEST), [a.number(0).expanded(shape)], add)[0]


def _options(x: Tile) -> str:
    """Full precision, and not TF32."""
    return f"input_precision='ieee', out_dtype={type_name(x.dtype)}"


@rule("mm", "bmm")
def _product(like: Tensor, a: Tile, b: Tile) -> Tile:
    *leading, rows, columns = range(like.ndim)
    sizes = *like.shape[-2:], a.shape[-1]
    plain = not extent(like.shape[:-2]) and min(map(padded, sizes)) >= _SHORTEST
    if (
        plain
        and not is_large(like.shape)
        and all(x.stored or not is_large(x.shape) for x in (a, b))
    ):
        if math.prod(map(padded, sizes)) > _AT_ONCE:
            return _dot_by_strips(a, b, like.shape)
        return _dot(a.spread().masked([columns], 0), b.spread().masked([rows], 0), like.shape)
    terms = a.arranged([*leading, rows, columns, None]) * b.arranged(
        [*leading, None, rows, columns]
    )
    return terms.reduced("sum", [columns]).arranged([*leading, rows, columns + 1])


@rule("addmm", "baddbmm")
def _product_and_sum(
    like: Tensor, c: Tile, a: Tile, b: Tile, beta: Number = 1, alpha: Number = 1
) -> Tile:
    product = _product(like, a, b)
    if alpha != 1:
        product = product * alpha
    if beta == 0:
        return product
    return product + (c if beta == 1 else c * beta)


def _flag(x: Tile) -> Tile:
    """LAPACK's `info`, from a flag `[..., 1, 1]`."""
    return x.arranged(range(len(x.shape) - 2))


@rule("linalg_cholesky_ex")
def _cholesky(like: Tensor, a: Tile, upper: bool = False, check_errors: bool = False) -> list[Tile]:
    """Column by column, in place. A matrix that is not positive definite gives NaN."""
    row = a.positions(-2)
    column = a.positions(-1)

    def eliminate(j: Tile, rest: Tile, info: Tile) -> list[Tile]:
        entries = rest.at(-1, j)
        pivot = entries.at(-2, j)
        entries = entries / apply("libdevice.sqrt({})", pivot)
        rest = (rest - entries * entries.mT).where(
            j < column, entries.where(column.equals(j), rest)
        )
        return [rest, info.where(apply("{} | {}", pivot.number(0) < pivot, info >= 1), j + 1)]

    sound = a.number(0, torch.int32).expanded([*a.shape[:-2], 1, 1])
    factor, info = repeat(a.shape[-1], [a.mT if upper else a, sound], eliminate)
    factor = factor.where(row >= column, 0)
    return [factor.mT if upper else factor, _flag(info)]


@rule("linalg_solve_triangular")
def _substitute(
    like: Tensor, a: Tile, b: Tile, upper: bool, left: bool = True, unitriangular: bool = False
) -> Tile:
    a = a.ranked(like.ndim)
    b = b.expanded(like.shape)
    a, b, upper = (a, b, upper) if left else (a.mT, b.mT, not upper)
    size = a.shape[-1]
    row = a.positions(-2)

    def eliminate(count: Tile, x: Tile) -> list[Tile]:
        j = count.number(size - 1) - count if upper else count
        entries = a.at(-1, j)
        solved = x.at(-2, j)
        if not unitriangular:
            solved = solved / entries.at(-2, j)
        rest = (x - entries * solved).where(row < j if upper else j < row, x)
        return [solved.where(row.equals(j), rest)]

    a.name  # noqa: B018  # It is formed once, outside the loop.
    (x,) = repeat(size, [b], eliminate)
    return x if left else x.mT


@rule("linalg_inv_ex")
def _invert(like: Tensor, a: Tile, check_errors: bool = False) -> list[Tile]:
    """Gauss-Jordan elimination in place. The rows are put in the pivots' order only at the end."""
    size = a.shape[-1]
    row = a.positions(-2)
    column = a.positions(-1)

    def eliminate(j: Tile, x: Tile, turn: Tile, pivots: Tile) -> list[Tile]:
        entries = x.at(-1, j)
        heights = apply("tl.abs({})", entries).where(turn.equals(size), -1)
        best = row.where(heights >= heights.reduced("max", [-2]), size).reduced("min", [-2])
        chosen = row.equals(best)
        pivot = take(entries, like.ndim - 2, best)
        scaled = x.number(1).where(column.equals(j), take(x, like.ndim - 2, best)) / pivot
        x = scaled.where(chosen, x.number(0).where(column.equals(j), x) - entries * scaled)
        return [x, j.where(chosen, turn), best.where(row.equals(j), pivots)]

    unused = row.number(size).expanded([*a.shape[:-1], 1])
    x, turn, pivots = repeat(size, [a, unused, unused], eliminate)
    inverse = take(take(x, like.ndim - 2, pivots), like.ndim - 1, turn.mT)
    finite = apply("tl.abs({})", inverse) < torch.inf
    return [inverse, _flag(finite.reduced("min", [-2, -1]).equals(False).to(torch.int32))]
