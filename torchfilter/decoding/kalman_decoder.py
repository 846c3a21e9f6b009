"""A decoder for large populations: a causal neural encoder that feeds a Kalman filter."""

from typing import Any

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor, nn

from torchfilter.decoding import regression
from torchfilter.decoding.encoder import Activity, Encoder
from torchfilter.decoding.filter_decoder import FilterDecoder
from torchfilter.decoding.learners import Learner
from torchfilter.decoding.lessons import FOLDS, Lesson
from torchfilter.decoding.posteriors import Normal, Posterior
from torchfilter.engine.state import FilterState
from torchfilter.filters.gaussian.kalman import KalmanFilter
from torchfilter.models.initial import Gaussian
from torchfilter.models.learnable import Covariance
from torchfilter.models.observations import GaussianObservation
from torchfilter.models.signals import LinearGaussian
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.ops.random import Generators, draw_keys

# The state holds the behaviour now and at delays of so many seconds, and the encoder estimates
# all of them. Later spikes tell of the earlier ones, so the smoother gains by them.
_STAGES, _DELAY = 4, 0.05


def _filter(matrix: Tensor, noise: Tensor, error: Tensor, spread: Tensor) -> KalmanFilter:
    size = len(matrix)
    initial = Gaussian(matrix.new_zeros(size), spread)
    signal = LinearGaussian(nn.Parameter(matrix.contiguous()), Covariance(noise))
    observation = GaussianObservation(torch.eye(size).to(matrix), Covariance(error))
    return KalmanFilter(StateSpaceModel(initial, signal, observation))


def _posterior(
    f: KalmanFilter, y: Tensor, state: FilterState | None, smooth: bool
) -> tuple[Normal, FilterState]:
    whole = f.model.state_size
    out = (f.smooth if smooth else f)(y[..., :whole], state=state)
    size, stretch = whole // _STAGES, y[..., whole:].clamp(-4, 4)
    return Normal(out.mean[..., :size], out.variance[..., :size], stretch), out.state


class KalmanDecoder(FilterDecoder):
    """The encoder estimates the behaviour and how sure it is; a `KalmanFilter` joins the estimates.

    It suits motor populations and other smooth, distributed codes.

    Args:
        period: The period of the behaviour if it is an angle, or one for each axis, 0 for none.
        seed: For the encoder's starting weights and for training.
    """

    method = "kalman"

    def _build(self) -> None:  # type: ignore[override]
        size, units = _STAGES * self.space.embedded, len(self.active)
        self.activity = Activity(units, self.dt)
        self.encoder = Encoder(units, size + self.space.axes, self.dt)
        eye = torch.eye(size)
        self.filter = _filter(eye, eye.diagonal(), eye.diagonal(), eye.clone())

    def _start(self, lesson: Lesson) -> Learner:
        return _KalmanLearner(self, lesson)

    def _observe(self, counts: Tensor, memory: Any) -> tuple[Tensor, Any]:
        past = self.encoder.past
        slow, recent = memory or (
            None,
            self.space.low.new_zeros(len(counts), past, counts.shape[2]),
        )
        x, slow = self.activity(counts, slow)
        x = torch.cat([recent, x], dim=1).to(self.anchor.dtype)
        return self.encoder(x.expand(FOLDS, -1, -1, -1)).mean(0), (slow, x[:, -past:])

    def _infer(
        self, y: Tensor, state: FilterState | None, generator: Generators, smooth: bool
    ) -> tuple[Posterior, FilterState]:
        return _posterior(self.filter, y, state, smooth)  # type: ignore[arg-type]


