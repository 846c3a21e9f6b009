"""Several weighted clouds: a Gaussian sum (Alspach and Sorenson, 1972) whose terms are clouds.

Each cloud takes its own affine move, and its weight is multiplied by its marginal likelihood. To
keep the clouds where they are needed, the pair that is most alike is merged before each update, and
the widest cloud is split in two. Both keep the mixture's mean and covariance, and its shapes.
Width counts most in the directions where the likelihood is rough, since one cloud serves the rest.

A term is known by its moments alone, so its particles are then laid out afresh, on even points.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.filters.feedback.cloud import (
    Cloud,
    by_cloud,
    by_row,
    for_each_cloud,
    log_det,
    trace,
)
from torchfilter.filters.feedback.general import Rough
from torchfilter.filters.particles import ParticleBelief
from torchfilter.ops import gaussian, logspace, moments, random
from torchfilter.ops.gaussian import Ridge

# The merges and splits in a step. With mirrored place fields, a third gains little.
_ROUNDS = 2
_OFFSET = 0.7  # Each half of a split moves by so many standard deviations.
_POWER_ITERATIONS = 4
# The most that roughness counts for in a cloud's width. The rest is for bends in the signal.
_ROUGH_SHARE = 0.8
# The range of the blur between the first clouds, in their standard deviations. An even slice is
# √12 of them wide. The multiples of the golden ratio scatter evenly over that range.
_BLUR, _GOLDEN_RATIO = 5.0, (1 + math.sqrt(5)) / 2
# A cloud that the data rule out keeps this log-weight, so that it can be merged and used again.
_LEAST_LOG_WEIGHT = -60.0


class _Terms(NamedTuple):
    """Weighted Gaussians, along any leading axes that start with the batch."""

    log_weight: Tensor  # [B, K, 1, 1]
    mean: Tensor  # [B, K, 1, D]
    cov: Tensor  # [B, K, D, D]


def cloud_log_weights(log_weights: Tensor, clouds: int) -> Tensor:
    """Those of the clouds `[B, K]`, from those of their particles `[B, N]`."""
    return logspace.logsumexp(by_cloud(log_weights, clouds)).reshape(-1, clouds)


def particle_log_weights(log_weights: Tensor, members: int) -> Tensor:
    """Those of the particles `[B, N]`, from those of their clouds `[B, K]`."""
    each = logspace.at_least(log_weights, _LEAST_LOG_WEIGHT) - math.log(members)
    return each[..., None].expand(-1, -1, members).flatten(1)


def arranged(belief: ParticleBelief, clouds: int) -> ParticleBelief:
    """The particles in about their order along the widest axis, so that neighbours share a cloud.

    The Gaussians of slices with sharp edges would sum to a density with ripples. So the order is
    blurred by about a slice's own width, which does not reach across a gap between two modes.
    """
    deviation = moments.centre(belief.particles.detach(), None)[1]
    places, order = (deviation * _longest_axis(deviation.mT @ deviation)).sum(-1).sort(1)
    slices = by_cloud(places, clouds)
    index = torch.arange(slices.shape[1], dtype=places.dtype, device=places.device)
    scatter = (_GOLDEN_RATIO * index) % 1 - 0.5
    blurred = slices + _BLUR * slices.std(1, keepdim=True) * scatter
    order = order.gather(1, by_row(blurred, len(order)).argsort(1))
    particles = belief.particles.take_along_dim(order[..., None], 1)
    return ParticleBelief(particles, belief.log_weights.gather(1, order))


def divided(particles: Tensor, clouds: int, white: Tensor, period: Tensor | None) -> ParticleBelief:
    """One Gaussian cloud `[B, M, D]` as so many that overlap, by regrouping copies of it."""
    batch, members = particles.shape[:2]
    cloud = Cloud.of(for_each_cloud(particles, clouds))
    log_weights = particles.new_full((batch, clouds), -math.log(clouds))
    for _ in range(clouds):
        cloud, log_weights = regroup(cloud, log_weights, white, period)
    each = particle_log_weights(log_weights, members)
    return ParticleBelief(by_row(cloud.particles, batch), each)


def regroup(
    cloud: Cloud,
    log_weights: Tensor,
    white: Tensor,
    period: Tensor | None,
    rough: Rough | None = None,
) -> tuple[Cloud, Tensor]:
    """The clouds, on the `white` points, and their `log_weights` `[B, K]` once merged and split."""
    shape = log_weights.shape
    terms = _Terms(
        log_weights[..., None, None], cloud.mean.unflatten(0, shape), cloud.cov.unflatten(0, shape)
    )
    metric = _metric(terms, rough)
    for _ in range(_ROUNDS):
        kept, freed = _most_alike(terms, period)
        terms = _put(terms, kept, _merged(_take(terms, kept), _take(terms, freed), period))
        widest = _widest(terms, freed, metric)
        first, second = _halves(_take(terms, widest), metric)
        terms = _put(_put(terms, widest, first), freed, second)
    mean = terms.mean.flatten(0, 1)
    cov = terms.cov.flatten(0, 1)
    white = white.to(mean.dtype).expand(len(mean), -1, -1)
    return Cloud.with_moments(white, mean, cov), terms.log_weight[..., 0, 0]


def _merged(a: _Terms, b: _Terms, period: Tensor | None) -> _Terms:
    share = torch.sigmoid(a.log_weight - b.log_weight)
    gap = moments.wrap(a.mean - b.mean, period)
    cov = share * a.cov + (1 - share) * b.cov + share * (1 - share) * gap.mT * gap
    return _Terms(logspace.add(a.log_weight, b.log_weight), b.mean + share * gap, cov)


@torch.no_grad()
def _metric(terms: _Terms, rough: Rough | None) -> Tensor | None:
    """W `[B, 1, D, D]`, by which an axis a has the squared length a'W a. None stands for I."""
    if rough is None:
        return None
    usual_cov = (terms.log_weight.softmax(1) * terms.cov).sum(1)
    eye = gaussian.identity(usual_cov.shape[-1], usual_cov)
    plain = eye / trace(usual_cov).clamp_min(1e-30)
    by_roughness = rough.slope_errors / trace(rough.slope_errors @ usual_cov).clamp_min(1e-6)
    return torch.lerp(plain, by_roughness, _ROUGH_SHARE * rough.roughness)[:, None]


