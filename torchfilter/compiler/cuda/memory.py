"""Tiles in the device's memory, which are laid out plainly, without padding."""

import functools
import math

import torch

from torchfilter.compiler.cuda.source import Source, type_name
from torchfilter.compiler.cuda.tiles import Shape, Tile, extent, resized

# A tile with more numbers is read from the cache at each use, and holds no registers in between.
_KEPT = 2**9


def strides(shape: Shape) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


def read(
    source: Source, pointer: str, dtype: torch.dtype, shape: Shape, steps: list[int] | None = None
) -> Tile:
    """Nothing is loaded until it is used."""
    steps, _ = steps or strides(shape), type_name(dtype)

    def form() -> str:
        load = f"tl.load({_address(tile, pointer, steps)})"
        if math.prod(extent(shape)) <= _KEPT:
            return source.let(load)
        source.write("tl.debug_barrier()")  # Or Triton would keep an earlier load's result.
        return source.variable(load)

    def cut(axis: int, index: Tile) -> Tile:
        start = source.let(f"{pointer} + {index.name} * {steps[axis]}")
        return read(source, start, dtype, resized(shape, [axis]), steps)

    tile = Tile(source, dtype, shape, shape, form, cut)
    return tile


def write(pointer: str, x: Tile) -> None:
    x = x.spread()
    x.source.write(f"tl.store({_address(x, pointer, strides(x.shape), x.name)})")


def add(pointer: str, x: Tile, offsets: Tile | None = None) -> None:
    """Add `x` to what is there, or at the `offsets` of its elements, without waiting for it."""
    x = x.spread()
    if offsets is not None:
        pointer = x.source.let(f"{pointer} + {offsets.expanded(x.shape).spread().name}")
    address = _address(x, pointer, strides(x.shape) if offsets is None else None, x.name)
    x.source.write(f"tl.atomic_add({address}, sem='relaxed', scope='cta')")


def scattered_sum(base: Tile, offsets: Tile, x: Tile) -> Tile:
    """`base`, with each element of `x` added at its offset. Registers cannot be indexed so."""
    source, count = base.source, math.prod(base.shape)
    pointer = source.let(f"scratch{len(source.scratch)} + row * {count}")
    source.scratch.append((base.dtype, count))
    write(pointer, base)
    # Triton does not order one thread's writes before another's reads by itself.
    source.write("tl.debug_barrier()")
    add(pointer, x, offsets)
    source.write("tl.debug_barrier()")
    address = _address(base.spread(), pointer, strides(base.shape))
    total = base.holding(f"tl.load({address}, volatile=True)", base.shape)
    source.write("tl.debug_barrier()")
    return total


def _address(x: Tile, pointer: str, steps: list[int] | None, *value: str) -> str:
    """The arguments of a load or a store."""
    axes = [axis for axis, size in enumerate(x.held) if size > 1]
    if axes and steps is not None:
        terms = [x.positions(k) if steps[k] == 1 else x.positions(k) * steps[k] for k in axes]
        pointer = f"{pointer} + {functools.reduce(Tile.__add__, terms).name}"
    inside = x.inside(axes)
    mask = [] if inside is None else [f"mask={inside.expanded(x.held).spread().name}"]
    return ", ".join([pointer, *value, *mask])
