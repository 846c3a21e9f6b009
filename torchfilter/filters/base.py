"""The base class of filters: whole sequences, online use and compilation."""

from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchfilter.filters import loop
from torchfilter.filters.beliefs import FilterState
from torchfilter.filters.data import Data, add_batch_axis, no_data, read_data, read_step
from torchfilter.filters.fusion import Fusion
from torchfilter.filters.result import FilterResult, Keep, read_keep
from torchfilter.models.component import Values
from torchfilter.models.noise import Noise
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.ops import checks
from torchfilter.ops.random import Generators, draw_keys
from torchfilter.ops.rows import map_fields

_INITIAL_STREAM = 2**21


class Filter(nn.Module):
    """A recursive estimate of a model's hidden state.

    A subclass names its `belief_type` and writes `obstacle`, `initial_belief`, `predict_belief`
    and `correct_belief`. The time loop gives it everything else.

    Args:
        model: The state-space model. Its parameters are this module's.
        substeps: Into how many parts to split each step of a continuous signal; by default, the
            model's number.
        validate: Whether to check the values of arguments and parameters on each call. The
            check makes an accelerator wait, once a call.
    """

    belief_type: ClassVar[Any]
    view_type: ClassVar[Any] = None
    stochastic: ClassVar[bool] = False

    def __init__(
        self, model: StateSpaceModel, *, substeps: int | None = None, validate: bool = True
    ) -> None:
        super().__init__()
        if not isinstance(model, StateSpaceModel):
            raise ValueError(f"model is a {type(model).__name__}; expected a StateSpaceModel")
        if reason := self.obstacle(model):
            others = ", ".join(sorted(_filters_for(model, Filter)))
            raise ValueError(f"{type(self).__name__} {reason}. Filters for this model: {others}")
        self.model, self.validate = model, validate
        self.substeps = None if substeps is None else model.read_substeps(substeps)
        self.fusion: Fusion | None = None
        self._pending: tuple[Any, ...] | None = None
        for name in (*self.belief_type._fields, "_clock", "_history"):
            self.register_buffer(name, None, persistent=False)

    # What a subclass writes.

    @classmethod
    def obstacle(cls, model: StateSpaceModel) -> str | None:
        """Why this filter cannot serve `model`, as in "needs ...", or None if it can."""
        return None

    def initial_belief(self, batch: int, step: Step) -> Any:
        """The belief before the first step."""
        raise NotImplementedError

    def predict_belief(self, belief: Any, step: Step) -> Any:
        """Move the belief through one step, or substep, of the signal."""
        raise NotImplementedError

    def correct_belief(
        self, belief: Any, y: Tensor, step: Step, period: Tensor | None
    ) -> tuple[Any, Tensor]:
        """Condition on `y` `[B, 1, L]`; also give its log-likelihood `[B]`, -inf if impossible.

        `period` marks the angles of the state, while `step.period` marks those of `y`.
        """
        raise NotImplementedError

    # What a subclass may replace.

    @property
    def working_dtype(self) -> torch.dtype:
        """The dtype of steps. Results have the module's dtype in any case."""
        return torch.promote_types(self.model.anchor.dtype, torch.float32)

    @property
    def belief_dtype(self) -> torch.dtype:
        return self.working_dtype

    @property
    def belief_shape(self) -> tuple[int, ...]:
        """The shape of the belief's first field, without its batch axis."""
        return (self.model.state_size,)

    def view(self, belief: Any) -> Any:
        """The belief as results and `keep` functions see it, an instance of `view_type`."""
        return belief

    def share_signal(self, step: Step) -> Any:
        """Terms that do not depend on dt, for `prepare_signal` to find in `step.terms`."""
        return None

    def prepare_signal(self, step: Step) -> Any:
        return self.model.signal.prepare(step)

    def prepare_observation(self, step: Step) -> Any:
        return self.model.observation.prepare(step)

    def predict_interval(self, belief: Any, moves: list[Step]) -> Any:
        """Move the belief through the substeps between two observations."""
        for step in moves:
            belief = self.predict_belief(belief, step)
        return belief

    def advance(
        self, belief: Any, y: Tensor, moves: list[Step], step: Step, period: Tensor | None
    ) -> tuple[Any, Any, Tensor]:
        """One whole step: the predicted belief, the corrected one and the log-likelihood."""
        predicted = self.predict_interval(belief, moves)
        return predicted, *self.correct_belief(predicted, y, step, period)

    def run(self, plan: loop.Plan, state: FilterState, data: Data) -> FilterResult:
        """The time loop, for checked arguments."""
        return loop.run(self, plan, state, data)

    # Whole sequences.

    def forward(
        self,
        y: Values,
        *,
        dt: Values | None = None,
        inputs: Values | None = None,
        lengths: Values | None = None,
        state: FilterState | None = None,
        generator: Generators = None,
        keep: Keep = None,
    ) -> FilterResult:
        """Filter a batch of sequences. The module, and any belief it holds, stays unchanged.

        Args:
            y: `[B, T, L]`, or `[T, L]` for results without a batch axis. NaN means missing.
            dt: For a continuous signal, the length of each step: a number, `[T]` or `[B, T]`.
            inputs: `[B, T, ...]`, handed step by step to the functions that declare `u`.
            lengths: `[B]`: how many steps of each row are data. The rest is ignored.
            state: Where to start; by default, the model's initial law.
            generator: The source of randomness, or a sequence with one for each row; by default,
                torch's global seed.
            keep: What else to store for each step: names, functions of the belief, or a dict.
        """
        if torch.compiler.is_compiling():
            # An enclosing `torch.compile` would unroll T steps, and again for every new T.
            outside = torch.compiler.disable(Filter.forward)
            return outside(
                self,
                y,
                dt=dt,
                inputs=inputs,
                lengths=lengths,
                state=state,
                generator=generator,
                keep=keep,
            )
        y, inputs, single = add_batch_axis(y, inputs)
        with torch.autocast(self._autocast_device, enabled=False):
            data = read_data(self.model, y, dt, inputs, lengths, self.validate)
            result = self.run(*self._set_up(data, state, generator, keep))
        return result.select(0) if single else result

    def forecast(
        self,
        steps: int,
        *,
        dt: Values | None = None,
        inputs: Values | None = None,
        state: FilterState | None = None,
        generator: Generators = None,
        keep: Keep = None,
    ) -> FilterResult:
        """The beliefs `[B, steps, ...]` that follow `state`, or the initial law, with no data.

        For finite states and grids this solves the master and Fokker-Planck equations.
        """
        batch = (
            len(state.time)
            if isinstance(state, FilterState)
            else 1
            if inputs is None
            else len(torch.as_tensor(inputs))
        )
        y = no_data(self.model, state, batch, checks.require_count("steps", steps, minimum=0))
        with torch.autocast(self._autocast_device, enabled=False):
            data = read_data(self.model, y, dt, inputs, None, self.validate)
            return self.run(*self._set_up(data, state, generator, keep, correct=False))

    def _set_up(
        self,
        data: Data,
        state: FilterState | None,
        generator: Generators,
        keep: Keep,
        correct: bool = True,
    ) -> tuple[loop.Plan, FilterState, Data]:
        batch, steps = data.y.shape[:2]
        requests = read_keep(keep, self.view_type or self.belief_type)
        if state is None:
            state = self.initial_state(batch, generator=generator)
        elif self.validate:
            self.model.check()
        state, data = (
            self._adopt(state, batch),
            data._replace(keys=self._keys(steps, batch, generator)),
        )
        return loop.make_plan(self, data, requests, correct=correct), state, data

    def initial_state(
        self, batch: int = 1, *, time: Values | None = None, generator: Generators = None
    ) -> FilterState:
        """The state before any data, at `time` (a number or `[B]`) or the model's start time."""
        batch, like = checks.require_count("batch", batch), self.model.anchor
        if self.validate:
            self.model.check()
        clock = torch.full((batch,), self.model.start_time, dtype=torch.float64, device=like.device)
        if time is not None:
            given = torch.as_tensor(time, dtype=torch.float64)
            if given.shape not in ((), (batch,)):
                raise checks.shape_error("time", given, f"a number or [{batch}]")
            checks.require_finite("time", given)
            clock = clock.copy_(given)
        keys, period = self._keys(1, batch, generator), self.model.period()
        step = Step(
            like.new_ones(1, 1, 1, dtype=self.working_dtype),
            period=None if period is None else period.to(self.working_dtype),
            noise=None if keys is None else Noise(keys.T, stream=_INITIAL_STREAM),  # type: ignore[arg-type]
        )
        self.model.initial.require_batch(batch)
        with torch.autocast(self._autocast_device, enabled=False):
            return FilterState(self.initial_belief(batch, step), clock)

    def compile(self, **options: Any) -> Self:  # type: ignore[override]
        """Fuse the time loop with `torch.compile`, which takes the `options`.

        Calls stay the same and so, up to rounding, do results. The first call with new shapes
        compiles, but T is not one of them. If compiling fails, one warning says why and the
        filter runs eagerly.
        """
        self.fusion = Fusion(options)
        return self

    @property
    def compiled(self) -> bool:
        """Whether `compile` was called and has not had to give up."""
        return self.fusion is not None and self.fusion.working

    # Online use.

    def reset(
        self, batch: int = 1, *, time: Values | None = None, generator: Generators = None
    ) -> None:
        """Hold the initial belief for `batch` rows in the module's buffers."""
        self.state = self.initial_state(batch, time=time, generator=generator)

    @property
    def state(self) -> FilterState | None:
        """The state that the module holds, or None before `reset`. Assign one to restore it."""
        if self._buffers["_clock"] is None:
            return None
        belief = self.belief_type(*[self._buffers[name] for name in self.belief_type._fields])
        return FilterState(
            belief, self._buffers["_clock"].view(torch.float64), self._buffers["_history"]
        )

    @state.setter
    def state(self, state: FilterState | None) -> None:
        values: list[Any] = [None] * (len(self.belief_type._fields) + 2)
        if state is not None:
            state = self._adopt(state)
            # Held as integers, the clock's bits survive `.float()` on the module.
            values = [*state.belief, state.time.contiguous().view(torch.int64), state.history]
        self._buffers.update(
            zip((*self.belief_type._fields, "_clock", "_history"), values, strict=True)
        )
        self._pending = None

    def step(
        self,
        y: Values,
        *,
        dt: Values | None = None,
        inputs: Values | None = None,
        generator: Generators = None,
        keep: Keep = None,
    ) -> FilterResult:
        """Predict and correct the held belief with `y` `[B, L]`. The result has no time axis.

        `dt` is a number or `[B]`, and `inputs` is `[B, ...]`. The held belief keeps its graph:
        step under `torch.no_grad()`, or detach the state, unless you mean to train through it.
        """
        return self._online(y, dt, inputs, generator, keep, predict=True)

    def predict(
        self,
        *,
        dt: Values | None = None,
        inputs: Values | None = None,
        generator: Generators = None,
        keep: Keep = None,
    ) -> FilterResult:
        """The first half of `step`: move the held belief and the clock on."""
        return self._online(None, dt, inputs, generator, keep, predict=True)

    def correct(
        self,
        y: Values,
        *,
        dt: Values | None = None,
        inputs: Values | None = None,
        generator: Generators = None,
        keep: Keep = None,
    ) -> FilterResult:
        """The second half of `step`. `dt` and `inputs` default to those of the last `predict`."""
        return self._online(y, dt, inputs, generator, keep, predict=False)

    def _online(
        self,
        y: Values | None,
        dt: Any,
        inputs: Any,
        generator: Generators,
        keep: Keep,
        predict: bool,
    ) -> FilterResult:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(Filter._online)(
                self, y, dt, inputs, generator, keep, predict
            )
        if (held := self.state) is None:
            raise ValueError("the filter holds no belief; call reset(batch) first")
        batch, keys = len(held.time), None
        if not predict and self._pending is not None:
            dt = self._pending[0] if dt is None else dt
            inputs = self._pending[1] if inputs is None else inputs
            keys = self._pending[2].to(held.time.device) if self.stochastic else None
        with torch.autocast(self._autocast_device, enabled=False):
            data, single = read_step(self.model, held, y, dt, inputs, self.validate)
            plan = loop.make_plan(
                self,
                data,
                read_keep(keep, self.view_type or self.belief_type),
                predict,
                y is not None,
            )
            data = data._replace(keys=self._keys(1, batch, generator) if keys is None else keys)
            start = held if predict else held._replace(time=held.time - data.dt.reshape(-1))
            result = self.run(plan, self._adopt(start), data)
        time = result.state.time if predict else held.time
        history = held.history if y is None else result.state.history
        self.state = state = FilterState(result.state.belief, time, history)
        self._pending = (dt, inputs, data.keys) if y is None else None
        result = result._replace(state=state).select(1)
        return result.select(0) if single else result

    # Shared by both.

    @property
    def _autocast_device(self) -> str:
        kind = self.model.anchor.device.type
        return kind if torch.amp.is_autocast_available(kind) else "cpu"

    def _keys(self, steps: int, batch: int, generator: Generators) -> Tensor | None:
        if not self.stochastic:
            return None
        return draw_keys(steps, batch, generator, self.model.anchor.device).T

    def _adopt(self, state: FilterState, batch: int | None = None) -> FilterState:
        """`state` on this module's device and in its dtype, if it fits this filter."""
        if not isinstance(state, FilterState) or not isinstance(state.belief, self.belief_type):
            found = type(state.belief if isinstance(state, FilterState) else state).__name__
            raise ValueError(
                f"state holds a {found}; expected the state of a {type(self).__name__}"
            )
        expected = [len(state.time) if batch is None else batch, *self.belief_shape]
        if list(state.belief[0].shape) != expected:
            raise checks.shape_error(
                f"state.{state.belief._fields[0]}", state.belief[0], str(expected)
            )
        like = self.model.anchor
        belief = map_fields(lambda x: x.to(like.device, self.belief_dtype), state.belief)
        history = None if state.history is None else state.history.to(like)
        return FilterState(belief, state.time.to(like.device, torch.float64), history)

    def __getattr__(self, name: str) -> Any:
        """Properties of the held belief, such as `weights`, read as the module's own."""
        if isinstance(getattr(self.view_type or self.belief_type, name, None), property):
            return None if self.state is None else getattr(self.view(self.state.belief), name)
        return super().__getattr__(name)


def _filters_for(model: StateSpaceModel, base: type[Filter]) -> set[str]:
    """The names of the library's filters that can serve `model`."""
    names = set()
    for kind in base.__subclasses__():
        names |= _filters_for(model, kind)
        public = kind.__module__.startswith("torchfilter.") and not vars(kind).get("_abstract")
        if public and not kind.obstacle(model):
            names.add(kind.__name__)
    return names
