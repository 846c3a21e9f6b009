"""Tuning curves: modules that map states `[..., D]` to the rates `[..., L]` of L units.

Their arguments are starting values and are learned; call `.requires_grad_(False)` to fix them.
Positive quantities are held as logarithms.
"""

import math
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from torchfilter.models import short_cuts
from torchfilter.models.terms.component import Values, as_floats
from torchfilter.ops import checks, gaussian, kernels, logspace, poisson, precision, rows
from torchfilter.ops.arrays import as_tensor


class Tuning(nn.Module):
    """Base class. Write `log_rate`, which stays accurate where the rate itself underflows."""

    def log_rate(self, x: Tensor) -> Tensor:
        """The log of each unit's rate `[..., L]`, for states `[..., D]`."""
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        return logspace.exp(self.log_rate(x))

    def for_likelihood(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The rate, which need be accurate only beside its peak, and its logarithm."""
        log_rate = self.log_rate(x)
        return logspace.exp(log_rate), log_rate

    def log_of(self, rate: Tensor, x: Tensor) -> Tensor:
        """The logarithm of the `rate` that a call gave for `x`, with its hooks and any `forward`.

        Where both it and `log_rate` say that it has underflowed, the latter stands in.
        """
        log_rate = logspace.log(rate)
        if type(self).log_rate is Tuning.log_rate:
            return log_rate
        own = self.log_rate(x)
        if own.shape != rate.shape:
            return log_rate
        return torch.where((rate == 0) & (logspace.exp(own) == 0), own, log_rate)

    @property
    def follows_formula(self) -> bool:
        """Whether a call gives the rates that the library's class describes."""
        return short_cuts.is_plain_call(self) and short_cuts.holds(self, short_cuts.TUNING_FORMULA)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """It stays in float32 in a network of half precision, which cannot place a centre."""
        return super()._apply(precision.sparing(fn), recurse)

    @property
    def has_closed_form(self) -> bool:
        """Whether `expected` is defined."""
        return False

    def expected(self, mean: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
        """E rate and E log rate under N(mean, root root'), for `[B, N, D]` and `[B, 1, D, D]`."""
        raise NotImplementedError


def _table(name: str, value: Values) -> Tensor:
    """A row for each unit. A vector `[L]` stands for `[L, 1]`."""
    table = as_floats(name, value)
    if table.ndim not in (1, 2):
        raise checks.shape_error(name, table, "[units, D], or [units] if D is 1")
    checks.require_finite(name, table)
    return table if table.ndim == 2 else table.detach()[:, None]


def _spread(name: str, value: Values, like: Tensor, positive: bool = True) -> Tensor:
    """A number, a value a unit or a full table, in the shape and dtype of `like`."""
    given = as_tensor(name, value).to(like).detach()
    (checks.require_positive if positive else checks.require_finite)(name, given)
    if given.ndim == 1 and like.ndim == 2:
        column = given[:, None]
    else:
        column = given
    if column.ndim > like.ndim or any(
        a not in (1, b) for a, b in zip(column.shape, like.shape, strict=False)
    ):
        raise checks.shape_error(name, given, f"a number, [{len(like)}] or {list(like.shape)}")
    return column.expand_as(like)


def _learned(value: Tensor) -> nn.Parameter:
    if isinstance(value, nn.Parameter):
        return value
    return nn.Parameter(value.detach().clone(memory_format=torch.contiguous_format))


def _require_axes(x: Tensor, size: int) -> None:
    if x.shape[-1] != size:
        raise ValueError(f"the state has size {x.shape[-1]}; expected {size}, as the tuning has")


class GaussianTuning(Tuning):
    """baseline + peak exp(-½ Σ ((x - centre) / width)²): place fields.

    `centres` is `[L, D]`. `width` is a standard deviation: a number, `[L]` or `[L, D]`.
    """

    log_baseline: nn.Parameter | None

    def __init__(
        self, centres: Values, width: Values, peak: Values, baseline: Values | None = None
    ) -> None:
        super().__init__()
        table = _table("centres", centres)
        self.centres = _learned(table)
        self.log_width = _learned(_spread("width", width, table).log())
        self.log_peak = _learned(_spread("peak", peak, table[:, 0]).log())
        self.log_baseline = None
        if baseline is not None:
            self.log_baseline = _learned(_spread("baseline", baseline, table[:, 0]).log())

    def log_rate(self, x: Tensor) -> Tensor:
        bump = self.log_peak - self._distance(x)
        if self.log_baseline is None:
            return bump
        return logspace.add(bump, self.log_baseline)

    def for_likelihood(self, x: Tensor) -> tuple[Tensor, Tensor]:
        plain = self.log_baseline is None and self.follows_formula
        if not (plain and rows.traced_for_host(x) and x.dtype == torch.float32):
            return super().for_likelihood(x)
        distance = self._distance(x)
        return self.log_peak.exp() * poisson.decay(distance), self.log_peak - distance

    def _distance(self, x: Tensor) -> Tensor:
        _require_axes(x, self.centres.shape[-1])
        inverse = (torch.exp(-self.log_width) * 0.5**0.5).T.contiguous()
        # One axis at a time keeps the units innermost, and never stores [..., L, D].
        squares = [
            ((x[..., axis, None] - centres) * inverse[axis]).square()
            for axis, centres in enumerate(self.centres.T.contiguous())
        ]
        return sum(squares[1:], squares[0])

    @property
    def has_closed_form(self) -> bool:
        return self.log_baseline is None

    def expected(self, mean: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
        blur = (root * torch.exp(-self.log_width)[..., None]).square().sum((-2, -1))[:, None]
        return logspace.exp(self.log_moment(mean, root, 1)), self.log_rate(mean) - blur / 2

    def log_moment(self, mean: Tensor, root: Tensor, power: int) -> Tensor:
        """log E rate^power without a baseline. The power of a bump is a narrower bump."""
        inverse = torch.exp(-self.log_width) * power**0.5
        scaled = root * inverse[..., None]
        spread = gaussian.matmul(scaled, scaled.mT) + gaussian.identity(mean.shape[-1], mean)
        white, half_log_det = gaussian.inverse_cholesky(spread)
        gap = (mean[:, :, None] - self.centres) * inverse
        distance = (white[:, None] * gap[..., None, :]).sum(-1).square().sum(-1)
        return power * self.log_peak - half_log_det[:, None] - distance / 2


class _Projected(Tuning):
    """A tuning curve that sees the state through weight · x + bias, with `weight` `[L, D]`."""

    def __init__(self, weight: Values, bias: Values = 0.0) -> None:
        super().__init__()
        table = _table("weight", weight)
        self.weight = _learned(table)
        self.bias = _learned(_spread("bias", bias, table[:, 0], positive=False))

    def drive(self, x: Tensor) -> Tensor:
        _require_axes(x, self.weight.shape[-1])
        return nn.functional.linear(x, self.weight, self.bias)


class ExponentialTuning(_Projected):
    """exp(weight · x + bias), with `weight` `[L, D]`."""

    def log_rate(self, x: Tensor) -> Tensor:
        return self.drive(x)

    @property
    def has_closed_form(self) -> bool:
        return True

    def expected(self, mean: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
        drive = self.drive(mean)
        return logspace.exp(drive + (self.weight @ root).square().sum(-1) / 2), drive


class SoftplusTuning(_Projected):
    """log(1 + exp(weight · x + bias)), with `weight` `[L, D]`."""

    def log_rate(self, x: Tensor) -> Tensor:
        drive = self.drive(x)
        rate = nn.functional.softplus(drive.clamp_min(-40), threshold=40)
        return torch.where(drive < -40, drive, rate.log())


class VonMisesTuning(Tuning):
    """peak exp(concentration (cos(angle - preferred) - 1)): head-direction cells.

    The angle is entry `axis` of the state. It and `preferred` `[L]` repeat after `period`.
    """

    def __init__(
        self,
        preferred: Values,
        concentration: Values,
        peak: Values,
        period: float = 2 * math.pi,
        axis: int = 0,
    ) -> None:
        super().__init__()
        angles = as_floats("preferred", preferred)
        if angles.ndim != 1:
            raise checks.shape_error("preferred", angles, "[units]")
        checks.require_finite("preferred", angles)
        checks.require_positive("period", torch.tensor(period))
        self.period = float(period)
        self.axis = axis
        self.preferred = _learned(angles)
        self.log_concentration = _learned(_spread("concentration", concentration, angles).log())
        self.log_peak = _learned(_spread("peak", peak, angles).log())

    def log_rate(self, x: Tensor) -> Tensor:
        gap = (x[..., self.axis, None] - self.preferred) * (2 * math.pi / self.period)
        return self.log_peak + self.log_concentration.exp() * (gap.cos() - 1)


class RateMap(Tuning):
    """A smooth map of any shape: a kernel-weighted average of rates held at M centres.

    Far from every centre the map fades to each unit's `baseline`, so that places without data
    predict neither silence nor a burst.

    Args:
        centres: `[M, D]`, fixed.
        width: The kernels' standard deviation: a number, `[M]` or `[M, D]`.
        rates: `[M, L]`, positive.
        baseline: `[L]`; the mean of `rates` by default.
        period: `[D]`, with 0 on the axes that are not angles.
    """

    centres: Tensor
    period: Tensor | None

    def __init__(
        self,
        centres: Values,
        width: Values,
        rates: Values,
        baseline: Values | None = None,
        period: Values | None = None,
    ) -> None:
        super().__init__()
        table = _table("centres", centres)
        values = as_floats("rates", rates)
        if values.ndim != 2 or len(values) != len(table):
            raise checks.shape_error("rates", values, f"[{len(table)}, units], a row a centre")
        checks.require_positive("rates", values)
        if baseline is None:
            level = values.mean(0)
        else:
            level = _spread("baseline", baseline, values[0])
        self.register_buffer("centres", table.detach().clone())
        self.register_buffer("period", None if period is None else as_floats("period", period))
        self.log_width = _learned(_spread("width", width, table).log())
        self.log_rates = _learned(values.log())
        self.log_baseline = _learned(level.log())

    def forward(self, x: Tensor) -> Tensor:
        _require_axes(x, self.centres.shape[-1])
        weights = kernels.heights(x, self.centres, self.log_width, self.period)
        return kernels.average(weights, torch.cat([self.log_rates, self.log_baseline[None]]).exp())

    def log_rate(self, x: Tensor) -> Tensor:
        return self(x).log()
