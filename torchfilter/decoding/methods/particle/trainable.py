"""The particle decoder's tuning and dynamics, as they are estimated and trained."""

from collections.abc import Iterator
from typing import Any, cast

import torch
from torch import Tensor, nn

from torchfilter.decoding.fitting.folds import Folds
from torchfilter.decoding.fitting.trainable import Trainable
from torchfilter.decoding.methods.particle.model import (
    PathFlow,
    coast,
    flow_model,
)
from torchfilter.decoding.methods.shared import prototypes
from torchfilter.decoding.methods.shared.rate_maps import RateMaps
from torchfilter.decoding.methods.shared.spike_evidence import SpikeEvidence
from torchfilter.decoding.passes import Pass
from torchfilter.decoding.posteriors import OnParticles
from torchfilter.engine.filter import Filter
from torchfilter.engine.state import FilterState
from torchfilter.filters.weighted.particle import ParticleFilter
from torchfilter.ops import logspace

# How much velocity counts against position, and a kernel's width in spacings between prototypes. On
# an inner split of `linear_track`, half the first adds 29% to the closed-form error and twice the
# second 21%; the other two changes add under 2%.
_VELOCITY_WEIGHT, _WIDTH = 0.25, 0.35
# In seconds: the overall motion's weight in each local one, and how far the smoother looks ahead.
# On that split, half or twice the first adds 3% to 6%.
_PRIOR, _LAG = 0.2, 1.5


def infer(
    f: Filter, log_blur: Tensor, dt: float, y: Tensor, state: FilterState | None, how: Pass
) -> tuple[OnParticles, FilterState]:
    """`y` `[B, T, K]` holds a log-likelihood for each prototype."""
    out = how.run(f, y, state, ("particles", "log_weights"), lag=min(max(round(_LAG / dt), 1), 60))
    weights = logspace.exp(logspace.normalise(out.log_weights)[0])
    return OnParticles(out.particles.chunk(2, dim=-1)[0], weights, (2 * log_blur).exp()), out.state


class TrainableFlow(Trainable):
    iterations = 40

    def __init__(self, folds: Folds, seed: int, num_prototypes: int, num_particles: int) -> None:
        super().__init__(folds, seed)
        velocity = prototypes.velocity(folds)
        speed = prototypes.size_of(velocity) / _VELOCITY_WEIGHT
        points = torch.cat([folds.space.embed(folds.truth), folds.tensor(velocity / speed)], dim=1)
        centres = prototypes.k_means(points, num_prototypes, seed)
        self.evidence, self.features = SpikeEvidence.of(folds)
        self.rates = RateMaps(folds, centres)
        self.log_blur = nn.Parameter(torch.full((folds.space.axes,), -3.0))
        self.model = flow_model(len(centres), folds.space.embedded)
        self.to(folds.truth)._follow_paths(points, centres, speed)
        sizes = (min(num_particles, max(num_particles // k, 32)) for k in (8, 4))
        # A list keeps the filters out of the state_dict, which has their model already.
        self.filters = [ParticleFilter(self.model, size) for size in sizes]

    @torch.no_grad()
    def _follow_paths(self, points: Tensor, centres: Tensor, speed: float) -> None:
        """Start the flow at the local mean and spread of what coasting does not explain."""
        flow = cast(PathFlow, self.model.signal)
        innovation = points.roll(-1, 0) - coast(points, flow.speed.fill_(speed))
        innovation[self.folds.starts - 1] = torch.nan
        limit = innovation[:: 1 + len(points) // 10**5].abs().nanquantile(0.995, dim=0)
        innovation = innovation.clamp(-limit, limit)
        values = torch.cat([innovation, innovation.square()], dim=1)
        self.sums = prototypes.local_sums(self.folds, points, centres, values)
        whole = self.sums.without(None)
        prior = _PRIOR / self.folds.dt
        overall = whole.values.sum(0, keepdim=True) / whole.visits.sum()
        local = (whole.values + prior * overall) / (whole.visits[:, None] + prior)
        drift, square = torch.cat([local, overall]).chunk(2, dim=1)
        noise = (square - drift.square()).clamp_min(1e-8).sqrt()
        reach = prototypes.spacing(centres)
        flow.drift.copy_(drift / flow.unit.copy_(noise[-1]))
        flow.log_noise.copy_(noise.log())
        flow.visited.centres.copy_(centres)
        flow.visited.log_widths.copy_((_WIDTH * (reach * reach.median()).sqrt()).log()[:, None])
        flow.visited.weigh((whole.visits + 1).sqrt())

    def groups(self) -> list[dict[str, Any]]:
        """The flow's tables have seen every fold, and their gradients are noisy: they go slowly."""
        flow = [p for p in self.model.parameters() if p.ndim >= 2]
        few, tables = super().groups()
        tables["params"] = [p for p in tables["params"] if not any(p is q for q in flow)]
        groups: list[dict[str, Any]] = [few, tables, {"params": flow, "lr": 0.01}]
        return [{**group, "lr": group["lr"] / 2} for group in groups]

    def posterior(
        self, fold: int, bins: Tensor, state: FilterState | None, how: Pass
    ) -> tuple[OnParticles, FilterState]:
        training, _ = self.filters
        return infer(training, self.log_blur, self.folds.dt, self._evidence(fold, bins), state, how)

    def unseen(self, segments: list[Tensor], smooth: bool) -> Iterator[OnParticles]:
        """The folds differ only in their evidence, so they share one run of the filter."""
        y = torch.cat([self._evidence(fold, bins) for fold, bins in enumerate(segments)])
        how = Pass(torch.Generator().manual_seed(self.seed), smooth)  # The same noise each time.
        _, validation = self.filters
        sizes = [len(bins) for bins in segments]
        whole, _ = infer(validation, self.log_blur, self.folds.dt, y, None, how)
        for parts in zip(whole.points.split(sizes), whole.weights.split(sizes), strict=True):
            yield OnParticles(*parts, whole.spread)

    def log_rates(self, fold: int | None) -> Tensor:
        """The rate maps `[K, U]` that the other folds give."""
        return self.rates(self.sums.without(fold), fold)

    def _evidence(self, fold: int, bins: Tensor) -> Tensor:
        y = self.evidence(self.features[:, bins], self.log_rates(fold))
        return self.folds.blank(y, bins, 0.0)
