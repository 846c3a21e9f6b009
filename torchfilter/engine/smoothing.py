"""The one backward loop, for smoothers and for sampling paths."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchfilter.compiler import trees
from torchfilter.engine import data as data_module
from torchfilter.engine import loop
from torchfilter.engine.recursion import Recursion
from torchfilter.engine.result import BELIEF, HELD, FilterResult, Requests, belief_requests, collect
from torchfilter.engine.runners.sweep import Sweep, kept_at_once
from torchfilter.engine.state import FilterState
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
    sweep = loop.find_sweep(f, plan, state.belief, data) if backward.exact else None
    plain = sweep is not None and sweep.smooths_moments and not plan.keep
    if sweep and plain and not (out := f._run(plan, state, data)).failed.any():
        mean, variance = sweep.smooth_moments(out.mean.transpose(0, 1), data)
        return out._replace(mean=mean.transpose(0, 1), variance=variance.transpose(0, 1))
    stored = (*early, *belief_requests(f.belief_type), (HELD, HELD))
    out = f._run(plan._replace(keep=stored), state, data)
    held, stacked = out.kept.pop(HELD), out.kept.pop("belief")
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
    frames = data_module.make_frames(f.model, data, *state[1:])[0] if steps else None
    each, forward_only = trees.unbind(frames) if steps else [], plan._replace(observation=None)
    items = backward.prepare(
        beliefs or [state.belief],
        lambda k: loop.make_steps(f, forward_only, each[k])[0],
        held,
        plan.signal is not None and plan.signal.fixed,
    )
    noise: Any = None if key is None else Noise(key, stream=_BACKWARD_STREAM)
    carry = backward.start(
        items[-1], Step(state.belief[0].new_ones(1, 1, 1), period=plan.period, noise=noise)
    )
    records = [loop.stack([_record(backward, plan, carry)])]
    context, runner = (f, backward, forward_only), getattr(f._runner, "backward", None)
    for stop in range(steps - 1, 0, -loop.CHUNK):
        links = [
            _Link(items[k - 1], each[k], held[:, k], None if key is None else key[0] ^ k)
            for k in range(stop, max(0, stop - loop.CHUNK), -1)
        ]
        if runner and (done := runner.repeat(_go_back, context, carry, trees.stack(links))):
            carry, record = done
        else:
            taken = []
            for link in links:
                carry, record = _go_back(*context, carry, link)
                taken.append(record)
            record = loop.stack(taken)
        records.append(record)
    return tuple(torch.cat(column).flip(0) for column in zip(*records, strict=True))


class _Link(NamedTuple):
    """What leads from a step back to the one before it, which has `item`."""

    item: Any
    frame: data_module.Frame
    held: Tensor
    key: Tensor | None


def _go_back(
    f: Recursion, backward: Backward, plan: loop.Plan, carry: Any, link: _Link
) -> tuple[Any, loop.Record]:
    noise: Any = None if link.key is None else Noise(link.key[None], stream=_BACKWARD_STREAM)
    moved = backward.back(carry, link.item, loop.make_steps(f, plan, link.frame)[0], noise)
    carry = rows.pick_fields(link.held, carry, moved)
    return carry, _record(backward, plan, carry)


def _record(backward: Backward, plan: loop.Plan, carry: Any) -> loop.Record:
    view = backward.view(carry)
    kept = [collect(what, view, lambda: view, plan.period) for _, what in plan.keep]
    return (*view.summarise(plan.period), *kept)
