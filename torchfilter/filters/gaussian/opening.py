"""The first steps of a run whose prior is wide or infinite.

Until the data have narrowed the prior, the belief is a `SplitBelief` and the steps are eager. The
rest of the call is an ordinary one from there, and takes whichever path suits it.
"""

import contextlib
import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.compiler import trees
from torchfilter.engine import doubts, loop, smoothing
from torchfilter.engine.data import window
from torchfilter.engine.paths import Explanation
from torchfilter.engine.result import BELIEF, FilterResult, belief_requests
from torchfilter.engine.runners.eager import EagerSteps
from torchfilter.engine.smoothing import Backward
from torchfilter.engine.state import FilterState
from torchfilter.engine.step import Call
from torchfilter.filters.gaussian.adjoint import BrysonFrazier
from torchfilter.filters.gaussian.belief import (
    WIDE,
    AnyGaussian,
    GaussianBelief,
    SplitBelief,
    is_wide,
    joined,
    with_roots,
    without_roots,
)
from torchfilter.filters.gaussian.smoother import GaussianPaths, RauchTungStriebel
from torchfilter.models.observations import GaussianObservation
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.ops import checks, rows
from torchfilter.ops.random import Generators

# A direction that so many steps have not narrowed may never be seen, and is allowed to be wider.
_PATIENCE, _TOLERATED = 64, 1e3
# Results have the module's dtype, so the smoothed moments are handed back in two parts.
_JUNCTION = (("_leading", "_leading"), ("_remainder", "_remainder"))


class Opening(NamedTuple):
    """How many steps need a split belief, the whole call in that form, and the state after them."""

    steps: int = 0
    call: Call | None = None
    end: FilterState | None = None  # It has no gradient.


def _open(call: Call) -> Opening:
    """Take steps in stretches of growing length, with a look at the belief after each."""
    f, belief, steps = call.f, call.state.belief, call.data.y.shape[1]
    is_split = isinstance(belief, SplitBelief)
    if not steps:
        return Opening(steps, call) if is_split else Opening()
    limit = WIDE * _resolution(f.model)
    reads = all(map(rows.has_values, belief)) and (f.validate or rows.on_host(belief.mean))
    if not (is_wide(belief, limit) if reads else is_split or f.model.initial.widest > limit):
        return Opening()
    if not (reads and all(map(trees.is_plain, trees.tensors((call.plan, call.data))))):
        return Opening(steps, _as(call, SplitBelief))
    split = _as(call, SplitBelief, eager=True)
    runner = EagerSteps(split._replace(plan=split.plan._replace(keep=())))
    state, done, unit = split.state, 0, f.truncate if f.truncate and f.truncate < steps else 1
    with torch.no_grad():
        while done < steps and (not done or is_wide(state.belief, limit * _allowance(done))):
            more = min(done, runner.chunk) or f.model.state_size
            start, done = done, min(steps, math.ceil((done + more) / unit) * unit)
            state, _ = runner(state, window(call.data, start, done))
            if not all(map(rows.has_values, state.belief)):
                return Opening(steps, _as(call, SplitBelief))
    return Opening(done, split, state)


def _allowance(steps: int) -> float:
    return _TOLERATED if steps >= _PATIENCE else 1.0


def _resolution(model: StateSpaceModel) -> float:
    """The variance that a step of data can leave. Without noise, that is what the signal adds."""
    sharpness = model.observation.sharpness
    if not sharpness.exact or "cov" not in model.signal._signatures:
        return sharpness.resolution
    if (added := model.signal.known("cov")) is None or not rows.on_host(added) or not added.any():
        return sharpness.resolution
    return min(sharpness.resolution, float(added.max()))


def run(call: Call) -> FilterResult:
    """`loop.run`, on the opening and then on the rest."""
    opening, steps = _open(call), call.data.y.shape[1]
    if opening.call is None:
        return _own(call, loop.run(_rest(call, opening, call.state)))
    if opening.steps == steps:
        return _own(call, loop.run(opening.call))
    with _in_parts():
        first = loop.run(between(opening.call, 0, opening.steps))
        rest = loop.run(_rest(call, opening, first.state))
    return _join(call, first, rest, opening.steps)


def explain(call: Call) -> Explanation:
    """The path of the steps after the opening, and its length."""
    opening = _open(call)
    if opening.call is None:
        return loop.explain(_rest(call, opening, call.state))
    goes_on = opening.steps < call.data.y.shape[1]
    path = loop.explain(_rest(call, opening, opening.end) if goes_on else opening.call)
    if opening.end is None:
        return path
    note = {f"faster path for the first {opening.steps} steps": "the prior is wide or infinite"}
    return path._replace(obstacles=(path.obstacles if goes_on else {}) | note)


