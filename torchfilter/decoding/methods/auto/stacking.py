"""Stacking: the shares in which a mixture of posteriors has the least error on held-out bins."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from torchfilter.decoding.fitting import distributed
from torchfilter.decoding.posteriors import HeldOut, mix
from torchfilter.decoding.space import Space

# A member stays only if the blend's error is lower by this share with it.
_WORTH = 0.005


class Member(NamedTuple):
    method: str
    smooths: bool


def stack(space: Space, found: dict[Member, HeldOut]) -> tuple[dict[Member, float], HeldOut]:
    """The best shares for posteriors of the same bins, and their mixture."""
    first = next(iter(found.values()))
    means = {member: held_out.mean.cpu().double() for member, held_out in found.items()}
    shares = distributed.from_first(choose(means, space.embed(first.truth).cpu().double()))
    mean = mix([found[member].mean for member in shares], shares.values())
    marginals = mix([found[member].marginals for member in shares], shares.values())
    return shares, first._replace(mean=mean, marginals=marginals)


def choose(means: dict[Member, Tensor], truth: Tensor) -> dict[Member, float]:
    """The shares of the fewest members whose blend is about as good as that of all."""
    shares, least = _blend(means, truth)
    while len(shares) > 1:
        weakest = min(shares, key=shares.__getitem__)
        fewer, error = _blend({k: means[k] for k in shares if k != weakest}, truth)
        if error > least * (1 + _WORTH):
            break
        shares = fewer
    return shares


def _blend(means: dict[Member, Tensor], truth: Tensor) -> tuple[dict[Member, float], float]:
    gaps = torch.stack([mean - truth for mean in means.values()], dim=-1)

    def error(weights: np.ndarray) -> float:
        return (gaps @ torch.from_numpy(weights)).norm(dim=-1).mean().item()

    even = np.full(len(means), 1 / len(means))
    whole = {"type": "eq", "fun": lambda weights: weights.sum() - 1}
    best = minimize(error, even, bounds=[(0, 1)] * len(means), constraints=whole, tol=1e-9).x
    return dict(zip(means, (best / best.sum()).tolist(), strict=True)), error(best)
