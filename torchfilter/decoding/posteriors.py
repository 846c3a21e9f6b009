"""What each kind of filter believes about the behaviour, in one form.

`mean` is embedded, `[..., E]`. `marginals` are the probabilities of the grid's cells on each
scaled axis, `[..., axes, CELLS]`. `likelihood` is the same for the cell of the truth alone, which
is all that training needs.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchfilter.decoding.space import CELLS, Space
from torchfilter.ops import moments


class Posterior(Protocol):
    @property
    def mean(self) -> Tensor: ...

    def marginals(self, space: Space) -> Tensor: ...

    def during(self, bins: slice) -> "Posterior": ...


class Density(Posterior, Protocol):
    """A posterior that can be trained."""

    def likelihood(self, space: Space, truth: Tensor) -> Tensor: ...


class OnStates(NamedTuple):
    """Probabilities `[..., K]` of states at `places` `[K, E]`."""

    probs: Tensor
    places: Tensor
    bumps: Tensor  # The marginals given each state, [K, axes, CELLS].

    @property
    def mean(self) -> Tensor:
        return self.probs @ self.places

    def during(self, bins: slice) -> "OnStates":
        return self._replace(probs=self.probs[:, bins])

    def marginals(self, space: Space) -> Tensor:
        return (self.probs @ self.bumps.flatten(1)).unflatten(-1, (-1, CELLS))

    def likelihood(self, space: Space, truth: Tensor) -> Tensor:
        table = self.bumps.flatten(1).T.contiguous()
        first = CELLS * torch.arange(space.axes, device=truth.device)
        columns = torch.nn.functional.embedding(space.cells(truth) + first, table)
        return (columns * self.probs[..., None, :]).sum(-1)


class OnParticles(NamedTuple):
    """Embedded points `[..., N, E]` with weights `[..., N]`, each blurred by `spread` `[axes]`."""

    points: Tensor
    weights: Tensor
    spread: Tensor

    @property
    def mean(self) -> Tensor:
        return moments.weighted_mean(self.points, self.weights, None)

    def during(self, bins: slice) -> "OnParticles":
        return OnParticles(self.points[:, bins], self.weights[:, bins], self.spread)

    def marginals(self, space: Space) -> Tensor:
        x = space.unembed(self.points).mT
        ends = (space.low[:, None], space.high[:, None])
        counted = moments.histogram(x, self.weights[..., None, :], *ends, CELLS)
        blur = space.bumps(space.centres.T, self.spread).transpose(0, 1)
        return torch.einsum("...ac,acd->...ad", counted, blur)

    def likelihood(self, space: Space, truth: Tensor) -> Tensor:
        heights = _height(space, space.unembed(self.points), self.spread, truth[..., None, :])
        return moments.weighted_mean(heights, self.weights, None)


class Normal(NamedTuple):
    """A Gaussian on each embedded axis, which `log_stretch` `[..., axes]` widens."""

    mean: Tensor
    variance: Tensor
    log_stretch: Tensor

    def during(self, bins: slice) -> "Normal":
        return Normal(*[x[:, bins] for x in self])

    def marginals(self, space: Space) -> Tensor:
        return space.bumps(*self._scaled(space))

    def likelihood(self, space: Space, truth: Tensor) -> Tensor:
        return _height(space, *self._scaled(space), truth)

    def _scaled(self, space: Space) -> tuple[Tensor, Tensor]:
        # An angle is less sure the nearer its point lies to the centre of the circle.
        radius = torch.where(space.angular, 2 * space.fold(self.mean.detach().square()) + 1e-3, 1.0)
        variance = space.fold(self.variance) / radius
        return space.unembed(self.mean), variance * (2 * self.log_stretch).exp()


class WithLatent(NamedTuple):
    """A posterior of the behaviour, and the `latent` path `[B, T, size]` that it is read from.

    The rates that the path implies are multiplied by the units' slow `gains` `[B, T, U]`.
    """

    behaviour: Normal
    latent: Tensor
    gains: Tensor

    @property
    def mean(self) -> Tensor:
        return self.behaviour.mean

    def during(self, bins: slice) -> "WithLatent":
        return WithLatent(self.behaviour.during(bins), self.latent[:, bins], self.gains[:, bins])

    def marginals(self, space: Space) -> Tensor:
        return self.behaviour.marginals(space)


class Blend(NamedTuple):
    """A mixture of posteriors."""

    parts: list[Posterior]
    shares: list[float]

    @property
    def mean(self) -> Tensor:
        return mix([part.mean for part in self.parts], self.shares)

    def during(self, bins: slice) -> "Blend":
        return self._replace(parts=[part.during(bins) for part in self.parts])

    def marginals(self, space: Space) -> Tensor:
        return mix([part.marginals(space) for part in self.parts], self.shares)


class Fading(NamedTuple):
    """A posterior, of which the share `lost` `[B, T]` gives way to the behaviour's own range."""

    posterior: Posterior
    lost: Tensor

    @property
    def mean(self) -> Tensor:
        return self.posterior.mean

    def during(self, bins: slice) -> "Fading":
        return Fading(self.posterior.during(bins), self.lost[:, bins])

    def marginals(self, space: Space) -> Tensor:
        """Those before `faded`, so that they can be calibrated first."""
        return self.posterior.marginals(space)

    def faded(self, space: Space, marginals: Tensor) -> Tensor:
        return torch.lerp(
            marginals, space.usual_marginals, self.lost[..., None, None].to(marginals)
        )


def latent_part(posterior: Posterior) -> WithLatent:
    if isinstance(posterior, Fading):
        posterior = posterior.posterior
    if isinstance(posterior, Blend):
        parts = posterior.parts
    else:
        parts = [posterior]
    return next(part for part in parts if isinstance(part, WithLatent))


def mix(values: list[Tensor], shares: Iterable[float]) -> Tensor:
    return functools.reduce(torch.add, map(torch.mul, values, shares))


class HeldOut(NamedTuple):
    """Posteriors of bins that the model had not seen, `[n, ...]` each, and the scaled truth."""

    mean: Tensor
    marginals: Tensor
    truth: Tensor
    folds: Tensor

    def among(self, bins: Tensor) -> "HeldOut":
        return HeldOut(*[x[bins] for x in self])

    @classmethod
    def of(cls, space: Space, each_fold: Iterable[tuple[Posterior, Tensor]]) -> "HeldOut":
        """From posteriors and their truth. Bins whose truth is NaN are left out."""
        parts = []
        for fold, (posterior, truth) in enumerate(each_fold):
            known = truth.isfinite().all(-1)
            folds = torch.full_like(known, fold, dtype=torch.long)
            fields = posterior.mean, posterior.marginals(space), truth, folds
            parts.append([x[known] for x in fields])
        return cls(*map(torch.cat, zip(*parts, strict=True)))


def _height(space: Space, mean: Tensor, variance: Tensor, truth: Tensor) -> Tensor:
    variance = variance + space.cell.square() / 6
    gap = moments.wrap(truth.nan_to_num() - mean, space.period)
    height = (gap.square() / (-2 * variance)).clamp_min(-30).exp()
    return height * space.cell * (2 * torch.pi * variance).rsqrt()
