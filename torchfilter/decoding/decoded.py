"""What a decoder returns, and how a posterior becomes that."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfilter.decoding import intervals
from torchfilter.decoding.fitting.calibration import adjust
from torchfilter.decoding.posteriors import Posterior
from torchfilter.decoding.space import CELLS, Space
from torchfilter.ops import display


class Decoded(NamedTuple):
    """The posterior of each bin, in the units of the behaviour: `[T, D]`, or `[D]` for one step.

    Attributes:
        times: The middle of each bin, `[T]`.
        mean: The estimate. An angle has its circular mean, in the range that it had in training.
        median: The median of each axis.
        lower, upper: The 90% interval. An angle's lies around its mean, and may leave that range.
        density: If asked for, each axis's probabilities `[T, D, cells]`, between `edges`.
    """

    times: Tensor
    mean: Tensor
    median: Tensor
    lower: Tensor
    upper: Tensor
    density: Tensor | None = None
    edges: Tensor | None = None

    def __repr__(self) -> str:
        return display.describe("Decoded", self._asdict())

    def numpy(self) -> "Decoded":
        """The same fields as NumPy arrays."""
        return Decoded(*[None if x is None else x.cpu().numpy() for x in self])  # type: ignore[arg-type]


def summarise(
    space: Space, posterior: Posterior, calibration: Tensor | None = None, density: bool = False
) -> list[Tensor]:
    """The fields of a `Decoded` from `mean` to `upper`, or to `density`."""
    mean, marginals = space.unembed(posterior.mean), posterior.marginals(space)
    if calibration is not None:
        marginals = adjust(space, marginals, mean, calibration)
    fields = list(space.restored(torch.stack([mean, *intervals.central(space, marginals, mean)])))
    if density:
        whole = marginals.new_full((*mean.shape[:-1], space.size, CELLS), 1 / CELLS)
        fields.append(whole.index_copy_(-2, space.places, marginals))
    return fields


def edges(space: Space) -> Tensor:
    steps = torch.arange(CELLS + 1, device=space.low.device)[:, None]
    return space.restored(space.low + space.cell * steps).T


def empty(space: Space, times: np.ndarray, density: bool) -> Decoded:
    clock = torch.tensor(times, device=space.low.device)
    out = Decoded(clock, *[clock.new_empty(len(clock), space.size) for _ in range(4)])
    if not density:
        return out
    return out._replace(
        density=space.low.new_empty(len(clock), space.size, CELLS), edges=edges(space)
    )
