"""The generator A of a signal, d E φ(X) / dt = E Aφ(X), and its adjoint, dp/dt = A†p."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchfilter.models.signals import lattice
from torchfilter.models.signals.base import Signal
from torchfilter.models.signals.chains import ContinuousMarkovChain, MarkovChain
from torchfilter.models.signals.grid import Bounds, chain_on_grid, make_lattice
from torchfilter.models.step import Step
from torchfilter.models.terms.component import Values, adapt, as_floats
from torchfilter.ops import checks, derivatives, gaussian


def _context(like: Tensor, t: float, u: Values | None, continuous: bool) -> Step:
    time = like.new_full((1, 1, 1), t, dtype=torch.float64 if continuous else torch.long)
    return Step(
        like.new_ones(1, 1, 1), time, None if u is None else as_floats("u", u).to(like)[None, None]
    )


def _chain_generator(signal: Signal, step: Step) -> Tensor | None:
    """Q for a continuous-time chain and T - I for a discrete one, `[K, K]`."""
    if not isinstance(signal, (MarkovChain, ContinuousMarkovChain)):
        if not hasattr(signal, "velocity"):
            raise ValueError(
                f"signal is a {type(signal).__name__}; expected a Markov chain, a LinearSDE or "
                "a JumpDiffusion"
            )
        return None
    rates = signal.linear_map("rates" if signal.continuous else "transition", step)[0, 0]
    return rates - torch.diag(rates.sum(-1))


def apply_generator(
    signal: Signal,
    fn: Callable[[Tensor], Tensor],
    x: Values,
    *,
    t: float = 0.0,
    u: Values | None = None,
) -> Tensor:
    """Aφ at the states `x` `[..., D]`, for a function φ = `fn` that gives a number a state.

    For a jump-diffusion, Aφ = f·∇φ + ½ tr(G G' ∇²φ) + Σ λ (φ(x + J) - φ(x)), by autograd. For a
    chain, Aφ(i) = Σ_j Q_ij φ(j) on one-hot states, where Q is T - I in discrete time.
    """
    adapt(signal)
    x = as_floats("x", x)
    if not x.ndim:
        raise checks.shape_error("x", x, "[..., D]")
    points = x.reshape(1, -1, x.shape[-1])
    step = _context(x, t, u, signal.continuous)

    def value(at: Tensor) -> Tensor:
        result = fn(at)
        if result.shape not in (at.shape[:-1], (*at.shape[:-1], 1)):
            raise checks.shape_error(
                "the result of fn", result, f"{list(at.shape[:-1])}, a number a state"
            )
        return result.reshape(at.shape[:-1])

    matrix = _chain_generator(signal, step)
    if matrix is not None:
        if x.shape[-1] != len(matrix):
            raise checks.shape_error("x", x, f"[..., {len(matrix)}], one-hot states")
        return x @ matrix @ value(gaussian.identity(len(matrix), x)[None])[0]
    flow: Any = signal
    slope, curvature = derivatives.gradient_and_hessian(value, points)
    cov = gaussian.dense(flow.diffusivity(points, step), x.shape[-1])
    result = (flow.velocity(points, step) * slope).sum(-1) + (cov * curvature).sum((-2, -1)) / 2
    if flow.has_jumps:
        sizes, rates = flow.jumps(points, step)
        landed = value((points[:, :, None] + sizes.mT).flatten(1, 2)).reshape(rates.shape)
        result = result + (rates * (landed - value(points)[..., None])).sum(-1)
    return result.reshape(x.shape[:-1])


def apply_adjoint(
    signal: Signal,
    density: Values,
    bounds: Bounds | None = None,
    *,
    angles: Sequence[int] = (),
    t: float = 0.0,
    u: Values | None = None,
) -> Tensor:
    """dp/dt by the master equation of a chain, or the Fokker-Planck equation on a grid.

    `density` is `[..., K]` for a chain. Otherwise its last D axes are the grid that `bounds` spans
    as in `GridFilter`, and the result is that filter's Markov chain, so it sums to 0. The axes in
    `angles` wrap.
    """
    adapt(signal)
    p = as_floats("density", density)
    step = _context(p, t, u, signal.continuous)
    matrix = _chain_generator(signal, step)
    if matrix is not None:
        if p.shape[-1:] != matrix.shape[-1:]:
            raise checks.shape_error("density", p, f"[..., {len(matrix)}]")
        return p @ matrix
    if bounds is None or p.ndim < len(bounds):
        raise ValueError(f"bounds is {bounds}; expected (low, high) for each grid axis of density")
    grid = make_lattice(bounds, p.shape[p.ndim - len(bounds) :], angles)
    edges = lattice.as_edges(grid, *chain_on_grid(signal, grid, step))
    return lattice.adjoint(p.reshape(-1, grid.total).double(), edges).reshape(p.shape).to(p.dtype)
