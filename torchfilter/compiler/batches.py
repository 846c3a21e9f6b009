"""Running a step that was compiled for some number of rows on another number."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchfilter.compiler import trees
from torchfilter.compiler.trees import Carry, Repeated
from torchfilter.ops.rows import as_accelerator, map_fields

Found = TypeVar("Found")


class Batches:
    """For each kind of step, the rows that it was compiled for, and whether others may be added."""

    def __init__(self) -> None:
        self._compiled: dict[Hashable, list[int]] = {}
        self._verdicts: dict[Hashable, bool] = {}

    def choose(
        self,
        step: Repeated,
        context: Any,
        carry: Any,
        xs: Any,
        wanted: int,
        capture: Callable[[int], tuple[Found, dict[Hashable, Any]]],
        slack: int = 1,
    ) -> tuple[int, Found]:
        """How many rows to run at a time, of which `wanted` would be best, and their graph.

        A number that has been compiled for is taken if it is no more than `slack` times smaller.
        Any but the batch's own needs a step that treats each row by itself. `capture` gives the
        graph for a number of rows, with notes that last as long as that graph is the step's.
        """
        x = trees.map_tensors(lambda values: values[0], xs)
        batch = len(carry[0])
        each = tuple(v.shape[1:] for v in trees.tensors((carry, x)))
        kind = _signature((step, context)), each, carry[0].dtype, torch.is_grad_enabled()
        known = self._compiled.setdefault(kind, [])
        for rows in (*sorted(n for n in known if slack * n >= wanted)[:1], wanted, batch):
            if rows == batch:
                found, _ = capture(rows)
                break
            key = (kind, batch, rows)
            is_new = key not in self._verdicts
            if is_new:
                self._verdicts[key] = _treats_rows_apart(step, context, carry, x, rows)
            if not self._verdicts[key]:
                continue
            # The model may have changed since that verdict, and would then have another graph.
            found, notes = capture(rows)
            note = ("rows are apart", batch)
            if note not in notes:
                notes[note] = is_new or _treats_rows_apart(step, context, carry, x, rows)
            if notes[note]:
                break
        if rows not in known:
            known.append(rows)
        return rows, found


def pad(carry: Carry, xs: Any, rows: int) -> tuple[Carry, Any]:
    """Copies of the last row fill the batch up to a multiple of `rows`. `xs` has time first."""
    first = next(iter(carry))
    spare = -len(first) % rows
    if not spare:
        return carry, xs
    index = torch.arange(len(first) + spare, device=first.device).clamp_max(len(first) - 1)
    return map_fields(lambda x: x[index], carry), trees.map_tensors(lambda x: x[:, index], xs)


def trim(carry: Carry, ys: Sequence[Tensor], batch: int) -> tuple[Carry, Sequence[Tensor]]:
    if len(next(iter(carry))) == batch:
        return carry, ys
    return map_fields(lambda x: x[:batch], carry), [y[:, :batch] for y in ys]


@torch.no_grad()
def _treats_rows_apart(step: Repeated, context: Any, carry: Any, x: Any, rows: int) -> bool:
    """Whether each row gets the same results in a batch of `rows`, whatever the values.

    It does not if the model holds a value for each row, or mixes them.
    """
    from torchfilter.compiler import independence  # An eager call must not need its private names.

    batch = len(carry[0])
    device = carry[0].device

    def with_rows(count: int) -> Any:
        index = torch.arange(count, device=device) % batch
        return trees.map_tensors(lambda value: value[index], (carry, x))

    # An axis of length 1 broadcasts, so its graph is no guide. A single row is tried as well.
    larger = max(batch, rows)
    smaller = min(batch, rows) if min(batch, rows) > 1 else larger + 1
    given = {count: with_rows(count) for count in (smaller, larger)}
    with as_accelerator(carry[0]):  # Where no branch depends on a value.
        if independence.obstacle(lambda count: step(*context, *given[count]), (smaller, larger)):
            return False
    if min(batch, rows) > 1:
        return True
    try:
        single, among_others = (step(*context, *with_rows(count)) for count in (1, larger))
    except (RuntimeError, ValueError, IndexError):
        return False
    pairs = zip(trees.tensors(single), trees.tensors(among_others), strict=True)
    return all(len(a) == 1 and _is_close(a, b[:1]) for a, b in pairs)


def _is_close(a: Tensor, b: Tensor) -> bool:
    """Up to rounding, in which a factorisation of one matrix differs from that of a batch."""
    if b.numel():
        typical = float(b.double().nan_to_num(0, 0, 0).abs().median())
    else:
        typical = 0.0
    return torch.allclose(a, b, 1e-4, 1e-5 + 1e-4 * typical, equal_nan=True)


def _signature(tree: Any) -> tuple[Hashable, ...]:
    return tuple(
        (leaf.shape, leaf.dtype)
        if isinstance(leaf, Tensor)
        else getattr(leaf, "__code__", type(leaf))
        for leaf in trees.leaves(tree)
    )
