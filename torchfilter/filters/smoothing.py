"""The one backward loop, for smoothers and for sampling paths."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchfilter.filters import data as data_module
from torchfilter.filters import loop
from torchfilter.filters.beliefs import FilterState
from torchfilter.filters.recursion import Recursion
from torchfilter.filters.result import (
    BELIEF,
    HELD,
    FilterResult,
    Requests,
    belief_requests,
    collect,
)
from torchfilter.filters.sweeps.base import Sweep, kept_at_once
from torchfilter.models.noise import Noise
from torchfilter.models.step import Step
from torchfilter.ops import rows

_BACKWARD_STREAM = 2**22
# The steps of the signal that lead to step k, with the noise that the filter had.
Moves = Callable[[int], list[Step]]


class Backward:
    """A pass from the last step to the first. What it carries is a named tuple, batch first."""

    stochastic: ClassVar[bool] = False
    # Whether a sweep's smoother gives the same result.
    exact: ClassVar[bool] = False
    advice: ClassVar[str] = "the model's prediction is not finite"

    def prepare(self, beliefs: list[Any], moves: Moves, held: Tensor, alike: bool) -> list[Any]:
        """What `start` and `back` get for each step: by default, the filtered belief."""
        return beliefs

    def start(self, last: Any, step: Step) -> Any:
        """The carry at the last step. `step` has the noise and the periods."""
        return last

    def back(self, carry: Any, belief: Any, moves: list[Step], noise: Noise) -> Any:
        """The carry at the step of `belief`, from the one that `moves` lead to."""
        raise NotImplementedError

    def view(self, carry: Any) -> Any:
        return carry


def run(
    f: Recursion,
    backward: Backward,
    plan: loop.Plan,
    state: FilterState,
    data: data_module.Data,
    key: Tensor | None,
) -> FilterResult:
    """Filter, and then go back through the stored beliefs."""
    early = tuple(r for r in plan.keep if isinstance(r[1], str) and r[1].startswith("predicted"))
    late = tuple(r for r in plan.keep if r not in early)
    if any(name.startswith(BELIEF) for name, _ in late):
        raise ValueError(
            "keep has 'belief'; expected its parts, such as 'covariance', when smoothing"
        )
    stored = (*early, *belief_requests(f.belief_type), (HELD, HELD))
    out = f.run(plan._replace(keep=stored), state, data)
    held, stacked = out.kept.pop(HELD), out.kept.pop("belief")
    sweep = loop.find_sweep(f, plan, state.belief, data) if backward.exact else None
    plan = plan._replace(keep=late)
    if sweep is None or out.failed.any():
        record = _step_back(f, backward, plan, state, data, stacked, held, key)
    else:
        record = _sweep_back(sweep, late, stacked)
    mean, variance, *columns = (x.transpose(0, 1)[:, : data.y.shape[1]] for x in record)
    broken = ~mean.isfinite().all(-1)
    if f.validate and rows.has_values(broken) and (broken.any(1) & ~out.failed.any(1)).any():
        raise ValueError(f"the backward pass is not finite: {backward.advice}")
    kept_all = {**out.kept, **loop.name_kept(f, late, tuple(columns))}
    failed = torch.logical_or(out.failed, broken)
    return out._replace(
        mean=mean.to(out.mean), variance=variance.to(out.mean), failed=failed, kept=kept_all
    )


def _sweep_back(sweep: Sweep, keep: Requests, stacked: Any) -> loop.Record:
    smoothed = sweep.smooth(rows.map_fields(lambda x: x.transpose(0, 1), stacked))
    like = smoothed[0][..., 0]
    return (*smoothed.summarise(None), *kept_at_once(keep, lambda: smoothed, lambda: None, like))


def _step_back(
    f: Recursion,
    backward: Backward,
    plan: loop.Plan,
    state: FilterState,
    data: data_module.Data,
    stacked: Any,
    held: Tensor,
    key: Tensor | None,
) -> loop.Record:
    steps = data.y.shape[1]
    beliefs = [
        f.belief_type(*fields) for fields in zip(*[x.unbind(1) for x in stacked], strict=True)
    ]
    frames = (
        data_module.unbind(data_module.make_frames(f.model, data, *state[1:])[0]) if steps else []
    )
    forward_only = plan._replace(observation=None)

    def moves(k: int) -> list[Step]:
        return loop.make_steps(f, forward_only, frames[k])[0]

    def noise(k: int) -> Any:
        return None if key is None else Noise(key, stream=_BACKWARD_STREAM + k * 2**10)

    items = backward.prepare(
        beliefs or [state.belief], moves, held, plan.signal is not None and plan.signal.fixed
    )
    carry = backward.start(
        items[-1], Step(state.belief[0].new_ones(1, 1, 1), period=plan.period, noise=noise(-1))
    )
    records = []
    for k in range(len(items) - 1, -1, -1):
        if k < steps - 1:
            carry = rows.pick_fields(
                held[:, k + 1], carry, backward.back(carry, items[k], moves(k + 1), noise(k))
            )
        view = backward.view(carry)
        kept = [
            collect(what, view, functools.partial(backward.view, carry), plan.period)
            for _, what in plan.keep
        ]
        records.append((*view.summarise(plan.period), *kept))
    return loop.stack(records[::-1])
