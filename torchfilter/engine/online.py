"""Online use: a filter that holds its belief."""

from typing import Any

import torch
from torch import Tensor, nn

from torchfilter.engine import loop
from torchfilter.engine.data import read_step
from torchfilter.engine.recursion import Recursion
from torchfilter.engine.result import FilterResult, Keep
from torchfilter.engine.state import FilterState
from torchfilter.models.component import Values
from torchfilter.ops.random import Generators


class Online(Recursion):
    """The belief is held in buffers that are left out of `state_dict`.

    In a process group it is held beside them instead, and still follows `.to()`:
    `DistributedDataParallel` copies every buffer from rank 0 on each forward pass.
    """

    def __init__(self) -> None:
        super().__init__()
        self._pending: tuple[Any, ...] | None = None
        self._private: dict[str, Tensor | None] = {}
        for name in self._slots():
            self.register_buffer(name, None, persistent=False)

    def _slots(self) -> tuple[str, ...]:
        return (*self.belief_type._fields, "_clock", "_history")

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        self._private = {name: x if x is None else fn(x) for name, x in self._private.items()}
        return super()._apply(fn, recurse)

    def reset(
        self, batch: int = 1, *, time: Values | None = None, generator: Generators = None
    ) -> None:
        """Hold the initial belief for `batch` rows in the module's buffers."""
        self.state = self.initial_state(batch, time=time, generator=generator)

    @property
    def state(self) -> FilterState | None:
        """The state that the module holds, or None before `reset`. Assign one to restore it."""
        *belief, clock, history = ((self._private or self._buffers)[name] for name in self._slots())
        if clock is None:
            return None
        return FilterState(self.belief_type(*belief), clock.view(torch.float64), history)

    @state.setter
    def state(self, state: FilterState | None) -> None:
        values: list[Any] = [None] * (len(self.belief_type._fields) + 2)
        if state is not None:
            state = self._adopt(state)
            # Held as integers, the clock's bits survive `.float()` on the module.
            values = [*state.belief, state.time.contiguous().view(torch.int64), state.history]
        held = dict(zip(self._slots(), values, strict=True))
        self._private = (
            held if torch.distributed.is_available() and torch.distributed.is_initialized() else {}
        )
        self._buffers.update(dict.fromkeys(held) if self._private else held)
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
            return torch.compiler.disable(Online._online)(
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
                self._read_keep(keep),
                predict,
                y is not None,
            )
            data = data._replace(keys=self._keys(1, batch, generator) if keys is None else keys)
            start = held if predict else held._replace(time=held.time - data.dt.reshape(-1))
            result = self._run(plan, self._adopt(start), data)
        time = result.state.time if predict else held.time
        history = held.history if y is None else result.state.history
        self.state = state = FilterState(result.state.belief, time, history)
        self._pending = (dt, inputs, data.keys) if y is None else None
        result = result._replace(state=state).select(1)
        return result.select(0) if single else result

    def __getattr__(self, name: str) -> Any:
        """Properties of the held belief, such as `weights`, read as the module's own."""
        if isinstance(getattr(self.view_type or self.belief_type, name, None), property):
            return None if self.state is None else getattr(self.view(self.state.belief), name)
        if name in self.__dict__.get("_private", ()):
            return self._private[name]
        return super().__getattr__(name)


class OneStep(nn.Module):
    """`step` as a pure function of the state, which `torch.export` can take."""

    def __init__(self, f: Recursion, dt: float | None = None) -> None:
        super().__init__()
        self.filter, self.dt = f, dt

    def forward(
        self, state: FilterState, y: Tensor, inputs: Tensor | None = None
    ) -> tuple[FilterState, Tensor, Tensor, Tensor]:
        """The next state, and the mean, variance and log-likelihood for `y` `[B, L]`."""
        out = self.filter(
            y[:, None], dt=self.dt, inputs=None if inputs is None else inputs[:, None], state=state
        )
        return out.state, out.mean[:, 0], out.variance[:, 0], out.log_likelihood
