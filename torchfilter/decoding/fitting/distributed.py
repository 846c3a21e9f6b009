"""Sharing the streams of a training run between processes. With one, each call does nothing."""

from typing import Any

import torch
from torch import Tensor, distributed


def _joined() -> bool:
    return distributed.is_available() and distributed.is_initialized()


def is_first() -> bool:
    return not _joined() or distributed.get_rank() == 0


def processes() -> int:
    return distributed.get_world_size() if _joined() else 1


def my_rows(count: int) -> range:
    """This process's share of `count` rows."""
    rank = distributed.get_rank() if _joined() else 0
    size = processes()
    if count < size:
        raise ValueError(
            f"there are {size} processes; expected at most {count}, one for each stream"
        )
    return range(rank * count // size, (rank + 1) * count // size)


def add_up(tensors: list[Tensor]) -> None:
    """Replace each tensor by its sum over the processes, in one exchange."""
    if _joined():
        flat = torch.cat([x.flatten() for x in tensors])
        distributed.all_reduce(flat)
        for x, total in zip(tensors, flat.split([x.numel() for x in tensors]), strict=True):
            x.copy_(total.view_as(x))


def join_rows(x: Tensor) -> Tensor:
    """The rows of all processes, in order, on the CPU."""
    if not _joined():
        return x.cpu()
    parts: list[Any] = [None] * distributed.get_world_size()
    distributed.all_gather_object(parts, x.cpu())
    return torch.cat(parts)


def from_first(value: Any) -> Any:
    """The first process's `value`."""
    box = [value]
    if _joined():
        distributed.broadcast_object_list(box)
    return box[0]
