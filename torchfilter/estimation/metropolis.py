"""Particle marginal Metropolis-Hastings, after Andrieu, Doucet and Holenstein.

A random walk over the parameters accepts by the ratio of prior times estimated likelihood. As long
as a chain keeps the estimate of the place where it stands, an unbiased one gives the exact
posterior.
"""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchfilter.engine.filter import Filter
from torchfilter.estimation.draws import ParameterDraws
from torchfilter.estimation.target import Priors, Target
from torchfilter.models.inputs import GivenInputs
from torchfilter.models.terms.component import Values
from torchfilter.ops import checks
from torchfilter.ops.random import draw_keys

_CANDIDATES, _TRIES = 10, 100  # Draws from the prior that a chain's start is chosen from.
_WINDOWS = (0.15, 0.25, 0.45, 0.8, 1.0)  # Where the parts of the warm-up end.
_REFRESH = 10  # In warm-up, a chain's estimate is drawn again after so many steps.
_ACCEPTANCE = 0.3  # The rate to aim at with an exact likelihood.
_NOISY, _UNMIXED = 2.0, 1.05


@torch.no_grad()
def sample_parameters(
    build: Callable[..., Filter],
    priors: Mapping[str, Distribution],
    y: Values,
    *,
    draws: int = 1000,
    warmup: int = 400,
    chains: int = 8,
    start: Mapping[str, Values] | None = None,
    dt: Values | None = None,
    inputs: GivenInputs = None,
    lengths: Values | None = None,
    generator: torch.Generator | None = None,
) -> ParameterDraws:
    """Draw parameters from their posterior, by particle marginal Metropolis-Hastings.

    All chains run as one batch. The draws are exact in the limit if the filter's likelihood is
    exact or unbiased, and otherwise are those of the filter's approximation.

    Args:
        build: Takes each parameter by name and returns a filter. A parameter has a value for each
            row of the batch: `[B, 1, 1]` for a number, `[B, 1, D]` for a vector and `[B, D, E]`
            for a matrix. Means, offsets, covariances and matrices take those shapes as they are.
        priors: A continuous torch distribution for each parameter, with its shape and support.
        y: The data, with `dt`, `inputs` and `lengths`, as for a filter's call. Several rows are
            independent trials that share the parameters.
        draws: How many to keep of each chain.
        warmup: The steps before those, which tune the random walk and are dropped.
        chains: Their number.
        start: First values, for all chains or for each. A parameter without one starts from the
            best of ten draws from its prior.
        generator: The source of randomness; by default, torch's global seed.
    """
    checks.require_count("draws", draws, minimum=4)
    checks.require_count("warmup", warmup, minimum=0)
    count = checks.require_count("chains", chains)
    # torch's distributions take no generator, so the global one is lent a seed.
    seed = int(draw_keys(1, 1, generator, torch.device("cpu")))
    with torch.random.fork_rng(range(torch.cuda.device_count())):
        torch.manual_seed(seed)
        space = Priors(priors)
        first = space.draw(count, start or {})
        target = Target(build, space, first, y, dt, inputs, lengths)
        walk = _Walk(target, _begin(target, first, start or {}))
        walk.tune(warmup)
        steps = [walk.step() for _ in range(draws)]
        noise = walk.noise(repeats=4)
    place, log_likelihood, log_prior, chance, failed = (
        torch.stack(column, 1) for column in zip(*steps, strict=True)
    )
    posterior = {name: x.to(target.dtype) for name, x in space.values(place).items()}
    statistics = {"lp": log_likelihood + log_prior, "acceptance_rate": chance, "failed": failed}
    result = ParameterDraws(posterior, statistics, noise)
    doubts = _doubts(result)
    if doubts:
        warnings.warn(f"sample_parameters: {' '.join(doubts)}", RuntimeWarning, stacklevel=3)
    return result


class _Position(NamedTuple):
    place: Tensor  # [C, P], on the unconstrained scale
    log_likelihood: Tensor
    log_prior: Tensor

    @classmethod
    def at(cls, target: Target, place: Tensor) -> "_Position":
        return cls(place, *target(place))

    @property
    def height(self) -> Tensor:
        return self.log_likelihood + self.log_prior

    def moved(self, to: "_Position", taken: Tensor) -> "_Position":
        return _Position(
            torch.where(taken[:, None], to.place, self.place),
            torch.where(taken, to.log_likelihood, self.log_likelihood),
            torch.where(taken, to.log_prior, self.log_prior),
        )


