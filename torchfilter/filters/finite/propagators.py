"""The ways in which `GridFilter` moves float64 probabilities `[B, G]` through a step."""

from typing import Any

import torch
from torch import Tensor

from torchfilter.filters.finite import transport
from torchfilter.models import short_cuts
from torchfilter.models.signals import lattice
from torchfilter.models.signals.gaussian import GaussianSignal
from torchfilter.models.signals.grid import chain_on_grid, grid_states
from torchfilter.models.signals.jump_diffusion import JumpDiffusion
from torchfilter.models.signals.lattice import Edges, Lattice
from torchfilter.models.step import Step
from torchfilter.ops import gaussian, logspace
from torchfilter.ops.rows import on_host


class Propagator:
    """`share` runs once a call unless the signal varies, and its result is `step.terms` in
    `prepare`, which runs once for each length of step. `move` gets what `prepare` gave."""

    def __init__(self, grid: Lattice, inner_steps: int) -> None:
        self.grid = grid
        self.inner_steps = inner_steps

    @staticmethod
    def obstacle(signal: Any) -> str | None:
        if hasattr(signal, "velocity") and short_cuts.holds(signal, short_cuts.DIFFUSION_STEP):
            return None
        return "a LinearSDE or JumpDiffusion, with its own step"

    def numbers(self) -> int:
        """Roughly how many float64 numbers the terms of one step take."""
        return self.grid.total * 64 * len(self.grid.shape) ** 2

    def share(self, signal: Any, step: Step) -> Any:
        return None

    def prepare(self, signal: Any, step: Step) -> Any:
        return step.terms

    def move(self, p: Tensor, step: Step) -> Tensor:
        raise NotImplementedError


class Exponential(Propagator):
    """exp(Q dt) of the approximating chain: no error in time, at G² a step and G³ a call."""

    _last: tuple[Tensor, Edges, Any] | None = None

    @staticmethod
    def obstacle(signal: Any) -> str | None:
        if signal.time_varying:
            return "a signal that does not vary with t or u"
        return Propagator.obstacle(signal)

    def numbers(self) -> int:
        return 24 * self.grid.total**2

    def share(self, signal: Any, step: Step) -> Any:
        edges = lattice.as_edges(self.grid, *chain_on_grid(signal, self.grid, step))
        dt = step.dt.double()
        if len(edges.rates) > 1:
            raise ValueError(
                "the signal differs from row to row; expected method='banded' for that"
            )
        reusable = (
            on_host(dt) and not edges.rates.requires_grad and not torch.is_inference_mode_enabled()
        )
        # Online, every step is a call. Equal rates make equal matrices, so those are kept.
        if (
            reusable
            and self._last
            and dt <= self._last[0]
            and all(map(torch.equal, edges, self._last[1]))
        ):
            return self._last[2]
        terms = (edges, *transport.ladder(edges, dt))
        self._last = (dt.detach(), edges, terms) if reusable else None
        return terms

    def prepare(self, signal: Any, step: Step) -> Any:
        # Only a call whose steps are all alike has no time here. It can afford their one matrix.
        if step.t is not None or not step.repeats:
            return step.terms
        eye = gaussian.identity(self.grid.total, step.terms[1])
        return transport.flush(transport.climb(eye, step.terms, step.dt[0].double()))[None]

    def move(self, p: Tensor, step: Step) -> Tensor:
        if isinstance(step.terms, Tensor):
            return transport.multiply(p, step.terms)
        return transport.climb(p, step.terms, step.dt[:, 0].double())

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_last": None}


class Banded(Propagator):
    """Implicit Euler steps of the chain, one direction after another: G log G a step."""

    def prepare(self, signal: Any, step: Step) -> Any:
        walks, jumps = chain_on_grid(signal, self.grid, step)
        dt = step.dt[:, 0].double() / self.inner_steps
        bands = [band for walk in walks for band in transport.implicit_factors(self.grid, walk, dt)]
        return bands, None if jumps is None else transport.jump_shares(jumps, dt)

    def move(self, p: Tensor, step: Step) -> Tensor:
        bands, jumps = step.terms
        for _ in range(self.inner_steps):
            p = transport.apply_bands(self.grid, p, bands)
            if jumps is not None:
                p = p * jumps[0] + lattice.inflow(p, jumps[1])
        return p


