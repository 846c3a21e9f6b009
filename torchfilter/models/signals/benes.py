"""The Beneš model: a nonlinear drift whose filter is exact and finite."""

import math

import torch
from torch import Tensor

from torchfilter.models.initial import Gaussian, Initial
from torchfilter.models.signals.jump_diffusion import JumpDiffusion
from torchfilter.models.step import Step
from torchfilter.models.terms.component import Term, require_size
from torchfilter.ops import checks, gaussian, logspace


def log_cosh(x: Tensor) -> Tensor:
    return torch.logaddexp(x, -x) - math.log(2)


class BenesSDE(JumpDiffusion):
    """dx = cov k tanh(b + k·x) dt + cov^½ dW, with `slope` k `[D]` and `bias` b.

    In one dimension, with cov = s², the drift is k s² tanh(b + k x). Samples are exact at any dt:
    the state takes a Brownian step with drift ± cov k.
    """

    def __init__(self, slope: Term, cov: Term, bias: Term = 0.0) -> None:
        super().__init__(0.0, cov)
        self.hold(slope=slope, bias=bias)
        if any(self.known(name) is None for name in ("slope", "bias", "cov")):
            raise ValueError("slope, cov or bias takes arguments; expected constants")
        self.check_finite("slope", "bias")

    def prior(self, mean: Term, cov: Term) -> "BenesPrior":
        """The initial law ∝ cosh(b + k·x) N(x; mean, cov), which `BenesFilter` needs."""
        return BenesPrior(self, mean, cov)

    def tilt(self, size: int, step: Step) -> tuple[Tensor, Tensor]:
        """k `[B or 1, 1, D]` and b `[B or 1, 1, 1]`."""
        slope = self.vector("slope", step)
        require_size("slope", slope, size, "the state")
        return slope.expand(-1, -1, size), self.vector("bias", step)

    def lean(self, x: Tensor, step: Step) -> Tensor:
        """b + k·x, `[B, N, 1]`."""
        slope, bias = self.tilt(x.shape[-1], step)
        return bias + (slope * x).sum(-1, keepdim=True)

    def push(self, cov: Tensor, size: int, step: Step) -> Tensor:
        return gaussian.transform(cov, self.tilt(size, step)[0])

    def velocity(self, x: Tensor, step: Step) -> Tensor:
        return (
            self.push(self.covariance("cov", step), x.shape[-1], step) * self.lean(x, step).tanh()
        )

    def drift_is_constant(self) -> bool:
        return False

    def sample_weighted(self, x: Tensor, step: Step) -> tuple[Tensor, Tensor | None]:
        moved = self.draw(x, step.terms.cov, step)
        if not moved.requires_grad:
            return moved, None
        # The exact density's score stands in for the derivative of a two-sided draw.
        moved = moved.detach()
        still = step.dt > 0
        cov = gaussian.scale(self.covariance("cov", step), torch.where(still, step.dt, 1.0))
        score = logspace.score(self.log_density(moved, x, cov, step)) * still[..., 0]
        return torch.where(still, moved, x), score

    def log_prob(self, moved: Tensor, x: Tensor, step: Step) -> Tensor:
        return self.log_density(moved, x, step.terms.cov, step)

    def draw(self, centre: Tensor, cov: Tensor, step: Step) -> Tensor:
        """A draw from the law ∝ cosh(b + k·x) N(x; centre, cov), a mixture of two Gaussians."""
        lean = self.lean(centre, step)
        side = torch.where(step.noise.uniform(lean) < (2 * lean).sigmoid(), 1.0, -1.0)
        noise = gaussian.transform(gaussian.root(cov), step.noise.normal(centre))
        return centre + side * self.push(cov, centre.shape[-1], step) + noise

    def log_density(self, x: Tensor, centre: Tensor, cov: Tensor, step: Step) -> Tensor:
        """The log-density of that law."""
        tilt = log_cosh(self.lean(x, step))[..., 0] - self.log_normaliser(centre, cov, step)
        return gaussian.log_prob(x - centre, cov) + tilt

    def log_normaliser(self, centre: Tensor, cov: Tensor, step: Step) -> Tensor:
        """log ∫ cosh(b + k·x) N(x; centre, cov) dx."""
        slope, _ = self.tilt(centre.shape[-1], step)
        spread = (slope * gaussian.transform(cov, slope)).sum(-1)
        return log_cosh(self.lean(centre, step))[..., 0] + spread / 2


class BenesPrior(Initial):
    """∝ cosh(b + k·x) N(x; mean, cov), with the k and b of `signal`. See `BenesSDE.prior`."""

    def __init__(self, signal: BenesSDE, mean: Term, cov: Term) -> None:
        super().__init__()
        self.signal = signal
        self.factor = Gaussian(mean, cov)
        self.check()

    @property
    def size(self) -> int:
        return self.factor.size

    def check(self) -> None:
        self.factor.check()
        if self.factor.diffuse:
            raise ValueError(
                "cov is inf; expected a finite one, since cosh(b + k·x) would push all the mass "
                "to infinity"
            )
        self.widest = self.factor.widest

    def require_batch(self, batch: int) -> None:
        self.factor.require_batch(batch)

    def sample(self, like: Tensor, step: Step) -> Tensor:
        mean, cov = self.factor.moments(step)
        return self.signal.draw(mean.expand_as(like), cov, step).detach()

    def score(self, x: Tensor, step: Step) -> Tensor | None:
        mean, cov = self.factor.moments(step)
        if not any(v.requires_grad for v in (mean, cov, *self.signal.tilt(self.size, step))):
            return None
        checks.require_covariance("the prior's cov", gaussian.dense(cov, self.size), definite=True)
        return logspace.score(self.signal.log_density(x, mean, cov, step))

    def log_density(self, x: Tensor, cell: Tensor, step: Step) -> Tensor:
        return self.factor.log_density(x, cell, step) + log_cosh(self.signal.lean(x, step))[..., 0]
