"""A signal seen on a regular grid."""

import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from torch import Tensor

from torchfilter.models.signals import lattice
from torchfilter.models.signals.lattice import Edges, Lattice, Walk
from torchfilter.models.step import Step
from torchfilter.ops import checks

Bounds = Sequence[Sequence[float]]


def make_lattice(bounds: Bounds, points: int | Sequence[int], periodic: Collection[int]) -> Lattice:
    """Both ends of `bounds` are points, except on a periodic axis, where they are the same one."""
    try:
        pairs = [(float(low), float(high)) for low, high in bounds]
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds is {bounds!r}; expected a (low, high) pair for each axis"
        ) from None
    if not 1 <= len(pairs) <= 3:
        raise ValueError(f"bounds has {len(pairs)} axes; expected 1 to 3")
    counts: Any = list(points) if isinstance(points, Iterable) else [points] * len(pairs)
    if len(counts) != len(pairs):
        raise ValueError(
            f"points has {len(counts)} entries; expected one, or {len(pairs)} as bounds has"
        )
    shape = tuple(checks.require_count("points", n, minimum=3) for n in counts)
    wraps = tuple(axis in periodic for axis in range(len(pairs)))
    for axis, (low, high) in enumerate(pairs):
        if not -math.inf < low < high < math.inf:
            raise ValueError(
                f"bounds[{axis}] is {(low, high)}; expected finite ends with low < high"
            )
    spacing = tuple(
        (high - low) / (n - (not w)) for (low, high), n, w in zip(pairs, shape, wraps, strict=True)
    )
    return Lattice(tuple(low for low, _ in pairs), spacing, shape, wraps)


def grid_states(grid: Lattice, step: Step, varying: bool = False) -> Tensor:
    """The points as states `[1, G, D]`, or `[B, G, D]` for a `varying` component."""
    return grid.points(step.dt).expand(len(step.t) if varying else 1, -1, -1)


def chain_on_grid(signal: Any, grid: Lattice, step: Step) -> tuple[list[Walk], Edges | None]:
    """The steps between neighbours, and the jumps, of the chain that stands for `signal`."""
    x = grid_states(grid, step, signal.time_varying)
    drift = signal.velocity(x, step).double()
    cov = signal.diffusivity(x, step).double()
    cov = cov.expand(-1, grid.total, *[x.shape[-1]] * (cov.ndim - 2))
    walks = lattice.walks(grid, drift.expand(-1, *x.shape[1:]), cov)
    if not signal.has_jumps:
        return walks, None
    sizes, rates = signal.jumps(x, step)
    kinds = []
    for size, rate in zip(sizes.unbind(-1), rates.unbind(-1), strict=True):
        targets, shares = grid.corners(x.double() + size)
        kinds.append(Edges(targets, shares * rate[:, None]))
    return walks, lattice.join(kinds)
