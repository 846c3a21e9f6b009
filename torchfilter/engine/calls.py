"""From a call's checked data to all that its steps need: the state, the keys and the plan."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.engine.data import Data
from torchfilter.engine.plan import Plan
from torchfilter.engine.recursion import Recursion
from torchfilter.engine.result import Keep, read_keep
from torchfilter.engine.state import FilterState
from torchfilter.engine.step import Call
from torchfilter.models.timeline import make_stage
from torchfilter.ops import rows
from torchfilter.ops.random import Generators

_MANY_STEPS = 64


class Prepared(NamedTuple):
    """The plan of an online step, which holds while the `settings` and the model's `values` do."""

    plan: Plan
    settings: tuple[object, ...]
    values: list[Tensor]


def make_call(
    f: Recursion,
    data: Data,
    state: FilterState | None,
    generator: Generators,
    keep: Keep,
    predict: bool = True,
    correct: bool = True,
) -> Call:
    batch, steps = data.y.shape[:2]
    view_type, fields = f.view_type or f.belief_type, f.belief_type._fields
    requests = read_keep(keep, view_type, fields, f.law_fields, f.diagnostics)
    if state is None:
        state, plan = f.initial_state(batch, generator=generator), _plan(f, data, predict, correct)
    else:
        plan = _plan_again(f, data, predict, correct)
    if data.keys is None:
        data = data._replace(keys=f._keys(steps, batch, generator))
    return Call(f, plan._replace(keep=requests), f._adopt(state, batch), data)


def _plan(f: Recursion, data: Data, predict: bool, correct: bool) -> Plan:
    model, dtype, period = f.model, f.working_dtype, f.model.period()
    dt, signal, observation = data.dt, None, None
    if predict:
        parts = f.substeps or model.substeps
        # A compiled loop must get the same kind of terms for every T.
        repeats = f.compilation is not None or f.parallel or data.y.shape[1] >= _MANY_STEPS
        varying = model.signal.time_varying
        signal = make_stage(
            f.prepare_signal, varying, dt, period, dtype, parts, f.share_signal, repeats
        )
    if correct:
        varying = model.observation.time_varying
        observation = make_stage(f.prepare_observation, varying, dt, model.period(True), dtype)
    return Plan(signal, observation, None if period is None else period.to(dtype), ())


def _plan_again(f: Recursion, data: Data, predict: bool, correct: bool) -> Plan:
    """For a run that goes on. Single steps share their checks and terms until the model changes.

    Values are compared, since torch's version counters miss a write through `.data` or NumPy.
    """
    model, settings, values = f.model, (), []
    if data.y.shape[1] == 1 and not data.dt.ndim and rows.on_host(data.dt):
        terms = [*model.signal.constants(), *model.observation.constants()]
        values = [x for x in (data.dt, *terms) if isinstance(x, Tensor)]
        trains = torch.is_grad_enabled() and any(x.requires_grad for x in values)
        if not trains and all(x is not None for x in terms) and all(map(rows.on_host, values)):
            named = [(id(x), x.dtype) if isinstance(x, Tensor) else x for x in terms]
            modes = f.validate, f.compilation, f.working_dtype, torch.is_inference_mode_enabled()
            parts = model.signal, model.observation, f.substeps or model.substeps
            settings = (predict, correct, *parts, *modes, *named)  # type: ignore[assignment]
    kept = f._prepared
    if isinstance(kept, Prepared) and kept.settings == settings:  # noqa: SIM102
        if all(map(torch.equal, kept.values, values)):
            return kept.plan
    if f.validate:
        model.check()
    f._require_no_obstacle()
    plan = _plan(f, data, predict, correct)
    f._prepared = Prepared(plan, settings, [x.clone() for x in values]) if settings else None
    return plan
