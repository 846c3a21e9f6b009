"""Events that carry marks: as a list, and packed into the steps of a sequence.

A step holds the count of each of G electrodes, and then a slot for each event: its electrode and
its M marks. Slots that are not used are NaN.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.ops import arrays, checks
from torchfilter.ops.arrays import Values
from torchfilter.ops.gaussian import LOG_2PI


class Events(NamedTuple):
    steps: Tensor  # [S]
    electrodes: Tensor  # [S]
    marks: Tensor  # [S, M]


def read_table(name: str, value: Values) -> Tensor:
    """Floats `[rows, size]`. A vector stands for one column."""
    table = arrays.as_tensor(name, value, missing=True, exact=False)
    if table.ndim not in (1, 2):
        raise checks.shape_error(name, table, "[rows, size], or [rows] if the size is 1")
    if not table.is_floating_point():
        table = table.to(torch.get_default_dtype())
    return table if table.ndim == 2 else table[:, None]


def read_indices(name: str, value: Values | None, count: int, limit: int | None = None) -> Tensor:
    """So many whole numbers from 0 and below `limit`; all 0 if there are none."""
    if value is None:
        index = torch.zeros(count)
    else:
        index = arrays.as_tensor(name, value).double()
    if index.shape != (count,):
        raise checks.shape_error(name, index, f"[{count}], an entry for each row of the marks")
    end = math.inf if limit is None else limit
    fine = (index >= 0) & (index < end) & (index == index.floor())
    checks.forbid(name, index, ~fine, f"an index, a whole number in [0, {end})")
    return index.long()


def read(
    steps: Values, electrodes: Values, marks: Values, length: int, num_electrodes: int | None
) -> Events:
    table = read_table("marks", marks)
    checks.forbid("marks", table, table.isinf(), "a finite number, or NaN for a missing one")
    return Events(
        read_indices("steps", steps, len(table), length).to(table.device),
        read_indices("electrodes", electrodes, len(table), num_electrodes).to(table.device),
        table,
    )


def pack(events: Events, length: int, num_electrodes: int, slots: int | None = None) -> Tensor:
    """`[length, G + slots (1 + M)]`, by default with the slots that the fullest step needs."""
    order = events.steps.argsort(stable=True)
    steps, electrodes, marks = (x[order] for x in events)
    counts = torch.bincount(steps * num_electrodes + electrodes, minlength=length * num_electrodes)
    place = torch.arange(len(steps), device=steps.device) - torch.searchsorted(steps, steps)
    most = int(place.max()) + 1 if len(place) else 0
    if slots is not None and checks.require_count("slots", slots, minimum=0) < most:
        raise ValueError(f"slots is {slots}; expected at least {most}, the fullest step's events")
    table = marks.new_full((length, slots or most, 1 + marks.shape[1]), math.nan)
    table[steps, place] = torch.cat([electrodes[:, None].to(marks), marks], 1)
    return torch.cat([counts.view(length, num_electrodes).to(marks), table.flatten(1)], 1)


def split(y: Tensor, num_electrodes: int, num_marks: int) -> tuple[Tensor, Tensor, Tensor]:
    """The counts `[..., G]`, and each slot's electrode `[..., E]` and marks `[..., E, M]`."""
    slots, spare = divmod(y.shape[-1] - num_electrodes, 1 + num_marks)
    if spare or slots < 0:
        raise ValueError(
            f"y has {y.shape[-1]} channels; expected {num_electrodes} counts and then "
            f"{1 + num_marks} for each event, as MarkedObservation.pack gives"
        )
    table = y[..., num_electrodes:].reshape(*y.shape[:-1], slots, 1 + num_marks)
    return y[..., :num_electrodes], table[..., 0], table[..., 1:]


def log_heights(marks: Tensor, centres: Tensor, log_width: Tensor) -> Tensor:
    """log N(marks; centres, width²) `[..., J]` for `[..., M]` and `[J, M]`, without NaN marks.

    The squares are expanded, so that it is one matrix product and needs float64.
    """
    known = ~marks.isnan()
    origin = centres.detach().mean(0)
    m = torch.where(known, marks - origin, 0.0)
    c = centres - origin
    sharpness = torch.exp(-2 * log_width)
    constant = -(sharpness * c.square() + LOG_2PI) / 2 - log_width
    table = torch.cat([-sharpness / 2, sharpness * c, constant], -1)
    return torch.cat([m.square(), m, known.to(m.dtype)], -1) @ table.T
