"""Observations that count events."""

from typing import Any

import torch
from torch import Tensor

from torchfilter.models import short_cuts
from torchfilter.models.observations.base import Observation, require_channels
from torchfilter.models.observations.tuning import ExponentialTuning, Tuning
from torchfilter.models.step import Step
from torchfilter.models.terms.component import Term, require_size
from torchfilter.ops import checks, logspace, poisson, random, rows
from torchfilter.ops.log_linear import LogLinear

# An eager CPU takes this many rates at a time, so that they stay in its cache.
_NUMBERS = 2**19


def _log(dt: Tensor) -> Tensor:
    return logspace.at_least(logspace.log(dt), logspace.LOG_ZERO)


class PoissonObservation(Observation):
    """Counts dN ~ Poisson(rate(x) dt) in each channel; dt is 1 in discrete time.

    Args:
        rate: A tuning curve, a function of the state, or a matrix `[L, D]`.
        log_rate: The same for the logarithm of the rate. Prefer it to a plain function for
            narrow tuning, where a rate underflows to 0 and makes an event look impossible.
        history: How many past steps of counts a rate that declares `history` receives, as
            `[B, 1, history, L]`, oldest first. Missing counts and those before the start are 0.
        offset: Added to the log-rate, `[L]`: a function of `t`, `u` and `history` but not of the
            state, or a layer, which gets `u`. With it, a linear `log_rate` keeps its closed forms.
        channels: L. Only needed to simulate a rate that depends on its history.
    """

    homogeneous = True
    _stateless = ("offset",)

    def __init__(
        self,
        rate: Term | None = None,
        log_rate: Term | None = None,
        *,
        history: int | None = None,
        channels: int | None = None,
        offset: Term | None = None,
    ) -> None:
        super().__init__()
        if (rate is None) == (log_rate is None):
            raise ValueError("rate and log_rate are both given or both absent; expected one")
        if isinstance(log_rate, Tuning):
            rate = log_rate
            log_rate = None
        self.hold(rate=rate, log_rate=log_rate, offset=offset)
        default = int(self.asks_for("history"))
        if history is None:
            self.history = default
        else:
            self.history = checks.require_count("history", history)
        if channels is None:
            self.channels = None
        else:
            self.channels = checks.require_count("channels", channels)
        self.check()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "offset" not in self._signatures:  # Before format 3.
            self._signatures["offset"] = None
            vars(self)["offset"] = None

    def check(self) -> None:
        if self.depends_on_state("offset"):
            raise ValueError(
                "offset takes the state; expected a function whose arguments are named t, u or "
                "history, or a layer"
            )
        self.check_finite("log_rate", "offset")
        rate = self.known("rate")
        if rate is not None:
            checks.require_nonnegative("rate", rate)

    def check_data(self, y: Tensor) -> None:
        bad = poisson.not_counts(y)
        checks.forbid("y", y, bad, "a count (a whole number of at least 0), or NaN if missing")

    @property
    def scores_by_product(self) -> bool:
        return True

    @property
    def pitfall(self) -> str:
        if not self.depends_on_state("rate") or isinstance(self.rate, Tuning):
            return ""
        return "If `rate` can be negative, as a linear layer can, give it as log_rate= instead."

    @property
    def is_log_linear(self) -> bool:
        """Whether the log-rate is known to be C x + b: a matrix, layer or `ExponentialTuning`."""
        term = self.log_rate if self.rate is None else self.rate
        if not self.homogeneous or not short_cuts.holds(self, short_cuts.LINEAR_RESPONSE):
            return False
        if self.rate is not None:
            return isinstance(term, ExponentialTuning) and term.follows_formula
        if isinstance(term, Tensor):
            return term.ndim == 2
        return short_cuts.is_linear_layer(term)

    def closed_form_obstacle(self) -> str:
        """Why the log-rate is not known to be C x + b."""
        if not self.homogeneous or not short_cuts.holds(self, short_cuts.LINEAR_RESPONSE):
            return "the observation is a subclass, or has a replaced method"
        name = "log_rate" if self.rate is None else "rate"
        signature = self._signatures[name]
        if signature is not None and signature.context:
            return f"{name} takes {signature.context[0]}; give that part as offset="
        return (
            "the rates are not a matrix or a plain nn.Linear as log_rate, or an ExponentialTuning"
        )

    @property
    def has_closed_form(self) -> bool:
        """Whether the tuning's `expected` gives the rates under a Gaussian."""
        tuning = self.rate
        if not isinstance(tuning, Tuning) or not tuning.has_closed_form or self.offset is not None:
            return False
        if not short_cuts.holds(self, short_cuts.LINEAR_RESPONSE):
            return False
        unchanged = short_cuts.holds(tuning, short_cuts.TUNING_EXPECTATION)
        return unchanged and short_cuts.is_plain_call(tuning)

    def log_linear_rates(self, size: int, like: Tensor) -> LogLinear:
        """The rates without `offset`, in the dtype of `like`, if it `is_log_linear`."""
        term: Any = self.log_rate if self.rate is None else self.rate
        if isinstance(term, Tensor):
            weight = term
            bias = None
        else:
            weight = term.weight
            bias = term.bias
        if weight.shape[1] != size:
            expected = f"[L, {size}], with a column for each entry of the state"
            raise checks.shape_error("the weight of the log-rate", weight, expected)
        if bias is None:
            bias = like.new_zeros(len(weight))
        return LogLinear.of(weight.to(like), bias.to(like)[None])

    def log_linear(self, size: int, step: Step, dtype: torch.dtype | None = None) -> LogLinear:
        """The expected counts in this step. Its `terms` may hold the `log_linear_rates` already."""
        dt = step.dt.to(dtype)
        rates = step.terms
        if not isinstance(rates, LogLinear):
            rates = self.log_linear_rates(size, dt)
        offset = rates.offset + _log(dt)[:, 0]
        if self.offset is not None:
            offset = offset + self._offset(len(rates.weight), step)[:, 0]
        return rates._replace(offset=offset)

    def _offset(self, channels: int, step: Step) -> Tensor:
        offset = self.vector("offset", step)
        require_size("offset", offset, channels, "the rates")
        return offset

    def log_exposure(self, step: Step) -> Tensor:
        """log dt `[B, 1, L]`, or `LOG_ZERO` where a unit is missing or the step has no length."""
        return torch.where(step.observed, _log(step.dt), logspace.LOG_ZERO)

    def tabulate(self, states: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        return self.rates(states, step._replace(terms=None))

    def rates(self, x: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        """The rates `[B, N, L]` and their logarithms."""
        if step.terms is not None:
            return step.terms
        rate, log_rate = self._tuned_rates(x, step)
        if self.offset is None:
            return rate, log_rate
        offset = self._offset(rate.shape[-1], step)
        if self.rate is None:
            return logspace.exp(log_rate + offset), log_rate + offset
        return rate * offset.exp(), log_rate + offset

    def _tuned_rates(self, x: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        if self.rate is None:
            log_rate = self.response("log_rate", x, step)
            return logspace.exp(log_rate), log_rate
        if isinstance(self.rate, Tuning) and self._reads_tuning_directly:
            log_rate = self.rate.log_rate(x)
            return logspace.exp(log_rate), log_rate
        rate = self.response("rate", x, step)
        if isinstance(self.rate, Tuning):
            return rate, self.rate.log_of(rate, x)
        return rate, logspace.log(rate)

    @property
    def _reads_tuning_directly(self) -> bool:
        if not isinstance(self.rate, Tuning) or not short_cuts.is_plain_call(self.rate):
            return False
        return short_cuts.holds(self, short_cuts.OWN_RATES)

    def log_prob(self, x: Tensor, y: Tensor, step: Step) -> Tensor:
        is_plain = step.terms is None and self.offset is None
        if is_plain and isinstance(self.rate, Tuning) and self._reads_tuning_directly:
            size = max(1, _NUMBERS // y.numel())
            if x.shape[1] > size and rows.on_host(x):
                parts = x.split(size, 1)
                return torch.cat([PoissonObservation.log_prob(self, p, y, step) for p in parts], 1)
            rate, log_rate = self.rate.for_likelihood(x)
        else:
            rate, log_rate = self.rates(x, step)
        require_channels(y, rate.shape[-1])
        return poisson.log_prob(y, rate, log_rate, step.dt * step.observed, step.terms is not None)

    def split_log_prob(self, rate: Tensor, log_rate: Tensor, y: Tensor, step: Step) -> Tensor:
        """The log-likelihood's terms `[B, N, 2]`: that of the events, and -Σ rate dt."""
        require_channels(y, rate.shape[-1])
        exposure = step.dt * step.observed
        events = poisson.log_prob(y, torch.zeros_like(rate), log_rate, exposure)
        return torch.stack([events, -(exposure * rate).sum(-1)], dim=-1)

    def channel_moments(self, x: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        expected = self.rates(x, step)[0] * step.dt
        return expected, expected

    def sample(self, x: Tensor, step: Step) -> Tensor:
        rate, _ = self.rates(x, step)
        return random.poisson(rate * step.dt, step.noise.uniform(rate))


def has_poisson_counts(observation: Observation) -> bool:
    """Whether y is Poisson at the observation's `rates`."""
    if not isinstance(observation, PoissonObservation):
        return False
    return short_cuts.holds(observation, short_cuts.KNOWN_NOISE)
