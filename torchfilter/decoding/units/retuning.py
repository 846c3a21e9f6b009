"""What the methods share to learn the tuning of changed and new units without behaviour.

Each takes rounds of EM with its dynamics held: its smoother finds the states from the later
activity, and each unit's tuning is fitted to those states, under a prior at what it was.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchfilter.recordings import Recording

# To bound the cost: the seconds that are smoothed as one piece, the bins that are used in all, and
# the numbers in a batch of pieces.
_PIECE_SECONDS, _MOST_BINS, _MOST_NUMBERS = 30.0, 36_000, 2**21


class Later(NamedTuple):
    """A later recording in a decoder's own columns and levels."""

    batches: tuple[Tensor, ...]  # Of pieces `[B, T, U]`, padded with NaN.
    changed: Tensor  # Whether to learn each unit's tuning, `[U]`.
    new: Tensor  # Whether it has none to start from, `[U]`.


def pieces(recording: Recording, values: Tensor) -> tuple[Tensor, ...]:
    """The `values` `[T, U]` of the `recording`, in batches of pieces that span no gap."""
    length = math.ceil(_PIECE_SECONDS / recording.dt)
    stretches = itertools.pairwise([*recording.starts, len(recording)])
    every = [piece for first, end in stretches for piece in values[first:end].split(length)]
    count = math.ceil(len(every) * min(1, _MOST_BINS / len(values)))
    chosen = [every[k] for k in np.linspace(0, len(every) - 1, count).round().astype(int)]
    padded = pad_sequence(chosen, batch_first=True, padding_value=torch.nan)
    return padded.split(max(1, _MOST_NUMBERS // padded[0].numel()))
