"""The two decoders that labs use most, to compare with. Each is causal and cross-validated."""

import itertools

import torch
from torch import Tensor

from torchfilter.decoding import atlas, lessons, matching, regression
from torchfilter.decoding.decoded import Decoded, summarise
from torchfilter.decoding.lessons import FOLDS, Lesson
from torchfilter.decoding.posteriors import Normal, OnStates
from torchfilter.decoding.space import Period, Space
from torchfilter.recordings import Recording, binning

_PLACES, _BLOCK = 256, 1024
_WINDOWS = (0.1, 0.25, 0.5, 1.0)


def _prepare(train: Recording, test: Recording, period: Period) -> tuple[Lesson, Tensor]:
    train = lessons.trim(train)
    if not binning.same_width(test.dt, train.dt):
        raise ValueError(f"test has bins of {test.dt:g} s; expected {train.dt:g} s, as train has")
    active = lessons.active_units(train)
    lesson = Lesson(train, Space.of(train.state[train.tracked], period), torch.tensor(active))
    index = matching.columns(test, train.units, train.counts.shape[1], active)
    return lesson, torch.from_numpy(matching.take(test.counts, index))


def _decoded(test: Recording, blocks: list[list[Tensor]]) -> Decoded:
    return Decoded(torch.tensor(test.times), *map(torch.cat, zip(*blocks, strict=True)))


def ridge_baseline(train: Recording, test: Recording, period: Period = None) -> Decoded:
    """Ridge regression on the last second of counts, with intervals of one width throughout."""
    lesson, counts = _prepare(train, test, period)
    space, basis = lesson.space, regression.lag_basis(lesson.dt)
    scale = (lesson.counts - lesson.rates).square().nanmean(0).sqrt() + 0.1
    x, later = (((c - lesson.rates) / scale).nan_to_num() for c in (lesson.counts, counts))
    weights, error = regression.fit(lesson, x, space.embed(lesson.truth), basis)
    blocks = []
    for bins in torch.arange(len(test)).split(_BLOCK):
        mean = regression.design(later, bins, basis) @ weights.mean(0)
        posterior = Normal(mean, error.diagonal().expand_as(mean), torch.zeros(space.axes))
        blocks.append(summarise(space, posterior))
    return _decoded(test, blocks)


def memoryless_bayes(train: Recording, test: Recording, period: Period = None) -> Decoded:
    """Poisson rate maps and the occupancy as a prior, on the spikes of a short past window."""
    lesson, counts = _prepare(train, test, period)
    space, points = lesson.space, lesson.space.embed(lesson.truth)
    places = atlas.prototypes(points, _PLACES, seed=0)
    sums, reach = atlas.local_sums(lesson, points, places, points), atlas.spacing(places)
    spread = (reach[:, None] / 2).square().expand(-1, space.axes)

    def decode(
        spikes: Tensor, bins: Tensor, window: int, width: float, fold: int | None
    ) -> OnStates:
        part = sums.without(fold)
        blur = (
            (torch.cdist(places, places) / (width * reach.median()))
            .square()
            .clamp_max(60)
            .div(-2)
            .exp()
        )
        rates = (blur @ part.spikes + lesson.rates) / (blur @ part.exposure + 1)
        past = bins[:, None] - torch.arange(window)
        recent = spikes[past.clamp_min(0)].masked_fill((past < 0)[..., None], torch.nan)
        logits = recent.nansum(1) @ rates.log().T - (~recent.isnan()).sum(1).to(rates) @ rates.T
        logits = logits + (part.visits + 0.1).log()
        return OnStates(
            (logits - logits.amax(1, keepdim=True)).clamp_min(-40).softmax(1), places, spread
        )

    def error(choice: tuple[int, float]) -> float:
        total = 0.0
        for fold in range(FOLDS):
            bins = torch.arange(len(lesson))[lesson.span(fold)]
            bins = bins[:: 1 + len(bins) // 400]
            total += (
                (decode(lesson.counts, bins, *choice, fold).mean - points[bins])
                .norm(dim=1)
                .nansum()
                .item()
            )
        return total

    best = min(
        itertools.product({min(lesson.steps(s), 64) for s in _WINDOWS}, (0.7, 2.0)), key=error
    )
    blocks = torch.arange(len(test)).split(_BLOCK)
    return _decoded(test, [summarise(space, decode(counts, b, *best, None)) for b in blocks])
