"""The signals whose transitions are Gaussian."""

from typing import NamedTuple

from torch import Tensor

from torchfilter.models import short_cuts
from torchfilter.models.signals import discretise
from torchfilter.models.signals.base import Signal
from torchfilter.models.step import Step
from torchfilter.models.terms.component import Term, require_size
from torchfilter.ops import checks, gaussian, moments


class GaussianSignal(Signal):
    """A signal whose next state is Gaussian given the current one, apart from any jumps."""

    @property
    def has_jumps(self) -> bool:
        return False

    def gaussian_part(self, x: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        """The mean and covariance of a step without jumps, in the layouts of `ops.gaussian`."""
        raise NotImplementedError

    def moments(self, x: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        """The mean and covariance of the next state."""
        return self.gaussian_part(x, step)

    def transition_moments(self, x: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        return self.moments(x, step)

    def sample(self, x: Tensor, step: Step) -> Tensor:
        mean, cov = self.gaussian_part(x, step)
        if step.terms.root is None:
            root = gaussian.root(cov)
        else:
            root = step.terms.root
        return gaussian.shifted(mean, root, step.noise.normal(x))

    def log_prob(self, moved: Tensor, x: Tensor, step: Step) -> Tensor:
        mean, cov = self.gaussian_part(x, step)
        return gaussian.log_prob(moments.wrap(moved - mean, step.period), cov)

    def pairwise_log_prob(self, moved: Tensor, x: Tensor, step: Step) -> Tensor:
        if not short_cuts.holds(self, short_cuts.PAIRWISE_DENSITY):
            return super().pairwise_log_prob(moved, x, step)
        return gaussian.pairwise_log_prob(moved, *self.gaussian_part(x, step), step.period)


class GaussianTerms(NamedTuple):
    """The parts of a Gaussian transition that do not depend on the state."""

    cov: Tensor | None = None
    root: Tensor | None = None
    matrix: Tensor | None = None
    offset: Tensor | None = None


class LinearGaussian(GaussianSignal):
    """x' = matrix x + offset + N(0, cov). Each term may be a function of `t` and `u`."""

    homogeneous = True
    _stateless = "matrix", "cov", "offset"

    def __init__(self, matrix: Term, cov: Term, offset: Term | None = None) -> None:
        super().__init__()
        self.hold(matrix=matrix, cov=cov, offset=offset)
        self.check()

    def check(self) -> None:
        for name in ("matrix", "cov", "offset"):
            if self.depends_on_state(name):
                raise ValueError(
                    f"{name} is a function of the state; expected numbers or a function of t and "
                    "u alone (NonlinearGaussian and JumpDiffusion take functions of the state)"
                )
        matrix = self.known("matrix")
        if matrix is not None and matrix.ndim:
            checks.require_square("matrix", matrix)
        self.check_finite("matrix", "offset")
        self.check_covariance("cov")

    def transition(self, step: Step) -> tuple[Tensor, Tensor, Tensor]:
        """The matrix, covariance and offset of this step."""
        matrix = self.linear_map("matrix", step)
        cov = self.covariance("cov", step)
        offset = self.vector("offset", step)
        checks.require_square("matrix", matrix)
        require_size("the signal's cov", cov, matrix.shape[-1], "its matrix")
        require_size("the signal's offset", offset, matrix.shape[-1], "its matrix")
        return matrix, cov, offset

    def prepare(self, step: Step) -> GaussianTerms:
        matrix, cov, offset = self.transition(step)
        return GaussianTerms(cov, gaussian.root(cov), matrix, offset)

    def gaussian_part(self, x: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        terms = step.terms
        require_size("the signal's matrix", terms.matrix, x.shape[-1], "the state")
        return gaussian.transform(terms.matrix, x) + terms.offset, terms.cov


class LinearSDE(LinearGaussian):
    """dx = (matrix x + offset) dt + cov^½ dW, integrated exactly over any `dt`.

    Terms that vary are held at their value at the start of each step.
    """

    homogeneous = True
    continuous = True

    def transition(self, step: Step) -> tuple[Tensor, Tensor, Tensor]:
        matrix, cov, offset = super().transition(step)
        size = matrix.shape[-1]
        column = offset.expand(-1, -1, size)[..., None]
        matrix, cov, column = discretise.linear_sde(
            matrix, gaussian.dense(cov, size), column, step.dt[..., None]
        )
        return matrix, cov, column[..., 0]

    def velocity(self, x: Tensor, step: Step) -> Tensor:
        """The drift at `x`."""
        matrix, _, offset = super().transition(step)
        require_size("the signal's matrix", matrix, x.shape[-1], "the state")
        return gaussian.transform(matrix, x) + offset

    def diffusivity(self, x: Tensor, step: Step) -> Tensor:
        return self.covariance("cov", step)


class NonlinearGaussian(GaussianSignal):
    """x' = f(x) + N(0, cov). `cov` may be a function of the state too."""

    def __init__(self, f: Term, cov: Term) -> None:
        super().__init__()
        if not callable(f):
            raise ValueError("f is not callable; expected a function (or use LinearGaussian)")
        self.hold(f=f, cov=cov)
        self.check()

    def check(self) -> None:
        self.check_covariance("cov")

    def prepare(self, step: Step) -> GaussianTerms:
        if self.depends_on_state("cov"):
            return GaussianTerms()
        cov = self.covariance("cov", step)
        return GaussianTerms(cov, gaussian.root(cov))

    def gaussian_part(self, x: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        mean = self.vector("f", step, x)
        if step.terms.cov is None:
            cov = self.covariance("cov", step, x)
        else:
            cov = step.terms.cov
        require_size("the result of f", mean, x.shape[-1], "the state")
        require_size("the signal's cov", cov, x.shape[-1], "the state")
        return mean.expand_as(x), cov


def is_linear_gaussian(signal: Signal) -> bool:
    """Whether a step is exactly what the signal's `transition` says."""
    return isinstance(signal, LinearGaussian) and short_cuts.holds(signal, short_cuts.LINEAR_STEP)
