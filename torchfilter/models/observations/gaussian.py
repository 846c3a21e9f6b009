"""Observations with Gaussian noise: samples, and the increments of a diffusion."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.models import short_cuts, windings
from torchfilter.models.observations.base import Observation, require_channels
from torchfilter.models.observations.sharpness import measure
from torchfilter.models.step import Step
from torchfilter.models.terms.component import Term, require_size
from torchfilter.models.terms.learnable import Covariance
from torchfilter.ops import gaussian, moments, rows
from torchfilter.ops.kalman import Linear


def has_additive_noise(observation: Observation) -> bool:
    """Whether y = h(x) + Gaussian noise that does not depend on x."""
    if not isinstance(observation, GaussianObservation) or observation.depends_on_state("cov"):
        return False
    return short_cuts.holds(observation, short_cuts.KNOWN_NOISE)


class GaussianObservationTerms(NamedTuple):
    cov: Tensor | None
    table: Tensor | None = None
    # `gaussian.whitener` for a step with no missing channel.
    whitener: tuple[Tensor, Tensor] | None = None


class GaussianObservation(Observation):
    """y = h(x) + offset + N(0, cov). `h` is a function, or a matrix `[L, D]` if it is linear.

    `cov` may be singular or 0, for sensors without noise. The Kalman filters serve those.
    """

    homogeneous = True

    def __init__(self, h: Term, cov: Term, offset: Term | None = None) -> None:
        super().__init__()
        self.hold(h=h, cov=cov, offset=offset)
        self.check()

    @property
    def linear(self) -> bool:
        if any(self.depends_on_state(name) for name in ("h", "cov", "offset")):
            return False
        return short_cuts.holds(self, short_cuts.LINEAR_RESPONSE)

    @property
    def is_known_linear(self) -> bool:
        """Whether y is linear in x, by a matrix or a linear layer, with noise that is free of x."""
        if not self.homogeneous or self.depends_on_state("cov") or self.depends_on_state("offset"):
            return False
        if not short_cuts.holds(self, short_cuts.LINEAR_RESPONSE):
            return False
        return not self.depends_on_state("h") or short_cuts.is_linear_layer(self.h)

    def closed_form_obstacle(self) -> str:
        for name in ("cov", "offset"):
            if self.depends_on_state(name):
                return f"{name} depends on the state"
        if not self.homogeneous or not short_cuts.holds(self, short_cuts.LINEAR_RESPONSE):
            return "the observation is a subclass, or has a replaced method"
        if short_cuts.is_linear_layer(self.h):
            return "h is a layer; give its weight as h, and its bias as offset"
        return "h is a function of the state, and not a matrix"

    def check(self) -> None:
        self.check_finite("h", "offset")
        h = self.known("h")
        cov = self.known("cov")
        if all(x is None or rows.has_values(x) for x in (h, cov)):
            self.sharpness = measure(h, cov, learned=isinstance(self.cov, Covariance))

    def exposure(self, value: Tensor, step: Step) -> Tensor:
        """What a mean, matrix or covariance of the model amounts to over this step."""
        return value

    def prepare(self, step: Step) -> GaussianObservationTerms:
        if self.depends_on_state("cov"):
            return GaussianObservationTerms(None)
        cov = self.exposure(self.covariance("cov", step), step)
        everything = cov.new_ones(1, 1, cov.shape[-1], dtype=torch.bool)
        return GaussianObservationTerms(cov, None, gaussian.whitener(cov, everything))

    def whitener(self, cov: Tensor, channels: int, step: Step) -> tuple[Tensor, Tensor]:
        """`gaussian.whitener` for this step's `cov`."""
        if not step.complete or step.terms.whitener is None:
            return gaussian.whitener(cov, step.observed)
        white, constant = step.terms.whitener
        return white, constant if channels == cov.shape[-1] else constant * channels

    def tabulate(self, states: Tensor, step: Step) -> GaussianObservationTerms:
        step = step._replace(terms=self.prepare(step))
        table, cov = self.moments(states, step)
        return GaussianObservationTerms(cov, table, step.terms.whitener)

    def moments(self, x: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        """The mean of y `[B, N, L]` and its covariance, in the layouts of `ops.gaussian`."""
        cov, table, _ = step.terms
        if table is not None:
            return table, cov
        mean = self.response("h", x, step)
        if self.offset is not None:
            offset = self.vector("offset", step, x)
            require_size("the observation's offset", offset, mean.shape[-1], "h(x)")
            mean = mean + offset
        if cov is None:
            cov = self.exposure(self.covariance("cov", step, x), step)
        require_size("the observation's cov", cov, mean.shape[-1], "h(x)")
        return self.exposure(mean, step), cov

    def unwrapped_moments(
        self, x: Tensor, step: Step, period: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """`moments`, with no jump in an angle across the unrolled states `x` of that `period`."""
        mean, cov = self.moments(x, step)
        if self.linear:
            return mean, cov

        def h(states: Tensor) -> Tensor:
            return self.moments(states, step)[0]

        return windings.unwrapped(h, x, mean, period, step.period), cov

    def channel_moments(self, x: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        mean, cov = self.moments(x, step)
        if gaussian.is_diagonal(cov):
            variance = cov
        else:
            variance = cov.diagonal(dim1=-2, dim2=-1)
        return self.wrap(mean, step), variance

    def linear_terms(self, size: int, step: Step) -> Linear:
        """The matrix, covariance and offset of a `linear` observation over this step."""
        matrix = self.matrix_for("h", size, step)
        cov = self.covariance("cov", step)
        offset = self.vector("offset", step)
        require_size("the observation's cov", cov, matrix.shape[-2], "h(x)")
        require_size("the observation's offset", offset, matrix.shape[-2], "h(x)")
        return Linear(*[self.exposure(term, step) for term in (matrix, cov, offset)])

    def residual(self, y: Tensor, mean: Tensor, step: Step) -> Tensor:
        require_channels(y, mean.shape[-1])
        return self.wrap(y - mean, step)

    def wrap(self, y: Tensor, step: Step) -> Tensor:
        """Bring the channels that are angles within half a period of 0."""
        if step.period is None:
            return y
        spare = y.shape[-1] - len(step.period)
        if spare < 0:
            found = len(step.period) - 1
            raise ValueError(f"observed_angles has index {found}; expected one below {y.shape[-1]}")
        return moments.wrap(y, torch.nn.functional.pad(step.period, (0, spare)))

    def log_prob(self, x: Tensor, y: Tensor, step: Step) -> Tensor:
        if self.sharpness.noiseless:
            raise ValueError(
                "the observation's cov is singular, so y has no density; expected noise in every "
                "channel, or one of the Kalman filters"
            )
        mean, cov = self.moments(x, step)
        residual = self.residual(y, mean, step)
        return gaussian.white_log_prob(residual, *self.whitener(cov, y.shape[-1], step))

    def sample(self, x: Tensor, step: Step) -> Tensor:
        mean, cov = self.moments(x, step)
        noise = gaussian.transform(gaussian.root(cov), step.noise.normal(mean))
        return self.wrap(mean + noise, step)


class DiffusionObservation(GaussianObservation):
    """dY = (h(x) + offset) dt + cov^½ dV. The data are the increments dY over each step.

    x is the state at the end of the step. A step with dt = 0 carries no information.
    """

    homogeneous = True
    continuous = True

    def exposure(self, value: Tensor, step: Step) -> Tensor:
        return gaussian.scale(value, step.dt)

    def usable(self, observed: Tensor, dt: Tensor) -> Tensor:
        return observed & (dt > 0)
