"""Running a step that was compiled for some number of rows on another number."""

from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchfilter.compiler import trees
from torchfilter.compiler.trees import Carry, Repeated
from torchfilter.ops.rows import map_fields


class Batches:
    """For each kind of step, the rows that it was compiled for, and whether others may be added."""

    def __init__(self) -> None:
        self._compiled: dict[Hashable, list[int]] = {}
        self._verdicts: dict[Hashable, bool] = {}

    def rows(
        self, step: Repeated, context: Any, carry: Any, x: Any, wanted: int, slack: int = 1
    ) -> int:
        """How many rows to run at a time, of which `wanted` would be best.

        A number that has been compiled for is taken if it is no more than `slack` times smaller.
        Any but the batch's own needs a step that treats each row by itself.
        """
        batch, each = len(carry[0]), tuple(v.shape[1:] for v in trees.tensors((carry, x)))
        kind = _signature((step, context)), each, carry[0].dtype, torch.is_grad_enabled()
        known = self._compiled.setdefault(kind, [])
        for rows in (*sorted(n for n in known if slack * n >= wanted)[:1], wanted, batch):
            if rows != batch and (key := (kind, batch, rows)) not in self._verdicts:
                self._verdicts[key] = _treats_rows_alike(step, context, carry, x, rows)
            if rows == batch or self._verdicts[kind, batch, rows]:
                break
        known += [rows] * (rows not in known)
        return rows


def pad(carry: Carry, xs: Any, rows: int) -> tuple[Carry, Any]:
    """Copies of the last row fill the batch up to a multiple of `rows`. `xs` has time first."""
    first = next(iter(carry))
    if not (spare := -len(first) % rows):
        return carry, xs
    index = torch.arange(len(first) + spare, device=first.device).clamp_max(len(first) - 1)
    return map_fields(lambda x: x[index], carry), trees.map_tensors(lambda x: x[:, index], xs)


def trim(carry: Carry, ys: Sequence[Tensor], batch: int) -> tuple[Carry, Sequence[Tensor]]:
    if len(next(iter(carry))) == batch:
        return carry, ys
    return map_fields(lambda x: x[:batch], carry), [y[:, :batch] for y in ys]


@torch.no_grad()
def _treats_rows_alike(step: Repeated, context: Any, carry: Any, x: Any, rows: int) -> bool:
    """Whether the last rows get the same results in a batch of `rows`.

    They do not if the model holds a value for each row, or mixes them.
    """
    batch, shared = len(carry[0]), min(rows, len(carry[0]))
    index = torch.arange(rows, device=carry[0].device).add(batch - shared).clamp_max(batch - 1)
    whole = trees.tensors(step(*context, carry, x))
    try:
        part = step(*context, *trees.map_tensors(lambda value: value[index], (carry, x)))
    except (RuntimeError, ValueError, IndexError):
        return False
    return all(
        len(b) == rows and _is_close(a[-shared:], b[:shared])
        for a, b in zip(whole, trees.tensors(part), strict=True)
    )


def _is_close(a: Tensor, b: Tensor) -> bool:
    """Up to rounding, in which a factorisation of one matrix differs from that of a batch."""
    typical = float(b.double().nan_to_num(0, 0, 0).abs().median()) if b.numel() else 0.0
    return torch.allclose(a, b, 1e-4, 1e-5 + 1e-4 * typical, equal_nan=True)


def _signature(tree: Any) -> tuple[Hashable, ...]:
    return tuple(
        (leaf.shape, leaf.dtype)
        if isinstance(leaf, Tensor)
        else getattr(leaf, "__code__", type(leaf))
        for leaf in trees.leaves(tree)
    )
