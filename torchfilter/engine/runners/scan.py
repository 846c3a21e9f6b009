"""The parallel-in-time path of the time loop, for the Kalman and finite-state filters."""

import math
from collections.abc import Callable
from typing import Any

import torch

from torchfilter.compiler import trees
from torchfilter.engine import loop
from torchfilter.engine.data import Data, Frame
from torchfilter.engine.recursion import Recursion
from torchfilter.ops import rows
from torchfilter.ops.scans import Element


class ParallelScan:
    """A scan finds the belief before each step; then all steps are taken at once, by `vmap`.

    The results therefore come from the same code as in the plain loop.
    """

    chosen = True

    def __init__(self, scan: Callable[..., Element], element: Callable[..., Element]) -> None:
        self.scan, self.element = scan, element

    def chunk(self, belief: Any, data: Data) -> int:
        return 8192

    def __call__(
        self, f: Recursion, plan: loop.Plan, belief: Any, frames: Frame
    ) -> tuple[Any, loop.Record]:
        if len(frames.y) < 2 or plan.signal is None or plan.observation is None:
            return loop.run_eagerly(f, plan, belief, frames)

        def element(frame: Frame) -> Element:
            return self.element(frame.y.to(f.working_dtype), *loop.make_steps(f, plan, frame))

        beliefs = self.scan(belief, trees.map_over_time(element, frames), frames.active)
        before = type(belief)(*[x[:-1] for x in beliefs])
        after, record = trees.map_over_time(
            lambda pair: loop.take_step(f, plan, *pair), (before, frames)
        )
        # The scan cannot step round a failure, so what follows one is wrong.
        failed = (record[2] == -math.inf).cumsum(0) > 0
        if f.validate and rows.has_values(failed) and failed.any():
            return loop.run_eagerly(f, plan, belief, frames)
        log_likelihood = torch.where(failed, -math.inf, record[2])
        return rows.map_fields(lambda x: x[-1], after), (*record[:2], log_likelihood, *record[3:])
