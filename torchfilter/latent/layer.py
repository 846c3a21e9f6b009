"""The latent model as a layer: a filter from activity to latent paths and rates."""

import inspect
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import unpad_sequence

from torchfilter.engine.arguments import read_lengths
from torchfilter.engine.filter import Filter
from torchfilter.engine.state import FilterState
from torchfilter.filters.feedback.filter import FeedbackParticleFilter
from torchfilter.filters.kalman.extended import ExtendedKalmanFilter
from torchfilter.filters.weighted.particle import ParticleFilter
from torchfilter.latent.model import Drift, Loadings, network
from torchfilter.models.initial import Gaussian
from torchfilter.models.observations.gaussian import GaussianObservation
from torchfilter.models.observations.point_process import PoissonObservation
from torchfilter.models.signals.gaussian import NonlinearGaussian
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.terms.component import Values
from torchfilter.models.terms.learnable import Covariance
from torchfilter.ops import checks, display, poisson, random, trials
from torchfilter.ops.random import Generators

FILTERS: dict[str, type[Filter]] = {
    "feedback": FeedbackParticleFilter,
    "bootstrap": ParticleFilter,
    "extended": ExtendedKalmanFilter,
}
FilterChoice = str | type[Filter] | Callable[[StateSpaceModel], Filter]
_MOST_LOG_RATE = 10.0
_SMOOTHING, _MOST_BINS = 3, 30_000  # For the principal components, in bins.


class Latents(NamedTuple):
    """What `LatentDynamics` returns.

    Attributes:
        latent, variance: The posterior moments of the state, `[B, T, size]`.
        rates: Each unit's expected count in a bin, or each feature's value, `[B, T, units]`.
        loss: In training, the mean negative log-likelihood of the hidden units' values under
            those rates, up to a constant. It is None in evaluation, where no unit is hidden. It
            is also None if the input comes from an encoder that is being trained, which would
            lower it by learning to say nothing.
        state: Pass it as `state=` to go on.
    """

    latent: Tensor
    variance: Tensor
    rates: Tensor
    loss: Tensor | None
    state: FilterState

    def __repr__(self) -> str:
        return display.describe("Latents", self._asdict())


class LatentDynamics(nn.Module):
    """x' = A x + g(x) + noise, observed by counts with the rates exp(C x + b), and its filter.

    The rates that it returns add a network's correction to C x + b. In training it hides some
    units of each trial from the filter and scores their rates, so no unit can predict itself.

    Args:
        units: The number of units, or of features.
        size: The dimension of the latent state.
        filter: "feedback", "bootstrap" or "extended"; a class of filters; or a function that
            makes a filter from the model.
        num_particles: By default, a little over three for each dimension.
        continuous: The input is C x + b with Gaussian noise, such as an encoder's output.
        dropout: The share of the units that training hides.
    """

    def __init__(
        self,
        units: int,
        size: int = 40,
        *,
        filter: FilterChoice = "feedback",
        num_particles: int | None = None,
        continuous: bool = False,
        dropout: float = 0.25,
    ) -> None:
        super().__init__()
        self.units = checks.require_count("units", units)
        self.size = checks.require_count("size", size)
        if not 0 <= dropout < 1:
            raise ValueError(f"dropout is {dropout}; expected a share from 0 to below 1")
        self.continuous = bool(continuous)
        self.dropout = float(dropout)
        drift = Drift(size)
        loadings = Loadings(size, units)
        noise = Covariance(1 - drift.memory_logit.detach().sigmoid().square())
        observation: GaussianObservation | PoissonObservation
        if continuous:
            errors = Covariance(torch.ones(units))
            observation = GaussianObservation(loadings, errors)
        else:
            errors = None
            observation = PoissonObservation(log_rate=loadings)
        initial = Gaussian(torch.zeros(size), torch.ones(size))
        model = StateSpaceModel(initial, NonlinearGaussian(drift, noise), observation)
        # The model registers these. A dict keeps them from being listed twice in a state_dict.
        vars(self).update(drift=drift, noise=noise, loadings=loadings, errors=errors)
        self.correction = network(size, units, 2 * size + 48, nn.GELU())
        particles = 3 * size + 8 if num_particles is None else num_particles
        self.filter = make_filter(filter, model, particles)

    drift: Drift
    noise: Covariance
    loadings: Loadings
    errors: Covariance | None

    @torch.no_grad()
    def start(self, counts: Values, *, lengths: Values | None = None) -> "LatentDynamics":
        """Start the rates from the means and principal components of `counts`, to train sooner."""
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
        lengths: Values | None = None,
        state: FilterState | None = None,
        generator: Generators = None,
        smooth: bool = False,
    ) -> Latents:
        """Filter or `smooth` `counts` `[B, T, units]`, or a list of trials. NaN is missing."""
        y, lengths, single = self._read(counts, lengths)
        if self.training and self.dropout:
            hidden = self.hide(len(y), generator)
        else:
            hidden = None
        seen = y if hidden is None else y.masked_fill(hidden, math.nan)
        run = self.filter.smooth if smooth else self.filter
        out = run(seen, lengths=lengths, state=state, generator=generator)
        log_rates = self.log_rates(out.mean)
        loss = None
        if hidden is not None and not (self.continuous and y.requires_grad):
            targets = y.masked_fill(~hidden, math.nan)
            loss = self.negative_log_likelihood(log_rates, targets).sum() / (
                ~targets.isnan()
            ).sum().clamp_min(1)
        fields = out.mean, out.variance, self.rates(log_rates)
        latent, variance, rates = (x[0] if single else x for x in fields)
        return Latents(latent, variance, rates, loss, out.state)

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

    def hide(self, batch: int, generator: Generators) -> Tensor:
        """Which units to hide in each trial, `[B, 1, units]`."""
        keys = random.draw_keys(1, batch, generator, self.loadings.bias.device)[0]
        draws = random.to_uniform(random.random_bits(keys, 0, self.units), torch.float32)
        return draws[:, None] < self.dropout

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
        if self.errors is None:
            return (self.rates(log_rates) - y * log_rates.clamp_max(_MOST_LOG_RATE)) * known
        variance = self.errors()
        return ((y - log_rates).square() / variance + variance.log()) / 2 * known

    drive, surprise = log_rates, negative_log_likelihood  # Their names in the release of format 2.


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