class _KalmanLearner(Learner):
    iterations = 240

    def __init__(self, decoder: KalmanDecoder, lesson: Lesson) -> None:
        super().__init__(lesson, decoder.seed)
        self.decoder = [decoder]  # In a list, it is not a part of this module.
        self.states = states = _delay_line(lesson.space.embed(lesson.truth), lesson.dt)
        units = len(lesson.rates)
        self.activity = Activity(units, lesson.dt)
        self.encoder = Encoder(units, states.shape[1] + lesson.space.axes, lesson.dt)
        self.to(lesson.truth).activity.adapt(lesson.counts)
        # Taking out slow changes helps where rates drift, and harms where the behaviour is slow.
        fits = []
        for drift in (0.0, 1.0):
            self.activity.drift.fill_(drift)
            x = lesson.through(self.activity)
            fits.append((*regression.fit(lesson, x, states, self.encoder.basis), x, drift))
        weights, error, self.x, drift = min(fits, key=lambda fit: fit[1].trace().item())
        self.activity.drift.fill_(drift)
        self.encoder.start(weights, torch.Generator().manual_seed(decoder.seed))
        self.filter = _filter(*_dynamics(states, error))

    def groups(self) -> list[dict[str, Any]]:
        linear, matrix = [*self.encoder.linear.parameters()], self.filter.model.signal.matrix
        network = [p for p in self.encoder.parameters() if not any(p is q for q in linear)]
        noises = [p for p in self.filter.parameters() if p is not matrix]
        return [
            {"params": network, "lr": 5e-3, "weight_decay": 0.5},
            {"params": linear, "lr": 2e-4, "weight_decay": 100.0},
            {"params": noises, "lr": 0.02},
            {"params": [matrix], "lr": 3e-4},
        ]

    def windows(self, iteration: int, streams: int, window: int) -> Tensor:
        """`[streams, members, window]`, at random from the folds that each member may see."""
        generator = torch.Generator().manual_seed((self.seed + 7919 * iteration) % 2**63)
        first, last = torch.tensor(self.lesson.bounds).unfold(0, 2, 1).T[..., None]
        count = len(self.lesson) - (last - first)
        starts = (torch.rand(streams, FOLDS, 1, generator=generator) * count).long()
        bins = (starts + torch.arange(window)) % count
        return torch.where(bins < first, bins, bins + last - first).to(self.x.device)

    def _encode(self, bins: Tensor, members: slice, keys: Tensor | None = None) -> Tensor:
        before = bins[..., :1] + torch.arange(-self.encoder.past, 0, device=bins.device)
        x = self.x[torch.cat([before.clamp_min(0), bins], dim=-1)]
        return self.encoder(x, members, keys).flatten(0, 1)

    def loss(
        self, fold: int, bins: Tensor, state: FilterState | None, generator: Generators
    ) -> tuple[Tensor, None]:
        """The losses of the filter, of the smoother, and of the encoder's own estimates."""
        keys, bins = draw_keys(1, len(bins), generator, bins.device)[0], bins.transpose(0, 1)
        y, truth = self._encode(bins, slice(None), keys), self.targets(bins).flatten(0, 1)
        causal, smoothed = (_posterior(self.filter, y, None, smooth)[0] for smooth in (False, True))
        states = self.states[bins].flatten(0, 1)
        gaps = (y[..., : states.shape[-1]] - states).nan_to_num().unflatten(-1, (_STAGES, -1))
        direct = (gaps.square().sum(-1) + 1e-6).sqrt().sum() / 2
        return self.losses(causal, truth)[0] + self.losses(smoothed, truth)[0] + direct, None

    def targets(self, bins: Tensor) -> Tensor:
        """A member is validated on the fold that it never sees, so it may learn from all others."""
        return self.lesson.truth[bins]

    def posterior(
        self,
        fold: int,
        bins: Tensor,
        state: FilterState | None,
        generator: Generators,
        smooth: bool = False,
    ) -> tuple[Posterior, FilterState]:
        return _posterior(
            self.filter, self._encode(bins[None], slice(fold, fold + 1)), state, smooth
        )

    def finish(self) -> None:
        (decoder,) = self.decoder
        decoder._make()
        decoder.activity, decoder.encoder, decoder.filter = self.activity, self.encoder, self.filter


def _delay_line(now: Tensor, dt: float) -> Tensor:
    """`[T, _STAGES × E]`: each stage follows the one before it, about `_DELAY` behind."""
    kept = max(0.0, 1 - dt / _DELAY)
    known = torch.where(now[:, 0].isfinite(), torch.arange(len(now), device=now.device), 0)
    stages = [now[known.cummax(0).values].nan_to_num().cpu().numpy()]
    for _ in range(_STAGES - 1):
        stages.append(lfilter([0, 1 - kept], [1, -kept], stages[-1], axis=0))
    return torch.from_numpy(np.hstack(stages)).to(now) + 0 * now[:, :1]


def _dynamics(states: Tensor, error: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The least-squares step of the state with its noise, the encoder's error, and the prior."""
    pairs = torch.cat([states[:-1], states[1:]], dim=1).double()
    before, after = pairs[pairs.isfinite().all(1)].chunk(2, dim=1)
    if not len(before):
        raise ValueError("state has no two tracked bins in a row; expected a tracked path")
    gram, eye = before.T @ before / len(before), torch.eye(states.shape[1]).to(before)
    change = before.T @ (after - before) / len(before)
    matrix = torch.linalg.solve(gram + 1e-4 * eye, change).T + eye
    noise = (after - before @ matrix.T).square().mean(0) + 1e-5
    # The encoder's errors last for several bins, so a filter that trusted this noise would lag.
    size = len(noise) // _STAGES
    noise[:size] += error.diagonal()[:size] / 2
    parts = matrix, noise, error.diagonal() + 1e-4, gram + 1e-3 * eye
    return tuple(part.to(states) for part in parts)  # type: ignore[return-value]
