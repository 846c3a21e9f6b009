"""Moving probabilities `[B, G]` along a chain on a grid. Mass and positivity hold at any dt."""

import math

import torch
from torch import Tensor

from torchfilter.models.signals import lattice
from torchfilter.models.signals.lattice import Edges, Lattice, Walk
from torchfilter.ops.rows import on_host, surely_none

# One factor of a banded solve: its reach, and the shares of each point, `[B, *shape]`, that stay,
# go that far ahead, and go that far back.
Band = tuple[tuple[int, ...], Tensor, Tensor, Tensor]
_TINY = 1e-150
_MOST_RUNGS = 32


def multiply(p: Tensor, matrix: Tensor) -> Tensor:
    """p times a matrix `[1, G, G]`, or one for each row."""
    if len(matrix) == 1:
        return p @ matrix[0]
    return (p[:, None] @ matrix)[:, 0]


def flush(x: Tensor) -> Tensor:
    """Drop float64 entries whose products would be denormal, which is very slow on a CPU."""
    return torch.threshold(x, _TINY, 0.0)


def implicit_factors(grid: Lattice, walk: Walk, dt: Tensor) -> list[Band]:
    """(I - dt Q')⁻¹ for the steps in one direction, as a product of three-band Markov matrices.

    This is cyclic reduction. A walker stops, or steps ahead or behind; each round accounts for
    two such steps at once and doubles their reach. No step subtracts, so no digit cancels.
    """
    total = 1 + dt * (walk.forward + walk.backward)
    stop, up, down = (
        (x / total).reshape(-1, *grid.shape) for x in (1, dt * walk.forward, dt * walk.backward)
    )
    axes = [i for i, d in enumerate(walk.direction) if d]
    rounds = (max(grid.shape[i] for i in axes) - 1).bit_length()
    rounds += 10 * all(grid.periodic[i] for i in axes)
    factors = []
    for done in range(rounds):
        if not up.requires_grad and surely_none(up + down > 1e-100):
            break
        # No step leaves an axis that does not wrap, so what a roll brings round is weighed by 0.
        reach = tuple(d * 2**done for d in walk.direction)
        back = lattice.opposite(reach)
        stop_ahead = up * _roll(stop, back)
        stop_behind = down * _roll(stop, reach)
        stops = stop + stop_ahead + stop_behind
        factors.append((reach, stop / stops, stop_ahead / stops, stop_behind / stops))
        up = flush(up * _roll(up, back))
        down = flush(down * _roll(down, reach))
        total = stops + up + down
        stop = stops / total
        up = up / total
        down = down / total
    return factors[::-1]


def _roll(x: Tensor, reach: tuple[int, ...]) -> Tensor:
    axes = [i + 1 for i, d in enumerate(reach) if d]
    return x.roll([d for d in reach if d], axes)


def apply_bands(grid: Lattice, p: Tensor, factors: list[Band]) -> Tensor:
    p = p.reshape(-1, *grid.shape)
    for reach, stay, ahead, behind in factors:
        p = p * stay + _roll(p * ahead, reach) + _roll(p * behind, lattice.opposite(reach))
    return p.flatten(1)


def jump_shares(jumps: Edges, dt: Tensor) -> tuple[Tensor, Edges]:
    """The share of each point that makes no jump in `dt`, and the shares that make each one."""
    expected = jumps.rates.sum(1) * dt
    # Explicit while few jump, which keeps the mean exact; never more than all of them.
    scale = dt / expected.clamp_min(1)
    return (1 - expected).clamp_min(0), Edges(jumps.targets, jumps.rates * scale[:, None])


def uniformised(p: Tensor, edges: Edges, dt: Tensor) -> Tensor:
    """p exp(Q dt) by a series without negative terms, for dt `[B, 1]` with dt × rate ≤ 1/4."""
    leaving = edges.rates.sum(1)
    fastest = leaving.detach().amax(1, keepdim=True)
    result = p
    for k in range(11, 0, -1):
        result = p + (lattice.inflow(result, edges) + result * (fastest - leaving)) * (dt / k)
    return result * torch.exp(-fastest * dt)


def ladder(edges: Edges, longest: Tensor) -> tuple[Tensor, list[Tensor]]:
    """A short time h, and exp(Q h 2^k) for as many k as steps up to `longest` can need."""
    total = edges.rates.shape[-1]
    short = 1 / (4 * edges.rates.detach().sum(1).amax()).clamp_min(1e-100)
    rungs = _MOST_RUNGS
    if on_host(longest):
        rungs = min(
            rungs,
            int((longest.detach().max() / short).nan_to_num(0.0).clamp(1, 2.0**40)).bit_length(),
        )
    eye = torch.eye(total, dtype=edges.rates.dtype, device=short.device)
    matrices = [uniformised(eye, edges, short.reshape(1, 1))[None]]
    for _ in range(rungs - 1):
        matrices.append(flush(matrices[-1] @ matrices[-1]))
    return short, matrices


def climb(p: Tensor, terms: tuple[Edges, Tensor, list[Tensor]], dt: Tensor) -> Tensor:
    """p exp(Q dt) for any dt `[B, 1]`: the rungs that its binary digits name, and the rest."""
    edges, short, matrices = terms
    count = (dt.detach() / short).floor()
    p = uniformised(p, edges, (dt - count * short).clamp_min(0))
    for k, matrix in enumerate(matrices):
        digit = (count / 2**k).floor() % 2 == 1
        if not surely_none(digit):
            p = torch.where(digit, multiply(p, matrix), p)
    return torch.where(count < 2 ** len(matrices), p, math.nan)


def padded_shape(grid: Lattice) -> list[int]:
    """Axes that do not wrap are doubled, so that what leaves one end does not enter the other."""
    return [n if wraps else 2 * n for n, wraps in zip(grid.shape, grid.periodic, strict=True)]


def frequencies(grid: Lattice, like: Tensor) -> Tensor:
    """The angular frequencies `[F, D]` of the real FFT on the padded grid."""
    shape = padded_shape(grid)
    axes = []
    for i, (n, h) in enumerate(zip(shape, grid.spacing, strict=True)):
        # Not `fftfreq`, for which Inductor writes C++ that does not compile.
        k = torch.arange(n, dtype=like.dtype, device=like.device)
        if i == len(shape) - 1:
            k = k[: n // 2 + 1]
        else:
            k = torch.where(2 * k < n, k, k - n)
        axes.append(2 * math.pi / (n * h) * k)
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), dim=-1).reshape(-1, len(shape))


def convolve(grid: Lattice, p: Tensor, log_gain: Tensor, phase: Tensor) -> Tensor:
    """Multiply the spectrum by exp(log_gain + i phase), `[B, F]` each. Mass may leave the grid."""
    shape = padded_shape(grid)
    dims = tuple(range(1, len(grid.shape) + 1))
    spectrum = torch.fft.rfftn(p.reshape(-1, *grid.shape), s=shape, dim=dims)
    gain = log_gain.exp()
    factor = torch.complex(gain * phase.cos(), gain * phase.sin()).reshape(-1, *spectrum.shape[1:])
    moved = torch.fft.irfftn(spectrum * factor, s=shape, dim=dims)
    for dim, n in zip(dims, grid.shape, strict=True):
        moved = moved.narrow(dim, 0, n)
    # Below the transform's rounding error a value is noise, and may be negative.
    return moved.flatten(1).clamp_min(1e-17)
