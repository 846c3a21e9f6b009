"""The base class of observations, and the Gaussian, categorical and network ones."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.models import short_cuts
from torchfilter.models.component import Component, Term, require_size
from torchfilter.models.learnable import Covariance
from torchfilter.models.sharpness import Sharpness, measure
from torchfilter.models.step import Step
from torchfilter.ops import checks, gaussian, logspace, moments, random, rows, windings
from torchfilter.ops.kalman import Linear


class Observation(Component):
    """How data depend on the state. Subclass it and write `log_prob` to define your own.

    Attributes:
        continuous: Whether the data are increments over `dt`, which needs a continuous signal.
        history: How many past steps of data functions that declare `history` receive.
        channels: L, if it was stated.
    """

    continuous: bool = False
    history: int = 0
    channels: int | None = None
    sharpness = Sharpness()

    def log_prob(self, x: Tensor, y: Tensor, step: Step) -> Tensor:
        """log p(y | x) `[B, N]` for states `[B, N, D]` and one observation a row, `[B, 1, L]`.

        Missing channels hold 0 in `y` and False in `step.observed`. A step with none observed is
        skipped, whatever this returns.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define log_prob")

    def sample(self, x: Tensor, step: Step) -> Tensor:
        """Data `[B, N, L]` for the states `x`. Only `simulate` needs it."""
        raise ValueError(f"{type(self).__name__} cannot be simulated: it does not define sample")

    def channel_moments(self, x: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        """Each channel's mean and variance `[B, N, L]` given `x`, for `keep="observation"`."""
        raise ValueError(
            f"keep has 'observation', but a {type(self).__name__} gives no law of y; expected an "
            "observation that defines channel_moments"
        )

    def tabulate(self, states: Tensor, step: Step) -> object:
        """`prepare`, for a filter that will only ever ask about `states` `[B or 1, K, D]`."""
        return self.prepare(step)

    def terms_for_states(self, states: Tensor, step: Step) -> object:
        """`tabulate`, unless a replaced method may ask about other states than these."""
        if short_cuts.holds(self, short_cuts.TABLE):
            return self.tabulate(states, step)
        return self.prepare(step)

    def check_data(self, y: Tensor) -> None:
        """Raise a `ValueError` if `y` holds values that this observation cannot produce."""
        if not (rows.on_host(y) and y.nansum().isfinite()):  # One pass clears most data.
            checks.forbid("y", y, y.isinf(), "a finite number, or NaN for a missing one")

    def usable(self, observed: Tensor, dt: Tensor) -> Tensor:
        """Which of the channels that are present `[..., L]` a step of length `dt` can use."""
        return observed

    def fill(self, y: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
        """`y` with 0 in the channels that cannot be used, and a mask of the others."""
        if rows.on_host(y) and not y.sum().isnan():
            present = y.new_ones((), dtype=torch.bool)
            if self.usable(present.reshape(1), dt).all():
                return y, present.expand_as(y)
        observed = self.usable(~y.isnan(), dt)
        return torch.where(observed, y, 0.0), observed

    @property
    def scores_by_product(self) -> bool:
        """Whether `log_prob` on a table of states stores nothing as large as `[B, K, L]`."""
        return False

    @property
    def pitfall(self) -> str:
        """A likely mistake in the model, to mention when a step fails."""
        return ""

    @property
    def needs_finite_state(self) -> bool:
        """Whether it holds a value for each of K states, and so means nothing for others."""
        return False

    def response(self, name: str, x: Tensor, step: Step) -> Tensor:
        """A term that is a function of the state, or a matrix `[L, D]` to multiply it with."""
        if self.depends_on_state(name):
            value = self.vector(name, step, x)
            return value if value.shape[1] == x.shape[1] else value.expand(-1, x.shape[1], -1)
        return gaussian.transform(self.matrix_for(name, x.shape[-1], step), x)

    def matrix_for(self, name: str, size: int, step: Step) -> Tensor:
        matrix = self.linear_map(name, step)
        if matrix.shape[-1] != size:
            expected = f"[L, {size}], with a column for each entry of the state"
            raise checks.shape_error(name, matrix[0, 0], expected)
        return matrix


def has_additive_noise(observation: Observation) -> bool:
    """Whether y = h(x) + Gaussian noise that does not depend on x."""
    if not isinstance(observation, GaussianObservation) or observation.depends_on_state("cov"):
        return False
    return short_cuts.holds(observation, short_cuts.KNOWN_NOISE)


def require_channels(y: Tensor, channels: int) -> None:
    if y.shape[-1] != channels:
        raise ValueError(f"y has {y.shape[-1]} channels; expected {channels}, as the model gives")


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

    def check(self) -> None:
        self.check_finite("h", "offset")
        h, cov = self.known("h"), self.known("cov")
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
        variance = cov if gaussian.is_diagonal(cov) else cov.diagonal(dim1=-2, dim2=-1)
        return self.wrap(mean, step), variance

    def linear_terms(self, size: int, step: Step) -> Linear:
        """The matrix, covariance and offset of a `linear` observation over this step."""
        matrix = self.matrix_for("h", size, step)
        cov, offset = self.covariance("cov", step), self.vector("offset", step)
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


class CategoricalObservation(Observation):
    """One of C symbols, given in `y` as its index, `[B, T, 1]`.

    `probs[i, c]` is the probability of symbol c in state i. For a state that is not finite,
    `probs` is a function that returns `[..., C]`.
    """

    homogeneous = True

    def __init__(self, probs: Term) -> None:
        super().__init__()
        self.hold(probs=probs)
        self.check()

    def check(self) -> None:
        if (probs := self.known("probs")) is not None:
            checks.require_probabilities("probs", probs)

    def check_data(self, y: Tensor) -> None:
        probs = self.known("probs")
        symbols = math.inf if probs is None else probs.shape[-1]
        bad = (y < 0) | (y >= symbols) | (y.frac() > 0)
        checks.forbid("y", y, bad, f"the index of a symbol, a whole number in [0, {symbols})")

    @property
    def needs_finite_state(self) -> bool:
        return not self.depends_on_state("probs")

    def _probs(self, x: Tensor, step: Step) -> Tensor:
        if self.depends_on_state("probs"):
            return self.response("probs", x, step)
        probs = self.linear_map("probs", step)
        if probs.shape[-2] != x.shape[-1]:
            raise checks.shape_error("probs", probs[0, 0], f"[{x.shape[-1]}, C], a row a state")
        return gaussian.transform(probs.mT, x)

    def log_prob(self, x: Tensor, y: Tensor, step: Step) -> Tensor:
        require_channels(y, 1)
        probs = self._probs(x, step)
        return logspace.log((probs * random.one_hot(y[..., 0], probs)).sum(-1))

    def channel_moments(self, x: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        """Those of the symbol's index. With two symbols, the mean is the second one's chance."""
        probs = self._probs(x, step)
        index = torch.arange(probs.shape[-1], dtype=probs.dtype, device=probs.device)
        mean = (probs * index).sum(-1, keepdim=True)
        return mean, (probs * (index - mean).square()).sum(-1, keepdim=True)

    def sample(self, x: Tensor, step: Step) -> Tensor:
        index = random.categorical(self._probs(x, step), step.noise.uniform(x[..., :1]))
        return index[..., None].to(x.dtype)


class LogLikelihood(Observation):
    """A log-likelihood that you compute, such as a network's score.

    `fn(x, y)` gets states `[B, N, D]` and features `[B, N, L]`, and returns `[B, N]` or
    `[B, N, 1]`. A step with any NaN feature is skipped, unless `fn` declares `observed` and
    handles the missing ones itself. Without `fn`, `y[b, t, k]` is the log-likelihood of state k.
    """

    homogeneous = True

    def __init__(self, fn: Callable[..., Tensor] | None = None) -> None:
        super().__init__()
        if fn is not None and not callable(fn):
            raise ValueError(f"fn is a {type(fn).__name__}; expected a function of x and y")
        self.hold(fn=fn)

    @property
    def scores_by_product(self) -> bool:
        return self.fn is None

    @property
    def needs_finite_state(self) -> bool:
        return self.fn is None

    def check_data(self, y: Tensor) -> None:
        if self.fn is not None or not (rows.on_host(y) and y.nansum() < math.inf):
            super().check_data(y.clamp_min(0) if self.fn is None else y)

    def usable(self, observed: Tensor, dt: Tensor) -> Tensor:
        return observed if self.asks_for("observed") else observed & observed.all(-1, keepdim=True)

    def log_prob(self, x: Tensor, y: Tensor, step: Step) -> Tensor:
        if self.fn is None:
            require_channels(y, x.shape[-1])
            return torch.where(x > 0, y, 0.0).sum(-1)
        leading = (y.shape[0], x.shape[1])
        scores = self.evaluate("fn", step, x.expand(*leading, -1), y.expand(*leading, -1))
        if scores.shape not in (leading, (*leading, 1)):
            raise checks.shape_error(
                "the result of fn", scores, f"{list(leading)}, a score a state"
            )
        return scores.reshape(leading)