def _begin(target: Target, first: Tensor, start: Mapping[str, Values]) -> _Position:
    best = _Position.at(target, first)
    given = len(start) == len(target.priors.laws)
    for tried in range(1, _TRIES):
        if best.height.isfinite().all() and (given or tried >= _CANDIDATES):
            return best
        other = _Position.at(target, target.priors.draw(len(first), start))
        best = best.moved(other, other.height > best.height)
    raise ValueError(
        f"the filter failed or the data were impossible at all {_TRIES} starting points of a "
        "chain; expected `start` values, or priors, under which the model allows the data"
    )


class _Walk:
    """The chains, and the square root of the covariance of their steps."""

    def __init__(self, target: Target, position: _Position) -> None:
        self.target = target
        self.position = position
        self.root = torch.diag(target.priors.spread()) / 10

    def step(self, stretch: Tensor | float = 1.0) -> tuple[Tensor, ...]:
        here = self.position
        leap = stretch * torch.randn_like(here.place) @ self.root.T
        there = _Position.at(self.target, here.place + leap)
        chance = (there.height - here.height).clamp_max(0).exp()
        self.position = here.moved(there, torch.rand_like(chance) < chance)
        return *self.position, chance, there.height.isinf()

    def refresh(self) -> None:
        """Estimate the likelihood again, which frees a chain that a lucky estimate holds."""
        here = self.position
        again = _Position.at(self.target, self.position.place)
        self.position = here.moved(again, again.height.isfinite())

    def noise(self, repeats: int) -> float:
        """The standard deviation of the log-likelihood's estimate where the chains stand."""
        found = torch.stack([self.target(self.position.place)[0] for _ in range(repeats)])
        return found.var(0).nan_to_num(math.inf, math.inf).mean().sqrt().item()

    def tune(self, steps: int) -> None:
        """In each window, fit the steps' length to the acceptance and their shape to the chains.

        An estimate with noise σ is accepted at the rate 2 Φ(-σ / √2) even for a step of no
        length, so the rate to aim at is scaled by that.
        """
        done = 0
        size = self.root.shape[0]
        for end in [round(share * steps) for share in _WINDOWS]:
            if end - done < 2:
                continue
            aim = _ACCEPTANCE * math.erfc(min(self.noise(repeats=2), _NOISY) / 2)
            log_stretch = torch.zeros_like(self.position.log_prior)
            places = []
            for k in range(end - done):
                place, _, _, chance, _ = self.step(log_stretch.exp()[:, None])
                log_stretch += 2 * (chance - aim) / (k + 2) ** 0.6
                places.append(place)
                if end < steps and k % _REFRESH == _REFRESH - 1:
                    self.refresh()
            done = end
            self.root = self.root * log_stretch.median().exp()
            if end < steps:
                self._reshape(torch.stack(places[len(places) // 4 :], 1), 2.38**2 / size)

    def _reshape(self, places: Tensor, factor: float) -> None:
        """The covariance within chains, shrunk to the last one which counts as 2 P moves."""
        moves = (places.diff(dim=1) != 0).any(-1).sum()
        centred = (places - places.mean(1, keepdim=True)).flatten(0, 1)
        share = moves / (moves + 2 * places.shape[-1])
        found = factor * centred.T @ centred / len(centred)
        last = self.root @ self.root.T
        self.root = torch.linalg.cholesky(share * found + (1 - share) * last)


def _doubts(result: ParameterDraws) -> list[str]:
    doubts = []
    if result.noise > _NOISY:
        doubts.append(
            f"The log-likelihood's estimate has a standard deviation of {result.noise:.1f}, so "
            "chains stick. Use more particles or a proposal, until it is near 1."
        )
    worst = {name: x.nan_to_num(1, math.inf).max().item() for name, x in result.r_hat.items()}
    top = max(worst.values())
    if top > _UNMIXED or not result.sample_stats["lp"].diff().any():
        doubts.append(
            f"The chains disagree or have not moved: R-hat is {top:.2f} for "
            f"{max(worst, key=worst.__getitem__)}. Take more draws and a longer warmup."
        )
    return doubts