def _halves(term: _Terms, metric: Tensor | None) -> tuple[_Terms, _Terms]:
    offset = _OFFSET * _longest_axis(term.cov, metric)
    log_weight = term.log_weight - math.log(2)
    cov = term.cov - offset.mT * offset
    return _Terms(log_weight, term.mean + offset, cov), _Terms(log_weight, term.mean - offset, cov)


@torch.no_grad()
def _most_alike(terms: _Terms, period: Tensor | None) -> tuple[Tensor, Tensor]:
    """Masks `[B, K, 1, 1]` for the heavier and the lighter cloud of the pair that loses least.

    The loss is Runnalls' (2007) bound on the divergence. It has the square root of the pair's
    weight here, so that a light mode, which later data may favour, is not the first to go.
    """
    clouds = terms.mean.shape[1]
    offsets = range(1, clouds // 2 + 1)

    def paired(x: Tensor) -> tuple[Tensor, Tensor]:
        partners = [torch.cat([x[:, k:], x[:, :k]], dim=1) for k in offsets]
        return torch.cat([x] * len(offsets), dim=1), torch.cat(partners, dim=1)

    firsts, seconds = zip(*[paired(x) for x in terms], strict=True)
    a = _Terms(*firsts)
    b = _Terms(*seconds)
    both = _merged(a, b, period)
    share = torch.sigmoid(a.log_weight - b.log_weight)[..., 0, 0]
    volume_a, volume_b = paired(_log_volume(terms.cov))
    divergence = _log_volume(both.cov) - share * volume_a - (1 - share) * volume_b
    pair = _first_largest(-(both.log_weight[..., 0, 0] / 2).exp() * divergence)[:, None]

    first = pair % clouds
    second = (first + pair // clouds + 1) % clouds
    first_is_heavier = share.gather(1, pair) >= 0.5
    index = torch.arange(clouds, device=pair.device)
    kept = index == torch.where(first_is_heavier, first, second)
    freed = index == torch.where(first_is_heavier, second, first)
    return kept[..., None, None], freed[..., None, None]


@torch.no_grad()
def _widest(terms: _Terms, freed: Tensor, metric: Tensor | None) -> Tensor:
    """A mask for the cloud with the largest √weight × variance², but for the `freed` one."""
    axis = _longest_axis(terms.cov, metric)
    variance = (axis * _times(axis, metric)).sum(-1, keepdim=True)
    need = terms.log_weight / 2 + 2 * variance.clamp_min(1e-30).log()
    widest = _first_largest(need.masked_fill(freed, -math.inf)[..., 0, 0])
    return (torch.arange(freed.shape[1], device=freed.device) == widest[:, None])[..., None, None]


def _first_largest(values: Tensor) -> Tensor:
    """`argmax` along the last axis, where values that differ only by rounding count as equal.

    The halves of a split are alike, and the choice between them must not depend on the device.
    """
    largest = values.amax(-1, keepdim=True)
    slack = torch.finfo(values.dtype).eps ** 0.5 * (1 + largest.abs())
    return (values >= largest - slack).to(values.dtype).argmax(-1)


def _longest_axis(cov: Tensor, metric: Tensor | None = None) -> Tensor:
    """One standard deviation along about the longest axis, `[..., 1, D]`, by power iteration.

    It is P a / √(a'P a) for a unit vector a, so P less its square is never indefinite.
    """
    variances = cov.diagonal(dim1=-2, dim2=-1)[..., None, :]
    scale = variances.detach().amax(-1, keepdim=True).clamp_min(1e-30)
    cov = cov / scale
    if metric is not None:
        metric = metric / metric.amax((-2, -1), keepdim=True)
    widths = _times(cov.detach(), metric).diagonal(dim1=-2, dim2=-1)[..., None, :]
    direction = random.one_hot(_first_largest(widths), cov)
    for _ in range(_POWER_ITERATIONS):
        direction = _times(direction @ cov, metric)
        direction = direction * (direction.square().sum(-1, keepdim=True) + 1e-12).rsqrt()
    image = direction @ cov
    return image * scale.sqrt() * ((image * direction).sum(-1, keepdim=True) + 1e-12).rsqrt()


def _times(vectors: Tensor, metric: Tensor | None) -> Tensor:
    if metric is None:
        return vectors
    return vectors @ metric


def _log_volume(cov: Tensor) -> Tensor:
    return log_det(torch.linalg.cholesky_ex(Ridge.of(cov.shape[-1], cov).added(cov))[0])


def _take(terms: _Terms, mask: Tensor) -> _Terms:
    return _Terms(*[torch.where(mask, x, 0.0).sum(1, keepdim=True) for x in terms])


def _put(terms: _Terms, mask: Tensor, term: _Terms) -> _Terms:
    return _Terms(*[torch.where(mask, new, old) for new, old in zip(term, terms, strict=True)])
