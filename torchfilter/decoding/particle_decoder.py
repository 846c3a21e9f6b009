"""A decoder with a continuous state, built around `ParticleFilter`."""

import copy
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchfilter.decoding import atlas
from torchfilter.decoding.evidence import SpikeEvidence
from torchfilter.decoding.filter_decoder import FilterDecoder
from torchfilter.decoding.flow import Interpolated, PathFlow, Visited, coast
from torchfilter.decoding.learners import Learner
from torchfilter.decoding.lessons import Lesson
from torchfilter.decoding.maps import RateMaps
from torchfilter.decoding.posteriors import OnParticles, Posterior
from torchfilter.decoding.space import Period
from torchfilter.engine.state import FilterState
from torchfilter.filters.weighted.particle import ParticleFilter
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.ops import checks, logspace
from torchfilter.ops.random import Generators

# How much velocity counts against position, and a kernel's width in spacings between prototypes.
_VELOCITY_WEIGHT, _WIDTH = 0.25, 0.35
# In seconds: the overall motion's weight in each local one, and how far the smoother looks ahead.
_PRIOR, _LAG = 0.2, 1.5


def _model(prototypes: int, size: int) -> StateSpaceModel:
    visited = Visited(prototypes, 2 * size)
    return StateSpaceModel(visited, PathFlow(visited), Interpolated(visited))


def _posterior(
    f: ParticleFilter, log_blur: Tensor, y: Tensor, lag: int | None, **call: Any
) -> tuple[OnParticles, FilterState]:
    call["keep"] = ("particles", "log_weights")
    out = f(y, **call) if lag is None else f.smooth(y, lag=lag, **call)
    weights = logspace.exp(logspace.normalise(out.log_weights)[0])
    return OnParticles(out.particles.chunk(2, dim=-1)[0], weights, (2 * log_blur).exp()), out.state


class ParticleDecoder(FilterDecoder):
    """Particles over position and velocity, with learned tuning and dynamics.

    Args:
        period: The period of the behaviour if it is an angle, or one for each axis, 0 for none.
        seed: For the prototypes, for training and for the particles.
        num_particles: For decoding. Training uses an eighth as many in each stream.
        num_prototypes: At most this many kernels cover the visited states.
    """

    method = "particle"
    _BLOCK = 1024

    def __init__(
        self,
        *,
        period: Period = None,
        seed: int = 0,
        num_particles: int = 1024,
        num_prototypes: int = 159,
    ) -> None:
        super().__init__(period=period, seed=seed)
        self.options["num_particles"] = checks.require_count("num_particles", num_particles)
        self.options["num_prototypes"] = checks.require_count(
            "num_prototypes", num_prototypes, minimum=2
        )

    def _build(self, prototypes: int) -> None:  # type: ignore[override]
        self.evidence = SpikeEvidence(len(self.active), self.dt)
        self.log_rates = nn.Parameter(torch.zeros(prototypes, len(self.active)))
        self.log_blur = nn.Parameter(torch.zeros(self.space.axes))
        model = _model(prototypes, self.space.embedded)
        self.filter = ParticleFilter(model, self.options["num_particles"])

    def _start(self, lesson: Lesson) -> Learner:
        return _ParticleLearner(self, lesson)

    def _observe(self, counts: Tensor, memory: Any) -> tuple[Tensor, Any]:
        features, memory = self.evidence.features(counts, memory)
        return self.evidence(features, self.log_rates), memory

    def _infer(
        self, y: Tensor, state: FilterState | None, generator: Generators, smooth: bool
    ) -> tuple[Posterior, FilterState]:
        lag = _lag(self.dt) if smooth else None
        return _posterior(self.filter, self.log_blur, y, lag, state=state, generator=generator)  # type: ignore[arg-type]


def _lag(dt: float) -> int:
    return min(max(round(_LAG / dt), 1), 60)


