"""A call's `inputs`: one array, or a dict of them that is then treated entry by entry."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchfilter.ops.arrays import Values

GivenInputs = Values | Mapping[str, Values] | None
Inputs = Tensor | dict[str, Tensor] | None


def read_each(read: Callable[[str, Any], Tensor], inputs: GivenInputs | Inputs) -> Inputs:
    """`read` gets each array, after the name by which an error should call it."""
    if inputs is None:
        return None
    if not isinstance(inputs, Mapping):
        return read("inputs", inputs)
    if not inputs:
        raise ValueError("inputs is an empty dict; expected at least one array, or None")
    return {key: read(f"inputs[{key!r}]", values) for key, values in inputs.items()}


def map_inputs(fn: Callable[[Tensor], Tensor], inputs: Inputs) -> Inputs:
    return read_each(lambda _, values: fn(values), inputs)


def side_by_side(u: Tensor | dict[str, Tensor], dtype: torch.dtype) -> Tensor:
    """A step's inputs as a layer takes them: a dict's entries in the order of their sorted keys."""
    if isinstance(u, Tensor):
        return u
    return torch.cat([u[key].flatten(2).to(dtype) for key in sorted(u)], dim=-1)
