"""The Python loop, which serves every call and pays only for what the call uses."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.compiler import trees
from torchfilter.engine.call import Data
from torchfilter.engine.result import Record
from torchfilter.engine.runners.stepwise import Stepwise
from torchfilter.engine.state import Belief, FilterState
from torchfilter.engine.step import (
    Frame,
    Taken,
    columns,
    keeps_predictions,
    make_frames,
    masked_step,
    plain_step,
)
from torchfilter.models.noise import Noise
from torchfilter.models.timeline import Tick
from torchfilter.ops import rows

# A block has at most so many steps, whose beliefs have about so many numbers on a CPU or elsewhere.
_STEPS, _NUMBERS, _NUMBERS_ELSEWHERE = 64, 2**16, 2**24


class _Slot(NamedTuple):
    """A step of a chunk, and what is known about it beforehand."""

    index_in_chunk: int
    frame: Frame
    plain: bool  # Every row has data, and none is padded.
    complete: bool  # No channel is missing.


class EagerSteps(Stepwise):
    """Takes a block of steps, and then works out their means and variances as one batch.

    Where values are free to read, it first takes the block with no masks against failures. If one
    turns out to have happened, it takes the block again, with the same noise.
    """

    name = "eager"

    def __call__(self, state: FilterState, data: Data) -> tuple[FilterState, Record]:
        frames, time, history = make_frames(self.f.model, data, state.time, state.history)
        belief = state.belief
        on_host = rows.on_host(frames.y) and all(map(rows.on_host, belief))
        slots = _slots(frames)
        size = self._block_size(belief, on_host)
        self._keys = frames.keys
        self._draws: dict[object, object] = {}
        records = []
        for start in range(0, len(slots), size):
            block = slots[start : start + size]
            done = None
            if on_host and any(slot.plain for slot in block):
                # After a failure, a user's function may raise on what it is handed.
                with suppress(ArithmeticError, IndexError, RuntimeError, ValueError):
                    done = self._unmasked(belief, block)
            if done is None:
                done = self._masked(belief, block)
            belief, taken = done
            records.append(columns(self.f, self.plan, taken))
        shape = data.steps, len(data.y)
        joined = [_join(column).unflatten(0, shape) for column in zip(*records, strict=True)]
        return FilterState(belief, time, history), Record.of(joined)

    def _block_size(self, belief: Belief, on_host: bool) -> int:
        # A function in `keep` may know which row is which, unless it is marked `rowwise`.
        if not all(isinstance(what, str) or hasattr(what, "rowwise") for _, what in self.plan.keep):
            return 1
        room = _NUMBERS if on_host else _NUMBERS_ELSEWHERE
        return max(1, min(_STEPS, room // sum(x.numel() for x in belief)))

    def _noise(self, slot: _Slot) -> Noise | None:
        if self._keys is None:
            return None
        return Noise(self._keys, slot.index_in_chunk, 0, self._draws)

    def _unmasked(self, belief: Belief, block: list[_Slot]) -> tuple[Belief, Taken] | None:
        """The block as if no step could fail, or None if one did."""
        no_row = torch.zeros(len(block[0].frame.y), dtype=torch.bool, device="cpu")
        steps = []
        for slot in block:
            noise = self._noise(slot)
            if slot.plain:
                predicted, corrected, log_likelihood, diagnostics = plain_step(
                    self.f, self.plan, belief, slot.frame, noise, slot.complete
                )
                step = Taken(corrected, predicted, log_likelihood, no_row, no_row, diagnostics)
            else:
                step = masked_step(self.f, self.plan, belief, slot.frame, noise)
            steps.append(step)
            belief = step.belief
        taken = self._as_one(steps)
        sound = taken.belief.is_sound() & taken.log_likelihood.isfinite()
        if rows.on_host(sound) and sound.all():
            return belief, taken
        return None

    def _masked(self, belief: Belief, block: list[_Slot]) -> tuple[Belief, Taken]:
        steps = []
        for slot in block:
            steps.append(masked_step(self.f, self.plan, belief, slot.frame, self._noise(slot)))
            belief = steps[-1].belief
        return belief, self._as_one(steps)

    def _as_one(self, steps: list[Taken]) -> Taken:
        if len(steps) == 1:
            return steps[0]
        beliefs, predictions, *flags, diagnostics = zip(*steps, strict=True)
        belief = predicted = rows.map_fields(lambda *xs: torch.cat(xs), *beliefs)
        if keeps_predictions(self.plan):
            predicted = rows.map_fields(lambda *xs: torch.cat(xs), *predictions)
        log_likelihood, diverged, held = map(torch.cat, flags)
        joined = None if diagnostics[0] is None else torch.cat(diagnostics)
        return Taken(belief, predicted, log_likelihood, diverged, held, joined)


def _join(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts))


def _slots(frames: Frame) -> list[_Slot]:
    steps = len(frames.y)
    plain = complete = [False] * steps
    if rows.on_host(frames.observed):
        seen = frames.observed[:, :, 0].any(-1)
        plain = (seen if frames.active is None else seen & frames.active).all(-1).tolist()
        complete = frames.observed.all((1, 2, 3)).tolist()

    def each(fields: Sequence[Tensor | None]) -> zip:
        return zip(*[[None] * steps if x is None else x.unbind() for x in fields], strict=True)

    timing = frames.tick[:3]
    u = frames.tick.u
    inputs = [None] * steps if u is None else trees.unbind(u)
    columns = zip(each(timing), inputs, each((*frames[1:-1], None)), strict=True)
    found = [Frame(Tick(dt, start, end, u), *rest) for (dt, start, end), u, rest in columns]
    return list(map(_Slot, range(steps), found, plain, complete))