class Fourier(Propagator):
    """The Lévy-Khintchine multiplier: exact in time and spectral in space, at G log G a step."""

    @staticmethod
    def obstacle(signal: Any) -> str | None:
        terms = ("cov", "diffusion", "jump", "jump_rate")
        if (
            isinstance(signal, JumpDiffusion)
            and signal.drift_is_constant()
            and short_cuts.holds(signal, short_cuts.CONSTANT_DIFFUSION)
            and not any(map(signal.depends_on_state, terms))
        ):
            return None
        return "a JumpDiffusion whose terms do not depend on the state"

    def prepare(self, signal: Any, step: Step) -> Any:
        x = grid_states(self.grid, step, signal.time_varying)[:, :1]
        dt = step.dt[:, 0].double()
        k = transport.frequencies(self.grid, dt)[None]
        log_gain = -(k * gaussian.transform(signal.diffusivity(x, step).double(), k)).sum(-1) / 2
        phase = -(k * signal.velocity(x, step)).sum(-1)
        if signal.has_jumps:
            sizes, rates = signal.jumps(x, step)
            turn = k @ sizes[:, 0].double()
            log_gain = log_gain + (rates * (turn.cos() - 1)).sum(-1)
            phase = phase - (rates * turn.sin()).sum(-1)
        return log_gain * dt, phase * dt

    def move(self, p: Tensor, step: Step) -> Tensor:
        return transport.convolve(self.grid, p, *step.terms)


class Kernel(Propagator):
    """The transition density between all pairs of points, for any signal that has one."""

    @staticmethod
    def obstacle(signal: Any) -> str | None:
        if signal.has_density:
            return None
        return "a signal with a transition density"

    def numbers(self) -> int:
        return (4 + 3 * len(self.grid.shape)) * self.grid.total**2

    def prepare(self, signal: Any, step: Step) -> Tensor:
        x = grid_states(self.grid, step, signal.time_varying)
        step = step._replace(terms=signal.prepare(step))
        if isinstance(signal, GaussianSignal) and short_cuts.holds(signal, short_cuts.STATED_STEP):
            mean, cov = signal.moments(x, step)
            cov = gaussian.at_least(cov.double(), cell_variance(self.grid, x))
            scores = gaussian.pairwise_log_prob(x.double(), mean.double(), cov, step.period)
        else:
            scores = signal.pairwise_log_prob(x, x, step).double()
        return transport.flush(logspace.exp(logspace.normalise(scores)[0]))

    def move(self, p: Tensor, step: Step) -> Tensor:
        return transport.multiply(p, step.terms)


class Deposit(Propagator):
    """Carry each point's mass to its mean, then spread it by the noise with an FFT."""

    @staticmethod
    def obstacle(signal: Any) -> str | None:
        if (
            isinstance(signal, GaussianSignal)
            and not signal.continuous
            and not signal.depends_on_state("cov")
            and short_cuts.holds(signal, short_cuts.STATED_STEP)
        ):
            return None
        return "a discrete-time Gaussian signal whose cov does not depend on the state"

    def prepare(self, signal: Any, step: Step) -> Any:
        x = grid_states(self.grid, step, signal.time_varying)
        mean, cov = signal.moments(x, step._replace(terms=signal.prepare(step)))
        k = transport.frequencies(self.grid, x.double())[None]
        log_gain = -(k * gaussian.transform(cov.double(), k)).sum(-1) / 2
        return Edges(*self.grid.corners(mean)), log_gain

    def move(self, p: Tensor, step: Step) -> Tensor:
        edges, log_gain = step.terms
        return transport.convolve(
            self.grid, lattice.inflow(p, edges), log_gain, torch.zeros_like(log_gain)
        )


def cell_variance(grid: Lattice, like: Tensor) -> Tensor:
    """`[D]`: the least variance of a Gaussian that the grid's points can sample fairly."""
    return torch.stack([like.new_full((), h * h / 4, dtype=torch.float64) for h in grid.spacing])


PROPAGATORS = {
    "exponential": Exponential,
    "banded": Banded,
    "fourier": Fourier,
    "kernel": Kernel,
    "deposit": Deposit,
}
