"""The latent model as a layer: a filter from activity to latent paths and rates."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import cast

import torch
from torch import Tensor, nn
from torch import distributed as dist
from torch.nn.utils.rnn import unpad_sequence

from torchfilter.engine.arguments import read_lengths
from torchfilter.engine.filter import Filter
from torchfilter.engine.result import FilterResult, Keep
from torchfilter.engine.state import FilterState
from torchfilter.filters.feedback.filter import FeedbackParticleFilter
from torchfilter.filters.kalman.extended import ExtendedKalmanFilter
from torchfilter.filters.weighted.particle import ParticleFilter
from torchfilter.latent.model import Drift, DrivenDrift, Loadings, OverdispersedCounts, network
from torchfilter.latent.result import Latents
from torchfilter.models.initial import Gaussian
from torchfilter.models.inputs import GivenInputs
from torchfilter.models.observations.base import Observation
from torchfilter.models.observations.gaussian import GaussianObservation
from torchfilter.models.observations.point_process import PoissonObservation
from torchfilter.models.signals.base import Signal
from torchfilter.models.signals.gaussian import NonlinearGaussian
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.terms.component import Values
from torchfilter.models.terms.learnable import Covariance
from torchfilter.models.torch_laws.parts import DistributionObservation
from torchfilter.ops import checks, poisson, random, trials
from torchfilter.ops.random import Generators

FILTERS: dict[str, type[Filter]] = {
    "feedback": FeedbackParticleFilter,
    "bootstrap": ParticleFilter,
    "extended": ExtendedKalmanFilter,
}
FilterChoice = str | type[Filter] | Callable[[StateSpaceModel], Filter]
_MOST_LOG_RATE = 10.0
_OWN_NOISE = 0.1  # The variance that the noise of the user's own dynamics starts from.
_SMOOTHING, _MOST_BINS = 3, 30_000  # For the principal components, in bins.


class LatentDynamics(nn.Module):
    """x' = A x + g(x) + B u + noise, seen by counts with the rates exp(C x + b), and its filter.

    The rates that it returns add a network's correction to C x + b. In training it hides some
    units of each trial from the filter and scores their rates, so no unit can predict itself.

    Args:
        units: The number of units, or of features. A dict gives that number for each recording
            session by name: each then has its own units, and all share the dynamics.
        size: The dimension of the latent state.
        inputs: The size of u, which each call then takes as `inputs=`.
        filter: "feedback", "bootstrap" or "extended"; a class of filters; or a function that
            makes a filter from the model.
        num_particles: By default, a little over three for each dimension.
        continuous: The input is C x + b with Gaussian noise, such as an encoder's output.
        dropout: The share of the units that training hides.
        dynamics: Your own, in place of A x + g(x) + B u: a module from states to their next means,
            which may declare `u`, and to which a learned noise is added; or a `Signal`.
        overdispersed: The counts are negative binomial, with a learned dispersion for each unit.
    """

    # The model registers these. They are set through `vars`, so no state_dict lists them twice.
    drift: nn.Module | None
    noise: Covariance | None
    loadings: Loadings
    errors: Covariance | None
    dispersion: OverdispersedCounts | None = None
    session_names: tuple[str, ...] = ()

    def __init__(
        self,
        units: int | Mapping[str, int],
        size: int = 40,
        inputs: int = 0,
        *,
        filter: FilterChoice = "feedback",
        num_particles: int | None = None,
        continuous: bool = False,
        dropout: float = 0.25,
        dynamics: nn.Module | None = None,
        overdispersed: bool = False,
    ) -> None:
        super().__init__()
        self.size = checks.require_count("size", size)
        if not 0 <= dropout < 1:
            raise ValueError(f"dropout is {dropout}; expected a share from 0 to below 1")
        if continuous and overdispersed:
            raise ValueError("overdispersed is set with continuous; expected it for counts only")
        self.continuous = bool(continuous)
        self.dropout = float(dropout)
        signal = _as_signal(dynamics, size, checks.require_count("inputs", inputs, minimum=0))
        vars(self).update(drift=getattr(signal, "f", None), noise=getattr(signal, "cov", None))
        if isinstance(units, Mapping):
            if not units:
                raise ValueError("units is an empty dict; expected at least one session")
            self.session_names = tuple(units)
            self.sessions = nn.ModuleList(
                LatentDynamics(
                    count,
                    size,
                    filter=filter,
                    num_particles=num_particles,
                    continuous=continuous,
                    dropout=dropout,
                    dynamics=signal,
                    overdispersed=overdispersed,
                )
                for count in units.values()
            )
            return

        self.units = checks.require_count("units", units)
        initial = Gaussian(torch.zeros(size), torch.ones(size))
        model = StateSpaceModel(initial, signal, self._make_observation(overdispersed))
        self.correction = network(size, units, 2 * size + 48, nn.GELU())
        particles = 3 * size + 8 if num_particles is None else num_particles
        self.filter = make_filter(filter, model, particles)

    def _make_observation(self, overdispersed: bool) -> Observation:
        loadings = Loadings(self.size, self.units)
        errors = Covariance(torch.ones(self.units)) if self.continuous else None
        dispersion = OverdispersedCounts(loadings) if overdispersed else None
        vars(self).update(loadings=loadings, errors=errors, dispersion=dispersion)
        if errors is not None:
            return GaussianObservation(loadings, errors)
        if dispersion is not None:
            return DistributionObservation(dispersion)
        return PoissonObservation(log_rate=loadings)

    def session(self, name: str | None) -> "LatentDynamics":
        """The layer for one session's units, with its own `filter`; without sessions, this one."""
        if name is None and not self.session_names:
            return self
        if name not in self.session_names:
            expected = "none, since the layer was built with one number of units"
            if self.session_names:
                expected = f"one of {', '.join(map(repr, self.session_names))}"
            raise ValueError(f"session is {name!r}; expected {expected}")
        return cast(LatentDynamics, self.sessions[self.session_names.index(name)])

    @torch.no_grad()
    def start(
        self, counts: Values, *, lengths: Values | None = None, session: str | None = None
    ) -> "LatentDynamics":
        """Start the rates from the means and principal components of `counts`, to train sooner."""
        if self.session(session) is not self:
            self.session(session).start(counts, lengths=lengths)
            return self
        x, ends, _ = self._read(counts, lengths)
        if ends is None:
            x = x.flatten(0, 1)
        else:
            x = torch.cat([*unpad_sequence(x, ends.cpu(), True)])
        mean = x.nanmean(0).nan_to_num()
        variance = (x[:_MOST_BINS] - mean).square().nanmean(0).nan_to_num(1).clamp_min(1e-12)
        spread = variance.sqrt() if self.continuous else (mean + 0.2).sqrt()
        runs = x.unfold(0, min(_SMOOTHING, len(x)), 1)[:: 1 + len(x) // _MOST_BINS]
        z = ((runs.nanmean(-1) - mean) / spread).nan_to_num()
        values, vectors = torch.linalg.eigh((z.T @ z).double() / len(z))
        count = min(self.size, self.units)
        rows = (vectors * values.relu().sqrt()).flip(1)[:, :count] * 0.7
        self.loadings.rows.mul_(0.05)[:, :count] = rows / 0.3
        self.loadings.scale.copy_(0.3 * spread if self.continuous else 0.3 / spread)
        level = (mean + 0.5 / len(x)).log() - self.loadings.weight.square().sum(1) / 2
        self.loadings.bias.copy_(mean if self.continuous else level)
        if self.errors is not None:
            self.errors.log_scale.copy_(spread.log())
        return self

    def forward(
        self,
        counts: Values,
        *,
        inputs: GivenInputs = None,
        lengths: Values | None = None,
        state: FilterState | None = None,
        generator: Generators = None,
        keep: Keep = None,
        smooth: bool = False,
        session: str | None = None,
    ) -> Latents:
        """Filter or `smooth` `counts` `[B, T, units]`, or a list of trials. NaN is missing.

        The other arguments are those of a filter's call, but for the name of the `session`.
        """
        own = self.session(session)
        own._require_use_for(inputs)
        y, lengths, single = own._read(counts, lengths)
        hidden = None
        seen = y
        if self.training and self.dropout:
            hidden = own.hide(len(y), generator, self.dropout)
            seen = y.masked_fill(hidden, math.nan)
        run = own.filter.smooth if smooth else own.filter
        out = run(
            seen[0] if single else seen,
            inputs=inputs,
            lengths=lengths,
            state=state,
            generator=generator,
            keep=keep,
        )
        log_rates = own.log_rates(out.mean)
        loss = None
        if hidden is not None and not (self.continuous and y.requires_grad):
            targets = y.masked_fill(~hidden, math.nan)
            total = own.negative_log_likelihood(log_rates, targets).sum()
            loss = total / (~targets.isnan()).sum().clamp_min(1)
        return self._result(out, own.rates(log_rates), loss)

    def reset(
        self, batch: int = 1, *, generator: Generators = None, session: str | None = None
    ) -> None:
        """Hold the initial belief for `batch` rows, for `step`. Each session holds its own."""
        self.session(session).filter.reset(batch, generator=generator)

    def step(
        self,
        counts: Values,
        *,
        inputs: GivenInputs = None,
        generator: Generators = None,
        keep: Keep = None,
        session: str | None = None,
    ) -> Latents:
        """Take in one bin, `[B, units]`. No unit is hidden, so there is no `loss`."""
        own = self.session(session)
        own._require_use_for(inputs)
        out = own.filter.step(counts, inputs=inputs, generator=generator, keep=keep)
        return self._result(out, own.rates(own.log_rates(out.mean)), None)

    def _require_use_for(self, inputs: GivenInputs) -> None:
        signal = self.filter.model.signal
        if inputs is not None and type(signal) is NonlinearGaussian and not signal.asks_for("u"):
            raise ValueError(
                "inputs is given, but the dynamics take none; expected a layer built with inputs=, "
                "or dynamics that declare `u`"
            )

    def _result(self, out: FilterResult, rates: Tensor, loss: Tensor | None) -> Latents:
        latent = out.mean
        if torch.is_grad_enabled() and dist.is_available() and dist.is_initialized():
            # `DistributedDataParallel` wants a gradient for every parameter, and a loss on the
            # state alone gives none to the rates' correction, nor to another session's units.
            zero = 0 * sum(p.sum() for p in self.parameters() if p.requires_grad)
            latent = latent + zero
            rates = rates + zero
            if loss is not None:
                loss = loss + zero
        result = Latents(latent, out.variance, rates, loss, out.state)
        result.filtered = out
        return result

    def _read(self, counts: Values, lengths: Values | None) -> tuple[Tensor, Tensor | None, bool]:
        """`[B, T, units]` with NaN for padding, its lengths, and whether it had no batch axis."""
        series = trials.read_series("counts", counts)
        y = series.values.to(self.loadings.bias)
        if y.ndim not in (2, 3) or y.shape[-1] != self.units:
            raise checks.shape_error("counts", y, f"[B, T, {self.units}] or [T, {self.units}]")
        batch = y[None] if y.ndim == 2 else y
        ends = None
        if lengths is None:
            lengths = series.lengths
        if lengths is not None:
            ends = read_lengths(lengths, len(batch), batch.shape[1], self.filter.validate)
            padding = torch.arange(batch.shape[1], device=y.device) >= ends.to(y.device)[:, None]
            batch = batch.masked_fill(padding[..., None], math.nan)
        if self.filter.validate and not self.continuous:
            expected = "a count, or NaN: for other signals, build the layer with continuous=True"
            checks.forbid("counts", batch, poisson.not_counts(batch), expected)
        return batch, ends, y.ndim == 2

    def hide(self, batch: int, generator: Generators, share: float | None = None) -> Tensor:
        """Which units to hide in each trial, `[B, 1, units]`."""
        keys = random.draw_keys(1, batch, generator, self.loadings.bias.device)[0]
        draws = random.to_uniform(random.random_bits(keys, 0, self.units), torch.float32)
        return draws[:, None] < (self.dropout if share is None else share)

    def log_rates(self, latent: Tensor) -> Tensor:
        """The log of each unit's expected count, or each feature's expected value."""
        return torch.addcmul(self.loadings(latent), self.loadings.scale, self.correction(latent))

    def rates(self, log_rates: Tensor) -> Tensor:
        if self.continuous:
            return log_rates
        return log_rates.clamp_max(_MOST_LOG_RATE).exp()

    def negative_log_likelihood(self, log_rates: Tensor, y: Tensor) -> Tensor:
        """The negative log-likelihood of each value, up to a constant; 0 where it is missing."""
        known = ~y.isnan()
        y = y.nan_to_num()
        if self.dispersion is not None:
            law = self.dispersion.with_log_mean(log_rates.clamp_max(_MOST_LOG_RATE))
            return -law.log_prob(y) * known
        if self.errors is None:
            return (self.rates(log_rates) - y * log_rates.clamp_max(_MOST_LOG_RATE)) * known
        variance = self.errors()
        return ((y - log_rates).square() / variance + variance.log()) / 2 * known

    drive, surprise = log_rates, negative_log_likelihood  # Their names in the release of format 2.


def _as_signal(dynamics: nn.Module | None, size: int, inputs: int) -> Signal:
    if dynamics is None:
        drift = DrivenDrift(size, inputs) if inputs else Drift(size)
        # With this noise, each entry of the state starts with a variance of 1.
        noise = Covariance(1 - drift.memory_logit.detach().sigmoid().square())
        return NonlinearGaussian(drift, noise)
    if not isinstance(dynamics, nn.Module):
        raise ValueError(f"dynamics is a {type(dynamics).__name__}; expected a module or a Signal")
    if not isinstance(dynamics, Signal):
        return NonlinearGaussian(dynamics, Covariance(torch.full((size,), _OWN_NOISE)))
    if dynamics.continuous:
        raise ValueError("dynamics is in continuous time; expected a signal that steps once a bin")
    return dynamics


def make_filter(choice: FilterChoice, model: StateSpaceModel, num_particles: int) -> Filter:
    if isinstance(choice, str):
        choice = FILTERS[checks.require_choice("filter", choice, tuple(FILTERS))]
    if choice is FeedbackParticleFilter:
        # One bin says little against the prediction, so one Newton step is as good as three.
        return FeedbackParticleFilter(model, num_particles, flow_steps=1)
    if isinstance(choice, type) and "num_particles" in inspect.signature(choice).parameters:
        return choice(model, num_particles)
    if not callable(choice) or not isinstance(made := choice(model), Filter):
        raise ValueError(f"filter is {choice!r}; expected a name, a class of filters, or a maker")
    return made