class _ParticleLearner(Learner):
    iterations = 40

    def __init__(self, decoder: ParticleDecoder, lesson: Lesson) -> None:
        super().__init__(lesson, decoder.seed)
        self.decoder = [decoder]  # In a list, it is not a part of this module.
        velocity = atlas.velocity(lesson)
        speed = atlas.size_of(velocity) / _VELOCITY_WEIGHT
        motion = torch.from_numpy(velocity / speed).to(lesson.truth)
        points = torch.cat([lesson.space.embed(lesson.truth), motion], dim=1)
        centres = atlas.prototypes(points, decoder.options["num_prototypes"], decoder.seed)
        self.evidence = SpikeEvidence(len(lesson.rates), lesson.dt)
        self.rates = RateMaps(lesson, centres)
        self.log_blur = nn.Parameter(torch.full((lesson.space.axes,), -3.0))
        self.model = _model(len(centres), lesson.space.embedded)
        self.to(lesson.truth).evidence.rates.copy_(lesson.rates)
        self.features = lesson.shared("spikes", self.evidence.features)
        with torch.no_grad():
            self._follow_paths(points, centres, speed)
        most = decoder.options["num_particles"]
        self.filters = [ParticleFilter(self.model, min(most, max(most // k, 32))) for k in (8, 4)]

    def _follow_paths(self, points: Tensor, centres: Tensor, speed: float) -> None:
        """Start the flow at the local mean and spread of what coasting does not explain."""
        flow: Any = self.model.signal
        surprise = points.roll(-1, 0) - coast(points, flow.speed.fill_(speed))
        surprise[self.lesson.starts - 1] = torch.nan
        limit = surprise[:: 1 + len(points) // 10**5].abs().nanquantile(0.995, dim=0)
        surprise = surprise.clamp(-limit, limit)
        values = torch.cat([surprise, surprise.square()], dim=1)
        self.sums = atlas.local_sums(self.lesson, points, centres, values)
        whole, prior = self.sums.without(None), _PRIOR / self.lesson.dt
        overall = whole.values.sum(0, keepdim=True) / whole.visits.sum()
        local = (whole.values + prior * overall) / (whole.visits[:, None] + prior)
        drift, square = torch.cat([local, overall]).chunk(2, dim=1)
        noise, reach = (square - drift.square()).clamp_min(1e-8).sqrt(), atlas.spacing(centres)
        flow.drift.copy_(drift / flow.unit.copy_(noise[-1]))
        flow.log_noise.copy_(noise.log())
        flow.visited.centres.copy_(centres)
        flow.visited.log_widths.copy_((_WIDTH * (reach * reach.median()).sqrt()).log()[:, None])
        flow.visited.weigh((whole.visits + 1).sqrt())

    def groups(self) -> list[dict[str, Any]]:
        """The flow's tables have seen every fold, and their gradients are noisy: they go slowly."""
        flow = [p for p in self.model.parameters() if p.ndim >= 2]
        groups = super().groups()
        groups[1]["params"] = [p for p in groups[1]["params"] if not any(p is q for q in flow)]
        return [
            {**group, "lr": group["lr"] / 2} for group in [*groups, {"params": flow, "lr": 0.01}]
        ]

    def posterior(
        self,
        fold: int,
        bins: Tensor,
        state: FilterState | None,
        generator: Generators,
        smooth: bool = False,
    ) -> tuple[Posterior, FilterState]:
        y = self._evidence(fold, bins)
        lag = _lag(self.lesson.dt) if smooth else None
        return _posterior(self.filters[0], self.log_blur, y, lag, state=state, generator=generator)

    def unseen(self, segments: list[Tensor], smooth: bool) -> Iterator[Posterior]:
        """The folds differ only in their evidence, so they share one run of the filter."""
        y = torch.cat([self._evidence(fold, bins) for fold, bins in enumerate(segments)])
        lag = _lag(self.lesson.dt) if smooth else None
        generator = torch.Generator().manual_seed(self.seed)  # Every call has the same noise.
        whole, _ = _posterior(self.filters[1], self.log_blur, y, lag, generator=generator)
        sizes = [len(bins) for bins in segments]
        for points, weights in zip(*[x.split(sizes) for x in whole[:2]], strict=True):
            yield OnParticles(points, weights, whole.spread)

    def _evidence(self, fold: int, bins: Tensor) -> Tensor:
        return self.evidence(self.features[:, bins], self.rates(self.sums.without(fold), fold))

    def finish(self) -> None:
        (decoder,), log_rates = self.decoder, self.rates(self.sums.without(None), None)
        decoder._make(prototypes=len(log_rates))
        decoder.evidence, decoder.log_blur = self.evidence, self.log_blur
        decoder.log_rates.copy_(log_rates)
        decoder.filter = ParticleFilter(copy.deepcopy(self.model), decoder.options["num_particles"])
