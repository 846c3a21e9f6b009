"""One decoder for several recordings, here called days, whose units and rates differ.

Training sees each day's units scaled to their levels on the longest day. In decoding, the activity
so far says which day it is, and so which scaling applies. That needs no argument, and is causal.
"""

import copy
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchfilter.decoding.units import levels, signatures
from torchfilter.recordings import Recording, joining

# In nats a bin: what speaks against a day, for each unit seen that it did not have.
_FOREIGN = 30.0


class Days(nn.Module):
    """Each buffer is `[days, U]`. A day's values are brought to `gains` × value + `shifts`."""

    means: Tensor
    spreads: Tensor  # 0 for a unit that the day did not have.
    gains: Tensor
    shifts: Tensor

    def __init__(self, days: int, units: int) -> None:
        super().__init__()
        for name in ("means", "spreads", "gains", "shifts"):
            self.register_buffer(name, torch.zeros(days, units))

    def of_units(self, columns: list[int]) -> "Days":
        part = Days(len(self.means), len(columns))
        part.load_state_dict({name: x[:, columns] for name, x in self.state_dict().items()})
        return part

    @property
    def present(self) -> Tensor:
        return self.spreads > 0

    def forward(
        self, values: Tensor, evidence: Tensor | None, continuous: bool
    ) -> tuple[Tensor, Tensor]:
        """The scaled `values` `[B, T, U]`, and each day's log-likelihood so far, `[B, days]`."""
        totals = self._log_likelihoods(values.detach().double(), continuous).cumsum(1)
        if evidence is not None:
            totals = totals + evidence[:, None]
        day = totals.argmax(-1)
        return values * self.gains[day] + self.shifts[day], totals[:, -1]

    def unscaled(self, values: Tensor, evidence: Tensor) -> Tensor:
        """`values` `[B, T, U]` at the levels of the likeliest day."""
        day = evidence.argmax(-1, keepdim=True)
        return (values - self.shifts[day]) / self.gains[day]

    def foreign(self, evidence: Tensor) -> Tensor:
        """The units `[B, 1, U]` that the likeliest day did not have."""
        return ~self.present[evidence.argmax(-1, keepdim=True)]

    def _log_likelihoods(self, values: Tensor, continuous: bool) -> Tensor:
        """`[B, T, days]`, for independent Poisson counts, or Laplace features."""
        present = self.present
        means = self.means.double()
        values = values[:, :, None]
        if continuous:
            spreads = torch.where(present, self.spreads, 1.0).double()
            each = -math.sqrt(2) * (values - means).abs() / spreads - spreads.log()
        else:
            each = values * torch.where(present, means, 1.0).log() - means
        return torch.where(present, each, values * 0 - _FOREIGN).nansum(-1)


class Pooled(NamedTuple):
    recording: Recording  # Its counts are scaled, and so need not be whole.
    days: Days | None


def pool(recordings: Sequence[Recording]) -> Pooled:
    """The `recordings` as one to train on. Unsorted spikes are joined as they are."""
    if len(recordings) == 1:
        return Pooled(recordings[0], None)
    joined = joining.join(recordings)
    if joined.marks is not None:
        return Pooled(joined, None)
    continuous = joined.continuous
    bounds = np.cumsum([0, *map(len, recordings)])
    parts = [torch.from_numpy(joined.counts[a:b]) for a, b in itertools.pairwise(bounds)]
    longest = max(parts, key=len)
    known = signatures.measure(longest, joined.dt, continuous)
    columns = np.arange(longest.shape[1])

    days = Days(len(parts), len(columns))
    scaled = []
    for day, values in enumerate(parts):
        mean = values.double().nanmean(0)
        spread = (values - mean).square().nanmean(0).sqrt()
        changes = signatures.level_changes(known, values, columns, joined.dt, continuous)
        followed = levels.follow(*changes, continuous)
        days.gains[day] = torch.from_numpy(np.where(followed.beyond_mending, 1.0, followed.gains))
        days.spreads[day] = spread.clamp_min(1e-30).nan_to_num()
        if continuous:
            days.means[day] = mean.nan_to_num()
            days.shifts[day] = (longest.double().nanmean(0) - days.gains[day] * mean).nan_to_num()
        else:
            days.means[day] = (mean + 0.5 / len(values)).nan_to_num()
        scaled.append(values * days.gains[day] + days.shifts[day])
    recording = copy.copy(joined)
    vars(recording)["counts"] = torch.cat(scaled).numpy()
    return Pooled(recording, days)
