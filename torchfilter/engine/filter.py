"""The base class of filters, and its calls on whole sequences."""

import inspect
from typing import Any, Self

import torch
from torch import Tensor

from torchfilter.engine import loop, smoothing
from torchfilter.engine.data import Data, add_batch_axis, no_data, read_data
from torchfilter.engine.online import Online
from torchfilter.engine.result import FilterResult, Keep, Requests
from torchfilter.engine.runners.compiled import Fusion
from torchfilter.engine.state import FilterState
from torchfilter.models.component import Values
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.ops import checks
from torchfilter.ops.random import Generators, draw_keys


class Filter(Online):
    """A recursive estimate of a model's hidden state.

    A subclass names its `belief_type` and writes `obstacle`, `initial_belief`, `predict_belief`
    and `correct_belief`. The time loop gives it everything else.

    Args:
        model: The state-space model. Its parameters are this module's.
        substeps: Into how many parts to split each step of a continuous signal; by default, the
            model's number.
        validate: Whether to check the values of arguments and parameters on each call. The
            check makes an accelerator wait, once a call.
        checkpoint: Whether to recompute steps in the backward pass instead of storing them, so
            that memory grows as √T. The gradients are the same.
        truncate: Cut the gradient through the belief every so many steps.

    Attributes:
        sweeps: Whether to take many steps at once where they are all alike. The Kalman and
            finite-state filters set it; clear it to take every step in turn.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        substeps: int | None = None,
        validate: bool = True,
        checkpoint: bool = False,
        truncate: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(model, StateSpaceModel):
            raise ValueError(f"model is a {type(model).__name__}; expected a StateSpaceModel")
        if reason := self.obstacle(model):
            others = ", ".join(sorted(_filters_for(model, Filter)))
            raise ValueError(f"{type(self).__name__} {reason}. Filters for this model: {others}")
        self.model, self.validate = model, validate
        self.substeps = None if substeps is None else model._read_substeps(substeps)
        self.checkpoint = checkpoint
        self.truncate = None if truncate is None else checks.require_count("truncate", truncate)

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
        if torch.compiler.is_compiling() and not torch.compiler.is_exporting():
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
            result = self._run(*self._set_up(data, state, generator, keep))
        return result.select(0) if single else result

    def smooth(
        self,
        y: Values,
        *,
        dt: Values | None = None,
        inputs: Values | None = None,
        lengths: Values | None = None,
        state: FilterState | None = None,
        generator: Generators = None,
        keep: Keep = None,
        **options: Any,
    ) -> FilterResult:
        """Like a call, but each step's result has seen the whole sequence.

        The log-likelihood, the flags and the final state are the filter's. Every filtered belief
        is stored. `ParticleFilter` takes the `options` `method`, `lag` and `num_paths`.
        """
        offered = inspect.signature(self.smoother).parameters
        if unknown := [name for name in options if name not in offered]:
            expected = ", ".join(offered) or "no options"
            raise ValueError(f"smooth got {unknown[0]!r}; expected {expected} for this filter")
        backward = self.smoother(**options)
        return self._backward(
            backward, self._read_keep(keep), y, dt, inputs, lengths, state, generator
        )

    def sample_paths(
        self,
        y: Values,
        num_paths: int,
        *,
        dt: Values | None = None,
        inputs: Values | None = None,
        lengths: Values | None = None,
        state: FilterState | None = None,
        generator: Generators = None,
    ) -> Tensor:
        """Whole paths `[B, num_paths, T, D]` from the posterior. They carry no gradient."""
        backward = self.path_sampler(checks.require_count("num_paths", num_paths))
        with torch.no_grad():
            out = self._backward(
                backward, (("particles", "particles"),), y, dt, inputs, lengths, state, generator
            )
        return out.particles.transpose(-3, -2)

    def _backward(
        self,
        backward: smoothing.Backward,
        keep: Requests,
        y: Values,
        dt: Any,
        inputs: Any,
        lengths: Any,
        state: FilterState | None,
        generator: Generators,
    ) -> FilterResult:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(Filter._backward)(
                self, backward, keep, y, dt, inputs, lengths, state, generator
            )
        y, inputs, single = add_batch_axis(y, inputs)
        with torch.autocast(self._autocast_device, enabled=False):
            data = read_data(self.model, y, dt, inputs, lengths, self.validate)
            plan, state, data = self._set_up(data, state, generator, None)
            key = draw_keys(1, len(y), generator, data.y.device) if backward.stochastic else None
            result = smoothing.run(self, backward, plan._replace(keep=keep), state, data, key)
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
        batch = 1 if inputs is None else len(torch.as_tensor(inputs))
        batch = len(state.time) if isinstance(state, FilterState) else batch
        y = no_data(self.model, state, batch, checks.require_count("steps", steps, minimum=0))
        with torch.autocast(self._autocast_device, enabled=False):
            data = read_data(self.model, y, dt, inputs, None, self.validate)
            return self._run(*self._set_up(data, state, generator, keep, correct=False))

    def _set_up(
        self,
        data: Data,
        state: FilterState | None,
        generator: Generators,
        keep: Keep,
        correct: bool = True,
    ) -> tuple[loop.Plan, FilterState, Data]:
        batch, steps = data.y.shape[:2]
        requests = self._read_keep(keep)
        if state is None:
            state = self.initial_state(batch, generator=generator)
        elif self.validate:
            self.model.check()
        state, data = (
            self._adopt(state, batch),
            data._replace(keys=self._keys(steps, batch, generator)),
        )
        return loop.make_plan(self, data, requests, correct=correct), state, data

    def compile(self, **options: Any) -> Self:  # type: ignore[override]
        """Fuse the time loop with `torch.compile`, which takes the `options`.

        Calls stay the same and so, up to rounding, do results. The first call with new shapes
        compiles, but T is not one of them. If compiling fails, one warning says why and the
        filter runs eagerly. It takes the place of a parallel scan. On CUDA,
        `mode="reduce-overhead"` replays each step as a CUDA graph.
        """
        self._runner = Fusion(options)
        return self

    @property
    def compiled(self) -> bool:
        """Whether `compile` was called and has not had to give up."""
        return isinstance(self._runner, Fusion) and self._runner.working


def _filters_for(model: StateSpaceModel, base: type[Filter]) -> set[str]:
    """The names of the library's filters that can serve `model`."""
    names = set()
    for kind in base.__subclasses__():
        names |= _filters_for(model, kind)
        public = kind.__module__.startswith("torchfilter.") and not vars(kind).get("_abstract")
        if public and not kind.obstacle(model):
            names.add(kind.__name__)
    return names
