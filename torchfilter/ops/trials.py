"""Trials of unequal length, as one padded batch."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence

from torchfilter.ops import arrays


class Padded(NamedTuple):
    """`lengths` is None for what came as one array. Otherwise `values` is `[B, T, ...]`."""

    values: Tensor
    lengths: list[int] | None = None


def read(name: str, value: object, *, missing: bool = False) -> Padded:
    """An array as it is; or a list of trials, nested tensor or packed sequence, padded.

    Floats are padded with NaN and integers with 0.
    """
    try:
        whole = arrays.as_tensor(name, value, missing=missing)
    except arrays.UnequalLengths as error:
        return _pad(name, error.parts)
    # These say that their first axis is the trials, even when all are equally long.
    if isinstance(value, PackedSequence) or (isinstance(value, Tensor) and value.is_nested):
        return Padded(whole, [whole.shape[1]] * len(whole))
    return Padded(whole)


def read_series(name: str, value: object) -> Padded:
    """Data with channels, where NaN is missing and pads. One number a step is one channel."""
    values, lengths = read(name, value, missing=True)
    if lengths is not None and not values.is_floating_point():
        rows = [row[:n].double() for row, n in zip(values, lengths, strict=True)]
        values = _pad(name, rows).values
    bare = values.ndim == (1 if lengths is None else 2)
    return Padded(values[..., None] if bare else values, lengths)


def extend(values: Tensor, steps: int, axis: int = 1) -> Tensor:
    """`values` with padding up to `steps` along `axis`."""
    shape = [*values.shape]
    shape[axis] = steps - shape[axis]
    padding = values.new_full(shape, math.nan if values.is_floating_point() else 0)
    return torch.cat([values, padding], axis)


def _pad(name: str, trials: list[Tensor]) -> Padded:
    # An empty list has no way to say how many channels it has none of.
    first = next((x for x in trials if x.numel()), trials[0])
    trials = [first[:0] if x.shape == (0,) and first.ndim else x for x in trials]
    for k, trial in enumerate(trials):
        if not trial.ndim or trial.shape[1:] != first.shape[1:]:
            expected = ", ".join(["T", *map(str, first.shape[1:])])
            raise ValueError(
                f"{name}[{k}] has shape {list(trial.shape)}; expected [{expected}]: trials may "
                "differ in their first axis alone, which is time"
            )
    lengths = [len(trial) for trial in trials]
    longest = max(lengths)
    return Padded(torch.stack([extend(x, longest, 0) for x in arrays.alike(trials)]), lengths)
