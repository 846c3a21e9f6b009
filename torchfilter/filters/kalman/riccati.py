"""The Riccati equation dP/dt = A P + P A' + Q - P J P, without time-stepping error.

Over any interval it maps P to F (I + P G)⁻¹ P F' + C. The triple (F, C, G) of a short interval
comes from a matrix exponential, and composing it with itself doubles the interval.
"""

import math

import torch
from torch import Tensor

from torchfilter.filters.kalman.diffuse import split
from torchfilter.ops import gaussian

Flow = tuple[Tensor, Tensor, Tensor]


def _hamiltonian(a: Tensor, q: Tensor, j: Tensor) -> Tensor:
    return torch.cat([torch.cat([-a.mT, j], dim=-1), torch.cat([q, a], dim=-1)], dim=-2)


def _short_flow(hamiltonian: Tensor) -> Flow:
    size = hamiltonian.shape[-1] // 2
    blocks = torch.linalg.matrix_exp(hamiltonian)
    inverse = torch.linalg.inv(blocks[..., :size, :size])
    return inverse.mT, blocks[..., size:, :size] @ inverse, inverse @ blocks[..., :size, size:]


def _apply(flow: Flow, cov: Tensor) -> Tensor:
    f, c, g = flow
    damped = torch.linalg.solve_ex(
        gaussian.identity(f.shape[-1], f) + cov @ g, cov.expand_as(cov @ g)
    )[0]
    return gaussian.symmetric(f @ damped @ f.mT + c)


def _double(flow: Flow) -> Flow:
    f, c, g = flow
    damped = torch.linalg.solve_ex(gaussian.identity(f.shape[-1], f) + c @ g, f)[0]
    return f @ damped, _apply(flow, c), gaussian.symmetric(f.mT @ g @ damped + g)


def _rate(a: Tensor, q: Tensor, j: Tensor) -> float:
    """A bound on how fast the solution changes."""
    return float(a.detach().norm() + (q.detach().norm() * j.detach().norm()).sqrt())


def _apply_split(flow: Flow, cov: split.Split) -> split.Split:
    """The same for a wide or infinite P: G is what D sensors of unit noise would tell."""
    f, c, g = flow
    h = gaussian.pivoted_root(g).mT
    none = torch.zeros_like(h[..., :1])
    return split.predict(split.condition(cov, split.Sensors(h, none + 1, None), none).cov, f, c)


def solve(
    a: Tensor, q: Tensor, j: Tensor, start: Tensor, times: Tensor, wide: bool = False
) -> Tensor:
    """P at each of `times` `[T]`, as `[T, D, D]`, from P(0) = `start`, which may be `wide`."""
    doublings = math.ceil(math.log2(max(1.0, _rate(a, q, j) * float(times.max()))))
    flow = _short_flow(_hamiltonian(a, q, j) * times[:, None, None] / 2**doublings)
    # An unstable mode without noise makes F overflow in the end, so the last doublings are steps.
    while doublings and float(flow[0].detach().abs().max()) < 1e30:
        flow = _double(flow)
        doublings = doublings - 1
    cov = start
    parts = split.of(start[None]) if wide else None
    for _ in range(2**doublings):
        parts = None if parts is None else _apply_split(flow, parts)
        cov, before = _apply(flow, cov) if parts is None else split.total(parts), cov
        if torch.allclose(cov, before, rtol=1e-14, atol=0) or not cov.isfinite().all():
            break
    return cov


def steady_state(a: Tensor, q: Tensor, j: Tensor) -> Tensor:
    """The limit of P from a positive definite start."""
    flow = _short_flow(_hamiltonian(a, q, j) / (_rate(a, q, j) or 1.0))
    cov = gaussian.identity(a.shape[-1], a)
    for _ in range(64):
        cov, before = _apply(flow, cov), cov
        if (cov - before).abs().max() <= 1e-13 * cov.abs().max() < math.inf:
            return cov
        if float(flow[0].detach().abs().max()) < 1e30:
            flow = _double(flow)
    if cov.abs().max() < 1e-15:
        return cov
    raise ValueError(
        "the covariance has no steady state: a mode that is not stable is not observed"
    )
