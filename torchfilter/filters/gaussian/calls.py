"""The calls of a Gaussian filter, which go through the opening."""

from typing import ClassVar

import torch
from torch import Tensor

from torchfilter.engine import loop
from torchfilter.engine.filter import Filter
from torchfilter.engine.paths import Explanation
from torchfilter.engine.result import FilterResult, Keep
from torchfilter.engine.state import FilterState
from torchfilter.engine.step import Call
from torchfilter.engine.watching import Job
from torchfilter.filters.gaussian import opening
from torchfilter.filters.gaussian.belief import AnyGaussian
from torchfilter.models.component import Values
from torchfilter.ops import checks
from torchfilter.ops.random import Generators

_STEPS = {"initial_belief", "predict_belief", "correct_belief", "predict_interval", "advance"}


class OpeningFilter(Filter[AnyGaussian]):
    """A filter whose steps take either form of belief, and whose calls start in the safe one."""

    # False in a subclass with steps of its own, which may expect a `GaussianBelief`.
    _own_steps: ClassVar[bool] = True

    def __init_subclass__(cls, listed: bool = False) -> None:
        super().__init_subclass__(listed)
        cls._own_steps = listed or (cls._own_steps and not _STEPS & vars(cls).keys())

    @property
    def splits(self) -> bool:
        """Whether the steps can take a `SplitBelief` for this model."""
        return True

    def _apply_to(self, job: Job, *arguments: object) -> FilterResult:
        opens = job is loop.run and self._own_steps and self.splits
        return super()._apply_to(opening.run if opens else job, *arguments)  # type: ignore[arg-type]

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
        state_at: int | None = None,
        **options: object,
    ) -> FilterResult:
        if options or not (self._own_steps and self.splits):
            return super().smooth(
                y, dt=dt, inputs=inputs, lengths=lengths, state=state, generator=generator,
                keep=keep, state_at=state_at, **options,
            )  # fmt: skip
        job = opening.Smoothing(self.smoother(), generator, state_at)
        return self._apply_to(job, y, dt, inputs, lengths, state, generator, keep)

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
        if not (self._own_steps and self.splits):
            return super().sample_paths(
                y, num_paths, dt=dt, inputs=inputs, lengths=lengths, state=state,
                generator=generator,
            )  # fmt: skip
        sampler = self.path_sampler(checks.require_count("num_paths", num_paths))
        with torch.no_grad():
            job = opening.Smoothing(sampler, generator, paths=True)
            found = self._apply_to(job, y, dt, inputs, lengths, state, generator, None).particles
        return found.transpose(-3, -2)

    def explain(
        self,
        y: Values,
        *,
        dt: Values | None = None,
        inputs: Values | None = None,
        lengths: Values | None = None,
        state: FilterState | None = None,
        generator: Generators = None,
        keep: Keep = None,
    ) -> Explanation:
        found: list[Explanation | None] = [None]

        def job(call: Call) -> FilterResult:
            found.append(opening.explain(call))
            return loop.run(opening.between(call, 0, 0))

        if self._own_steps and self.splits:
            with torch.random.fork_rng([self.model.anchor.device] * self.model.anchor.is_cuda):
                self._apply_to(job, y, dt, inputs, lengths, state, None, keep)
        plain = super().explain
        return found[-1] or plain(y, dt=dt, inputs=inputs, lengths=lengths, state=state, keep=keep)
