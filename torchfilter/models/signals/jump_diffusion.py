"""The jump-diffusion signal."""

import torch
from torch import Tensor

from torchfilter.models.signals.gaussian import GaussianSignal, GaussianTerms
from torchfilter.models.step import Step
from torchfilter.models.terms.component import Term, require_size
from torchfilter.ops import checks, gaussian, logspace, poisson, random


class JumpDiffusion(GaussianSignal):
    """dx = drift(x) dt + G(x) dW + J(x) dN, where N has rates `jump_rate(x)`.

    Args:
        drift: A function of the state, or a constant number or vector.
        cov: G G' per unit time. Give this, `diffusion`, or neither.
        diffusion: G. A constant number, `[D]` or `[D, M]`; or a function of the state that
            returns `[..., D]` for a diagonal G or `[..., D, M]`.
        jump: J. For one kind of jump, its size: a number, `[D]`, or a function that returns
            `[..., D]`. For M kinds, one column each: `[D, M]` or `[..., D, M]`.
        jump_rate: A number, `[M]`, or a function that returns `[..., M]`.
        solver: How a step follows the drift: "euler", or "rk4" for the classical Runge-Kutta step,
            which a fast or chaotic drift needs. Noise and jumps are added as in Euler's step.
    """

    continuous = True
    solver = "euler"
    _sample_calls_weighted = True

    def __init__(
        self,
        drift: Term,
        cov: Term | None = None,
        diffusion: Term | None = None,
        jump: Term | None = None,
        jump_rate: Term | None = None,
        solver: str = "euler",
    ) -> None:
        super().__init__()
        self.solver = checks.require_choice("solver", solver, ("euler", "rk4"))
        if cov is not None and diffusion is not None:
            raise ValueError("cov and diffusion are both given; expected at most one of them")
        if (jump is None) != (jump_rate is None):
            raise ValueError("only one of jump and jump_rate is given; expected both or neither")
        self.hold(drift=drift, cov=cov, diffusion=diffusion, jump=jump, jump_rate=jump_rate)
        self.check()

    @property
    def has_jumps(self) -> bool:
        return self.jump is not None

    @property
    def has_density(self) -> bool:
        diffuses = self.cov is not None or self.diffusion is not None
        return diffuses and not self.has_jumps and super().has_density

    def check(self) -> None:
        self.check_finite("drift", "diffusion", "jump")
        self.check_covariance("cov")
        drift = self.known("drift")
        if drift is not None and drift.ndim > 1:
            raise checks.shape_error("drift", drift, "a function or [D] (or use LinearSDE)")
        rate = self.known("jump_rate")
        if rate is not None:
            checks.require_nonnegative("jump_rate", rate)

    def prepare(self, step: Step) -> GaussianTerms:
        if self.cov is None or self.depends_on_state("cov"):
            return GaussianTerms()
        cov = gaussian.scale(self.covariance("cov", step), step.dt)
        return GaussianTerms(cov, gaussian.root(cov))

    def velocity(self, x: Tensor, step: Step) -> Tensor:
        """The drift at `x`."""
        drift = self.vector("drift", step, x)
        require_size("the drift", drift, x.shape[-1], "the state")
        return drift

    def drifted(self, x: Tensor, step: Step) -> Tensor:
        """Where the drift alone takes `x` in this step."""
        first = self.velocity(x, step)
        if self.solver == "euler":
            return torch.addcmul(x, first, step.dt)
        middle = end = step
        if step.t is not None:
            middle = step._replace(t=step.t + step.dt / 2)
            end = step._replace(t=step.t + step.dt)
        second = self.velocity(x + first * step.dt / 2, middle)
        third = self.velocity(x + second * step.dt / 2, middle)
        fourth = self.velocity(x + third * step.dt, end)
        return x + (first + 2 * second + 2 * third + fourth) * step.dt / 6

    def diffusivity(self, x: Tensor, step: Step) -> Tensor:
        """G G' at `x`, in the layouts of `ops.gaussian`."""
        if self.diffusion is not None:
            g = self._columns("diffusion", x, step)
            return g.square() if gaussian.is_diagonal(g) else g @ g.mT
        if self.cov is None:
            cov = x.new_zeros(1, 1, 1)
        else:
            cov = self.covariance("cov", step, x)
        require_size("the signal's cov", cov, x.shape[-1], "the state")
        return cov

    def jumps(self, x: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        """The sizes `[B, N, D, M]` and the rates `[B, N, M]` of the jumps from `x`."""
        sizes = self._columns("jump", x, step)
        rates = self.vector("jump_rate", step, x)
        if sizes.ndim == 3:
            sizes = sizes[..., None]
        require_size("jump_rate", rates, sizes.shape[-1], "the last axis of jump [D, M]")
        return sizes.expand(*x.shape, -1), rates.expand(*x.shape[:2], sizes.shape[-1])

    def gaussian_part(self, x: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        mean = self.drifted(x, step)
        if step.terms.cov is None:
            return mean, gaussian.scale(self.diffusivity(x, step), step.dt)
        require_size("the signal's cov", step.terms.cov, x.shape[-1], "the state")
        return mean, step.terms.cov

    def moments(self, x: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        mean, cov = self.gaussian_part(x, step)
        if not self.has_jumps:
            return mean, cov
        sizes, rates = self.jumps(x, step)
        expected = sizes * (rates * step.dt)[..., None, :]
        return mean + expected.sum(-1), gaussian.dense(cov, x.shape[-1]) + expected @ sizes.mT

    def transition_moments(self, x: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        return self.moments(x, step)

    def drift_is_constant(self) -> bool:
        return not self.depends_on_state("drift")

    def sample(self, x: Tensor, step: Step) -> Tensor:
        return self.sample_weighted(x, step)[0]

    def sample_weighted(self, x: Tensor, step: Step) -> tuple[Tensor, Tensor | None]:
        if self.cov is not None:
            moved = super().sample(x, step)
        else:
            moved = self.drifted(x, step)
        if self.diffusion is not None:
            g = self._columns("diffusion", x, step)
            if gaussian.is_diagonal(g):
                like = x
            else:
                like = x[..., :1].expand(-1, -1, g.shape[-1])
            moved = moved + gaussian.transform(g, step.noise.normal(like) * gaussian.sqrt(step.dt))
        if not self.has_jumps:
            return moved, None
        sizes, rates = self.jumps(x, step)
        expected = rates * step.dt
        counts = random.poisson(expected, step.noise.uniform(rates))
        moved = moved + (sizes * counts[..., None, :]).sum(-1)
        if not expected.requires_grad:
            return moved, None
        return moved, logspace.score(poisson.log_kernel(counts, expected).sum(-1))

    def _columns(self, name: str, x: Tensor, step: Step) -> Tensor:
        """G or J as `[B, N, D]` or `[B, N, D, M]`, where an axis of size 1 is shared."""
        value = self.evaluate(name, step, x)
        of_state = self.depends_on_state(name)
        if value.ndim < 2:
            value = value.reshape(1, 1, -1)
        elif value.ndim == 2 and not of_state:
            value = value[None, None]
        elif value.ndim == 3 and not of_state and value.shape[1] != 1:
            value = value[:, None]
        fits = value.ndim == 3 and value.shape[2] == 1
        if value.ndim not in (3, 4) or not (fits or value.shape[2] == x.shape[-1]):
            expected = f"[..., D] or [..., D, M] for states {list(x.shape)}"
            raise checks.shape_error(name, value, expected)
        return value
