"""Running sums that `torch.use_deterministic_algorithms` allows on every device."""

import torch
from torch import Tensor

from torchfilter.ops import rows


def running(x: Tensor) -> Tensor:
    """`x.cumsum(-1)`, which torch lists among what it refuses for floats on CUDA in that mode.

    An accelerator adds in log n rounds instead, each reaching twice as far back. The order is
    fixed, and rounding grows as log n.
    """
    if x.device.type in rows.HOST_DEVICES:
        return x.cumsum(-1)
    reach = 1
    while reach < x.shape[-1]:
        x = torch.cat([x[..., :reach], x[..., reach:] + x[..., :-reach]], -1)
        reach *= 2
    return x


def cumulative(x: Tensor) -> Tensor:
    """`running` only in that mode, where its rounds would cost too much otherwise."""
    if torch.are_deterministic_algorithms_enabled():
        return running(x)
    return x.cumsum(-1)
