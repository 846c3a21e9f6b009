"""Letting each entry of the state see only the channels near it."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.terms.component import Values, as_floats
from torchfilter.ops import arrays, checks


class Localisation(nn.Module):
    """Each entry of the state is updated alone, from K channels whose precision is tapered.

    It removes the chance correlations of a small ensemble, in memory that is linear in D.

    Args:
        channels: `[D, K]`: the channels that each entry sees.
        weights: `[D, K]`, from 0 to 1.
    """

    channels: Tensor
    weights: Tensor

    def __init__(self, channels: Values, weights: Values) -> None:
        super().__init__()
        index = arrays.as_tensor("channels", channels)
        taper = as_floats("weights", weights)
        if index.ndim != 2 or index.shape != taper.shape or index.is_floating_point():
            raise checks.shape_error(
                "channels", index, f"integers [D, K], as weights is {list(taper.shape)}"
            )
        checks.require_nonnegative("channels", index)
        checks.forbid("weights", taper, ~((taper >= 0) & (taper <= 1)), "a number from 0 to 1")
        self.register_buffer("channels", index.long())
        self.register_buffer("weights", taper)
        self.fewest_channels = int(index.max()) + 1

    @classmethod
    def from_taper(cls, taper: Values) -> Self:
        """From a weight for every entry and channel, `[D, L]`."""
        table = as_floats("taper", taper)
        if table.ndim != 2:
            raise checks.shape_error("taper", table, "[D, L]")
        checks.require_nonnegative("taper", table)
        weights, channels = table.topk(max(1, int((table > 0).sum(1).max())), dim=1)
        return cls(channels, weights)

    @classmethod
    def ring(cls, size: int, radius: float) -> Self:
        """For entries on a circle, one channel at each: the Gaspari-Cohn taper, 0 at `radius`."""
        checks.require_positive("radius", torch.tensor(radius))
        reach = min(int(radius - 1e-9), (checks.require_count("size", size) - 1) // 2)
        offsets = torch.arange(-reach, reach + 1)
        weights = gaspari_cohn(offsets.abs() / radius).expand(size, -1).clone()
        return cls((torch.arange(size)[:, None] + offsets) % size, weights)

    def gather(self, values: Tensor) -> Tensor:
        """`[B, M, L]` as each entry's channels, `[B, M, D, K]`."""
        if values.shape[-1] < self.fewest_channels:
            found = self.fewest_channels - 1
            raise ValueError(
                f"localisation has channel {found}; expected one below {values.shape[-1]}"
            )
        return values[..., self.channels]

    def apply_locally(
        self,
        update: Callable[..., Tensor],
        deviation: Tensor,
        tapered: tuple[Tensor, ...],
        plain: tuple[Tensor, ...] = (),
    ) -> Tensor:
        """`update(deviation, *tapered, *plain)`, run as B × D problems with one entry each."""
        batch, members, size = deviation.shape
        root = self.weights.to(deviation.dtype).sqrt()
        parts = [
            deviation[..., None],
            *[self.gather(v) * root for v in tapered],
            *map(self.gather, plain),
        ]
        moves = update(*[v.transpose(1, 2).flatten(0, 1) for v in parts])
        return moves.reshape(batch, size, members).mT


def gaspari_cohn(distance: Tensor) -> Tensor:
    """A bell-shaped correlation function that is 1 at distance 0, and 0 from distance 1."""
    r = (2 * distance).clamp_max(2)
    near = 1 + r * r * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    far = (2 - r) ** 4 * (2 * r * r + 4 * r - 1) / (24 * r.clamp_min(1))
    return torch.where(r <= 1, near, far)


def as_localisation(
    given: Localisation | Values | str | None, model: StateSpaceModel
) -> Localisation | None:
    """Read a `Localisation`, a taper `[D, L]`, or "diagonal" for channel i to entry i alone."""
    if given is None:
        return None
    size = model.state_size
    if isinstance(given, str):
        checks.require_choice("localisation", given, ("diagonal",))
        given = Localisation.ring(size, 1)
    if isinstance(given, Localisation):
        found = given
    else:
        found = Localisation.from_taper(given)
    if len(found.channels) != size:
        raise ValueError(
            f"localisation has {len(found.channels)} rows; expected {size}, as the state has"
        )
    return found.to(model.anchor.device)