@dataclass
class Smoothing:
    """`smoothing.job`: smooth the rest, and go back through the opening from its first step."""

    backward: Backward
    generator: Generators
    state_at: int | None = None
    paths: bool = False

    def _run(self, backward: Backward, call: Call, state_at: int | None) -> FilterResult:
        return smoothing.job(_suited(backward, call), self.generator, state_at, self.paths)(call)

    def __call__(self, call: Call) -> FilterResult:
        backward, state_at, steps = self.backward, self.state_at, call.data.y.shape[1]
        if not isinstance(backward, (RauchTungStriebel, GaussianPaths)):
            return self._run(backward, call, state_at)
        opening = _open(call)
        cut = steps if state_at is None else checks.require_count("state_at", state_at, 0)
        if opening.call is None or opening.steps == steps or cut > steps:
            whole = opening.call or _rest(call, opening, call.state)
            return _own(call, self._run(backward, whole, state_at))
        count, earlier = opening.steps, copy.copy(backward)
        with _in_parts():
            bare = opening.call._replace(plan=opening.call.plan._replace(keep=()))
            later = _rest(call, opening, loop.run(between(bare, 0, count)).state)
            later = later._replace(plan=later.plan._replace(keep=(*later.plan.keep, *_JUNCTION)))
            rest = self._run(backward, later, max(cut - count, 0))
            if isinstance(earlier, GaussianPaths):
                earlier.end = rest.particles[:, 0].double()
            else:
                leading, remainder = (rest.kept.pop(name)[:, 0].double() for name, _ in _JUNCTION)
                earlier.end = GaussianBelief((table := leading + remainder)[:, 0], table[:, 1:])
            first = self._run(earlier, between(opening.call, 0, count + 1), min(cut, count))
        out = _join(call, first, rest, count)
        return out._replace(state=_own(call, first).state) if cut <= count else out


@contextlib.contextmanager
def _in_parts() -> Iterator[None]:
    """Drops what the parts of a call say of failed steps, which `_join` says of the whole."""
    with doubts.gathered() as found:
        known = "failed" in found
        yield
        if not known:
            found.pop("failed", None)


def _suited(backward: Backward, call: Call) -> Backward:
    """The backward pass to use: exact linear sensors have one of their own."""
    sensor, plain = call.f.model.observation, isinstance(call.state.belief, GaussianBelief)
    exact = isinstance(sensor, GaussianObservation) and sensor.linear and sensor.sharpness.exact
    if exact and type(backward) is RauchTungStriebel and plain and call.data.y.shape[1]:
        return BrysonFrazier(backward, call)
    return backward


def _as(call: Call, kind: type[AnyGaussian], eager: bool = False) -> Call:
    """The call for a belief of this kind, made to a copy of the filter that shares all it holds."""
    f, plan, state = copy.copy(call.f), call.plan, call.state
    f.belief_type = kind
    if eager:
        f.compilation, f.parallel = None, False
    keep = tuple(request for request in plan.keep if not request[0].startswith(BELIEF))
    if keep != plan.keep:
        keep += belief_requests(kind._fields)
    belief = with_roots(state.belief) if kind is SplitBelief else joined(state.belief)
    return call._replace(f=f, plan=plan._replace(keep=keep), state=state._replace(belief=belief))


def between(call: Call, start: int, stop: int) -> Call:
    return call._replace(data=window(call.data, start, stop))


def _rest(call: Call, opening: Opening, state: FilterState | None) -> Call:
    """The steps after the opening, as an ordinary call from `state`."""
    assert state is not None
    if not isinstance(state.belief, SplitBelief):
        return call
    f, steps = call.f, call.data.y.shape[1]
    if opening.steps and f.truncate and not opening.steps % f.truncate:
        state = state.detach()
    rest = between(_as(call._replace(state=state), GaussianBelief), opening.steps, steps)
    mean, cov = rest.state.belief
    if f.sweep_types and _starts_alike(call) and torch.equal(cov, cov[:1].expand_as(cov)):
        cov = cov[:1].expand_as(cov)  # A sweep then finds the covariances once for all rows.
    return rest._replace(state=rest.state._replace(belief=GaussianBelief(mean, cov)))


def _starts_alike(call: Call) -> bool:
    """Whether rows with equal covariances also depend alike on what is learned."""
    stages = call.plan.signal, call.plan.observation
    if not all(stage and stage.fixed for stage in stages):
        return False
    terms = trees.tensors([stage.base.terms for stage in stages if stage])
    shared = all(x.stride(0) == 0 for x in call.state.belief[1:])
    return shared and all(len(x) == 1 for x in terms)


def _own(call: Call, out: FilterResult) -> FilterResult:
    """The result, with beliefs of the kind that the filter's callers know."""
    if isinstance(out.state.belief, call.f.belief_type):
        return out
    convert = without_roots if call.f.belief_type is SplitBelief else joined
    kept = {k: convert(x) if isinstance(x, AnyGaussian) else x for k, x in out.kept.items()}
    return out._replace(state=out.state._replace(belief=convert(out.state.belief)), kept=kept)


def _join(call: Call, first: FilterResult, rest: FilterResult, count: int) -> FilterResult:
    """The first `count` steps of one result, and then the other."""
    first, rest = _own(call, first), _own(call, rest)

    def cat(a: Tensor, b: Tensor) -> Tensor:
        return torch.cat([a[:, :count], b], dim=1)

    steps = cat(first.step_log_likelihood, rest.step_log_likelihood)
    total = steps[:, :count].sum(1, dtype=torch.float64) + rest.log_likelihood
    kept = {
        name: rows.map_fields(cat, first.kept[name], x)
        if isinstance(x, tuple)
        else cat(first.kept[name], x)
        for name, x in rest.kept.items()
    }
    moments = cat(first.mean, rest.mean), cat(first.variance, rest.variance)
    failed = cat(first.failed, rest.failed)
    out = FilterResult(*moments, total.to(steps.dtype), steps, failed, rest.state, kept)
    doubts.examine(call.f, out, None)
    return out
