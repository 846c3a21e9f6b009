"""A decoder of behaviour from spikes, built around `ParticleFilter`."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchfilter.decoding import atlas, training
from torchfilter.decoding.place_model import build_model
from torchfilter.decoding.training import Monitor, Training, TrainingReport
from torchfilter.filters.beliefs import FilterState
from torchfilter.filters.particle import ParticleFilter
from torchfilter.models.component import Values
from torchfilter.ops import checks, kernels, logspace, moments
from torchfilter.ops.random import Generators
from torchfilter.recordings import Recording

_CHUNK = 256
_PICTURE_BINS = 96


class Decoded(NamedTuple):
    """The posterior of each bin, in the units of the behaviour. All but the last two are `[T, D]`.

    Attributes:
        median: The estimate: it has the least expected absolute error on each axis.
        lower, upper: The 90% interval.
        density: Each axis's marginal probabilities `[T, D, bins]`, between `edges` `[D, bins + 1]`.
    """

    mean: Tensor
    median: Tensor
    lower: Tensor
    upper: Tensor
    density: Tensor
    edges: Tensor

    def numpy(self) -> "Decoded":
        """The same fields as NumPy arrays."""
        return Decoded(*[field.cpu().numpy() for field in self])  # type: ignore[arg-type]


class ParticleDecoder(nn.Module):
    """Filters position and velocity, with rate maps and dynamics taken from a recording.

    Building it makes a closed-form fit; `fit` then trains it through the filter.

    Args:
        recording: The training data.
        num_particles: For decoding.
        training_particles: For each stream in training.
        prototypes: At most this many kernels cover the visited states.
        seed: For the prototypes and for training.
    """

    origin: Tensor
    scale: Tensor
    edges: Tensor

    def __init__(
        self,
        recording: Recording,
        num_particles: int = 2048,
        training_particles: int = 256,
        prototypes: int = 159,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.units, self.seed = recording.counts.shape[1], seed
        self.frame = atlas.make_frame(
            recording, checks.require_count("prototypes", prototypes, 2), seed
        )
        model = build_model(self.frame, atlas.local_averages(recording, self.frame))
        self.filter = ParticleFilter(model, num_particles)
        self.training_filter = ParticleFilter(model, training_particles)
        self.log_kernel_width = nn.Parameter(torch.full(self.frame.origin.shape, math.log(0.05)))
        low, high = np.nanmin(recording.state, axis=0), np.nanmax(recording.state, axis=0)
        margin = 0.05 * np.maximum(high - low, self.frame.scale.numpy())
        edges = np.linspace(low - margin, high + margin, _PICTURE_BINS + 1, axis=1)
        self.register_buffer("origin", self.frame.origin.clone())
        self.register_buffer("scale", self.frame.scale.clone())
        self.register_buffer("edges", torch.from_numpy(edges))

    def compile(self, **options: Any) -> Self:  # type: ignore[override]
        """Fuse the time loops of training and of decoding."""
        self.filter.compile(**options)
        self.training_filter.compile(**options)
        return self

    @property
    def compiled(self) -> bool:
        return self.filter.compiled and self.training_filter.compiled

    def forward(self, counts: Values, **options: Any) -> Tensor:
        """The causal posterior mean `[B, T, D]` for counts `[B, T, units]`, with its gradient."""
        mean = self.filter(counts, **options).mean[..., : len(self.origin)]
        return (mean * self.scale + self.origin).to(mean.dtype)

    def fit(
        self,
        recording: Recording,
        settings: Training | None = None,
        monitor: Monitor | None = None,
        checkpoint: Path | None = None,
    ) -> TrainingReport:
        """Train on the log-density that the posterior gives the true behaviour.

        A fifth of the bins is held out, from the closed-form start too, to choose when to stop.
        What those bins change in the closed-form fit is added to the parameters at the end.
        `checkpoint` is a file to save progress in, and to resume from if it exists.
        """
        self._read_counts(recording.counts)
        settings, model = settings or Training.for_recording(len(recording)), self.filter.model
        held_out = training.validation_bins(
            len(recording), min(settings.streams, len(recording) // 25)
        )
        hidden = recording.state.copy()
        hidden[held_out] = np.nan
        partial, whole = (
            build_model(self.frame, atlas.local_averages(part, self.frame)).to(model.anchor)
            for part in (Recording(recording.counts, hidden, recording.dt), recording)
        )
        with torch.no_grad():
            for mine, start in zip(model.parameters(), partial.parameters(), strict=True):
                mine.copy_(start)
        counts = torch.from_numpy(recording.counts).to(model.anchor)
        truth = (torch.from_numpy(recording.state).to(self.origin) - self.origin) / self.scale
        trainer = training.Trainer(
            self, self._loss, counts, truth.to(counts), held_out, settings, self.seed
        )
        report = trainer.run(monitor, checkpoint)
        with torch.no_grad():
            for mine, start, end in zip(
                *(m.parameters() for m in (model, partial, whole)), strict=True
            ):
                mine += end - start
        return report

    def _loss(
        self, counts: Tensor, truth: Tensor, state: FilterState | None, generator: Generators
    ) -> tuple[Tensor, FilterState, dict[str, float]]:
        out = self.training_filter(
            counts, state=state, generator=generator, keep=("particles", "log_weights")
        )
        log_weights, _ = logspace.normalise(out.log_weights)
        positions, width = out.particles[..., : truth.shape[-1]], self.log_kernel_width.exp()
        log_density = kernels.mixture_log_density(
            truth.nan_to_num(), positions, log_weights, width, None
        )
        ess = logspace.effective_sample_size(log_weights.detach()).mean().item()
        return -(log_density * truth.isfinite().all(-1)).sum(), out.state, {"ess": ess}

    @torch.no_grad()
    def predict(
        self,
        counts: Values,
        generator: torch.Generator | None = None,
        progress: Callable[[int], object] | None = None,
    ) -> Decoded:
        """Decode `counts` `[T, units]` causally. `progress` is told of each batch of bins done."""
        state, parts = None, []
        for chunk in self._read_counts(counts).split(_CHUNK):
            out = self.filter(
                chunk, state=state, generator=generator, keep=("particles", "log_weights")
            )
            state = out.state
            parts.append(self._summarise(out.particles, out.log_weights))
            if progress is not None:
                progress(len(chunk))
        return Decoded(*[torch.cat(column) for column in zip(*parts, strict=True)], self.edges)  # type: ignore[call-arg]

    def _read_counts(self, counts: Values) -> Tensor:
        spikes = torch.as_tensor(counts)
        if spikes.ndim != 2 or spikes.shape[1] != self.units:
            raise checks.shape_error("counts", spikes, f"[T, {self.units}], the decoder's units")
        return spikes

    def _summarise(self, particles: Tensor, log_weights: Tensor) -> tuple[Tensor, ...]:
        weights = log_weights.softmax(-1)
        x = particles[..., : len(self.origin)]
        quantiles = moments.weighted_quantiles(x, weights, x.new_tensor([0.5, 0.05, 0.95]), None)
        mean, median, lower, upper = (
            v * self.scale + self.origin
            for v in (moments.weighted_mean(x, weights, None), *quantiles.unbind(1))
        )
        low, high = (
            ((self.edges[:, i] - self.origin) / self.scale).to(x)[:, None] for i in (0, -1)
        )
        density = moments.histogram(x.mT, weights[:, None], low, high, _PICTURE_BINS)
        return mean, median, lower, upper, density
