"""The sources that an electrode's spikes may come from, and each spike's share in them."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from torchfilter.decoding.methods.marked.mixture import Mixture
from torchfilter.ops import gaussian, logspace

_NUMBERS = 2**21


class Spikes(NamedTuple):
    """Spikes, each with the chance that it came from each source of its electrode."""

    bins: Tensor  # [S]
    electrodes: Tensor  # [S]
    shares: Tensor  # [S, J], with zeros after an electrode's last source


class Sources(nn.Module):
    """The laws of the marks of U sources, of which each electrode has one of `sizes`.

    Attributes:
        members: The sources of each electrode, `[G, J]`. One with fewer repeats its last.
        homes: The electrode of each source, `[U]`.
    """

    weights: Tensor
    means: Tensor
    roots: Tensor
    members: Tensor
    homes: Tensor

    def __init__(self, sizes: Sequence[int], marks: int) -> None:
        super().__init__()
        self.sizes = list(sizes)
        counts = torch.tensor(sizes)
        places = torch.arange(max(sizes)).minimum(counts[:, None] - 1)
        members = places + (counts.cumsum(0) - counts)[:, None]
        self.register_buffer("members", members, persistent=False)
        self.register_buffer("homes", torch.repeat_interleave(counts), persistent=False)
        self.register_buffer("weights", torch.ones(members.shape))
        self.register_buffer("means", torch.zeros(sum(sizes), marks))
        self.register_buffer("roots", torch.eye(marks).repeat(sum(sizes), 1, 1))

    @classmethod
    def of(cls, mixtures: Sequence[Mixture]) -> Self:
        weights, means, covs = zip(*mixtures, strict=True)
        sources = cls([*map(len, weights)], means[0].shape[1])
        sources.weights = nn.utils.rnn.pad_sequence(list(weights), batch_first=True)
        sources.means = torch.cat(means)
        sources.roots = torch.linalg.cholesky(torch.cat(covs))
        return sources

    def forward(self, bins: Tensor, electrodes: Tensor, marks: Tensor) -> Spikes:
        """The shares, in float64, for `marks` `[S, M]`. A NaN mark is integrated over."""
        width = self.members.shape[1]
        size = self.means.shape[1]
        parts = [marks.new_zeros(0, width, dtype=torch.float64)]
        room = max(1, _NUMBERS // (width * size * size))
        for start in range(0, len(marks), room):
            part = slice(start, start + room)
            parts.append(self._shares(electrodes[part], marks[part].double()))
        return Spikes(bins, electrodes, torch.cat(parts))

    def _shares(self, electrodes: Tensor, marks: Tensor) -> Tensor:
        known = ~marks.isnan()
        # Spikes of one electrode that lack the same marks share their matrices.
        if known.all():
            owners, kind = electrodes.unique(return_inverse=True)
            present = known[:1]
        else:
            kinds, kind = torch.cat([electrodes[:, None], known], 1).unique(
                dim=0, return_inverse=True
            )
            owners = kinds[:, 0]
            present = kinds[:, 1:].bool()
        roots = self.roots[self.members[owners]].double() * present[:, None, :, None]
        covs = roots @ roots.mT + torch.diag_embed(~present[:, None]).double()
        white, half_log_det = gaussian.inverse_cholesky(covs)
        gaps = marks[:, None] - self.means[self.members[electrodes]]
        distance = (white[kind] * gaps.nan_to_num()[..., None, :]).sum(-1).square().sum(-1)
        logits = (logspace.log(self.weights[owners].double()) - half_log_det)[kind] - distance / 2
        return logspace.exp(logspace.normalise(logits)[0])

    def counts(self, spikes: Spikes, totals: Tensor) -> Tensor:
        """Each source's share `[..., U]` of the electrodes' `totals` `[..., G]`; NaN stays NaN."""
        found = spikes.shares.new_zeros(totals[..., 0].numel(), len(self.homes))
        places = spikes.bins[:, None], self.members[spikes.electrodes]
        found.index_put_(places, spikes.shares, accumulate=True)
        return found.view(*totals.shape[:-1], -1).masked_fill(
            totals.isnan()[..., self.homes], torch.nan
        )
