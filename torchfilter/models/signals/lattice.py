"""Regular grids, and the Markov chains on them that approximate a jump-diffusion.

Fields on a grid are flat, `[B, G]`, with the last axis of the grid running fastest.
"""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor


class Lattice(NamedTuple):
    """Points low + i spacing. A periodic axis wraps round; the others reflect at their ends."""

    low: tuple[float, ...]
    spacing: tuple[float, ...]
    shape: tuple[int, ...]
    periodic: tuple[bool, ...]

    @property
    def total(self) -> int:
        return math.prod(self.shape)

    @property
    def volume(self) -> float:
        """That of one cell."""
        return math.prod(self.spacing)

    def indices(self, device: torch.device) -> list[Tensor]:
        """Each point's index along each axis, `[G]` each."""
        flat = torch.arange(self.total, device=device)
        return [flat // math.prod(self.shape[i + 1 :]) % n for i, n in enumerate(self.shape)]

    def points(self, like: Tensor) -> Tensor:
        """`[G, D]`, with the dtype and device of `like`."""
        columns = zip(self.indices(like.device), self.low, self.spacing, strict=True)
        return torch.stack([low + h * i.double() for i, low, h in columns], dim=-1).to(like.dtype)

    def flatten(self, indices: list[Tensor]) -> Tensor:
        """The flat index of points given axis by axis, brought back onto the grid."""
        flat = torch.zeros_like(indices[0])
        for index, n, wraps in zip(indices, self.shape, self.periodic, strict=True):
            flat = flat * n + (index % n if wraps else index.clamp(0, n - 1))
        return flat

    def neighbour(self, direction: tuple[int, ...], device: torch.device) -> tuple[Tensor, Tensor]:
        """The point one `direction` away from each point, and whether it lies on the grid."""
        moved = [i + d for i, d in zip(self.indices(device), direction, strict=True)]
        inside = torch.ones_like(moved[0], dtype=torch.bool)
        for index, n, wraps in zip(moved, self.shape, self.periodic, strict=True):
            if not wraps:
                inside = inside & (index >= 0) & (index < n)
        return self.flatten(moved), inside

    def corners(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The 2^D points around each of `x` `[B, G, D]`, and weights that have mean x."""
        scaled = [
            (x[..., i].double() - low) / h
            for i, (low, h) in enumerate(zip(self.low, self.spacing, strict=True))
        ]
        below = [s.detach().nan_to_num(0.0).clamp(-(2.0**40), 2.0**40).floor() for s in scaled]
        targets = []
        shares = []
        for corner in itertools.product((0, 1), repeat=len(scaled)):
            targets.append(self.flatten([b.long() + c for b, c in zip(below, corner, strict=True)]))
            share = torch.ones_like(scaled[0])
            for s, b, c in zip(scaled, below, corner, strict=True):
                share = share * (s - b if c else 1 - (s - b))
            shares.append(share)
        return torch.stack(targets, dim=1), torch.stack(shares, dim=1)


class Walk(NamedTuple):
    """Rates `[B, G]` of stepping to the next point in one direction, and to the previous one."""

    direction: tuple[int, ...]
    forward: Tensor
    backward: Tensor


class Edges(NamedTuple):
    """From each point, E moves to `targets` at `rates`, `[B, E, G]` each."""

    targets: Tensor
    rates: Tensor


def walks(grid: Lattice, drift: Tensor, cov: Tensor) -> list[Walk]:
    """Steps between neighbours with the given `drift` `[B, G, D]` and covariance a unit of time.

    `cov` is `[B, G, D]` or `[B, G, D, D]`. Correlation becomes diagonal steps. The differences are
    central, and so of second order, wherever their rates are not negative; elsewhere the least
    diffusion that makes them so is added.
    """
    size = len(grid.shape)
    h = grid.spacing
    full = cov.ndim == 4
    spare = [(cov[..., i, i] if full else cov[..., i]) / (2 * h[i] ** 2) for i in range(size)]
    found = []
    for i, j in itertools.combinations(range(size), 2) if full else ():
        cross = (cov[..., i, j] + cov[..., j, i]) / (4 * h[i] * h[j])
        for sign in (1, -1):
            rate = (cross.abs() + sign * cross) / 2
            direction = tuple((k == i) + sign * (k == j) for k in range(size))
            found.append(Walk(direction, rate, rate))
        spare[i], spare[j] = spare[i] - cross.abs(), spare[j] - cross.abs()
    for i in range(size):
        push = drift[..., i] / (2 * h[i])
        base = torch.maximum(spare[i], push.abs())
        found.append(Walk(tuple(int(k == i) for k in range(size)), base + push, base - push))
    return [_reflect(grid, walk) for walk in found]


def opposite(direction: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(-d for d in direction)


def _reflect(grid: Lattice, walk: Walk) -> Walk:
    device = walk.forward.device
    ahead, behind = (
        grid.neighbour(d, device)[1] for d in (walk.direction, opposite(walk.direction))
    )
    return Walk(walk.direction, walk.forward * ahead, walk.backward * behind)


def as_edges(grid: Lattice, steps: list[Walk], jumps: Edges | None) -> Edges:
    """All the moves of a chain in one list."""
    parts = [] if jumps is None else [jumps]
    for walk in steps:
        for direction, rate in (
            (walk.direction, walk.forward),
            (opposite(walk.direction), walk.backward),
        ):
            parts.append(
                Edges(grid.neighbour(direction, rate.device)[0][None, None], rate[:, None])
            )
    return join(parts)


def join(parts: list[Edges]) -> Edges:
    batch = max(len(x) for part in parts for x in part)
    return Edges(
        *[
            torch.cat([x.expand(batch, -1, -1) for x in column], dim=1)
            for column in zip(*parts, strict=True)
        ]
    )


def inflow(p: Tensor, edges: Edges) -> Tensor:
    """Σ p rate over the moves that end at each point."""
    flow = (p[:, None] * edges.rates).flatten(1)
    return flow.new_zeros(len(flow), p.shape[1]).scatter_add(
        1, edges.targets.flatten(1).expand_as(flow), flow
    )


def adjoint(p: Tensor, edges: Edges) -> Tensor:
    """dp/dt of the chain's master equation."""
    return inflow(p, edges) - p * edges.rates.sum(1)


def edge_mass(grid: Lattice, p: Tensor) -> Tensor:
    """The probability `[B]` in the outer fiftieth at each end of the axes that do not wrap."""
    outer = torch.zeros_like(p[0], dtype=torch.bool)
    for index, n, wraps in zip(grid.indices(p.device), grid.shape, grid.periodic, strict=True):
        if not wraps:
            outer = outer | (torch.minimum(index, n - 1 - index) <= n // 50)
    return (p * outer).sum(-1)
