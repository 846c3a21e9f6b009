"""Unsorted spikes on their way to the decoder, in the rows that `MarkedObservation` takes."""

import numpy as np
import torch
from torch import Tensor

from torchfilter.decoding.units import matching
from torchfilter.decoding.units.faults import FaultDetector, Tally
from torchfilter.decoding.units.features import Features
from torchfilter.models.observations import events
from torchfilter.models.observations.events import Events
from torchfilter.recordings import Recording, marks


def listed(recording: Recording, index: np.ndarray) -> Events:
    """The spikes of the columns `index`, numbered by their place in it. -1 is no column."""
    assert recording.marks is not None
    places = np.full(recording.counts.shape[1], -1)
    places[index[index >= 0]] = np.flatnonzero(index >= 0)
    bins, columns = marks.owners(recording.counts)
    kept = places[columns] >= 0
    return Events(*[torch.from_numpy(x[kept]) for x in (bins, places[columns], recording.marks)])


def packed(recording: Recording, index: np.ndarray) -> Tensor:
    """`[T, L]` for those columns. One that is missing has a count of NaN."""
    y = events.pack(listed(recording, index), len(recording), len(index))
    y[:, : len(index)] = torch.from_numpy(matching.take(recording.counts, index))
    return y


def select(y: Tensor, columns: Tensor, count: int, size: int) -> Tensor:
    """Rows for `count` electrodes and `size` marks, as rows for those in `columns` alone."""
    counts, electrodes, values = events.split(y, count, size)
    places = y.new_full((count + 1,), torch.nan)
    places[columns] = torch.arange(len(columns)).to(y)
    slots = torch.cat([places[electrodes.nan_to_num(count).long()][..., None], values], -1)
    return torch.cat([counts[..., columns], slots.flatten(-2)], -1)


def unpacked(y: Tensor, count: int, size: int) -> Events:
    """The spikes of rows `[n, L]`, less those of missing electrodes.

    One that is counted but not listed has NaN for its marks.
    """
    counts, electrodes, values = events.split(y, count, size)
    bins, slots = (~electrodes.isnan()).nonzero().T
    owners = electrodes[bins, slots].long()
    kept = ~counts[bins, owners].isnan()
    bins, owners, values = bins[kept], owners[kept], values[bins, slots][kept]
    spare = counts.nan_to_num().index_put((bins, owners), y.new_full((), -1), accumulate=True)
    cells = torch.repeat_interleave(spare.flatten().long())
    return Events(
        torch.cat([bins, cells // count]),
        torch.cat([owners, cells % count]),
        torch.cat([values, values.new_full((len(cells), size), torch.nan)]),
    )


class ElectrodeFaultDetector(FaultDetector):
    """Watches the counts at the front of each row, and leaves them whole numbers."""

    def forward(
        self, values: Tensor, features: Features | None, tally: Tally | None, detect: bool = True
    ) -> tuple[Tensor, Tally]:
        counts, slots = values.tensor_split([len(self.gains)], dim=-1)
        sound, tally = super().forward(counts, features, tally, detect)
        return torch.cat([counts.masked_fill(sound.isnan(), torch.nan), slots], -1), tally


ElectrodeWatch = ElectrodeFaultDetector  # Its name in the pickles of format 2.
