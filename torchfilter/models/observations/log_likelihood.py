"""An observation whose log-likelihood comes from a function, such as a network."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchfilter.models.observations.base import Observation, require_channels
from torchfilter.models.step import Step
from torchfilter.ops import checks, rows


class LogLikelihood(Observation):
    """A log-likelihood that you compute, such as a network's score.

    `fn(x, y)` gets states `[B, N, D]` and features `[B, N, L]`, and returns `[B, N]` or
    `[B, N, 1]`. A step with any NaN feature is skipped, unless `fn` declares `observed` and
    handles the missing ones itself. Without `fn`, `y[b, t, k]` is the log-likelihood of state k.
    """

    homogeneous = True

    def __init__(self, fn: Callable[..., Tensor] | None = None) -> None:
        super().__init__()
        if fn is not None and not callable(fn):
            raise ValueError(f"fn is a {type(fn).__name__}; expected a function of x and y")
        self.hold(fn=fn)

    @property
    def scores_by_product(self) -> bool:
        return self.fn is None

    @property
    def needs_finite_state(self) -> bool:
        return self.fn is None

    def check_data(self, y: Tensor) -> None:
        if self.fn is not None or not (rows.on_host(y) and y.nansum() < math.inf):
            super().check_data(y.clamp_min(0) if self.fn is None else y)

    def usable(self, observed: Tensor, dt: Tensor) -> Tensor:
        if self.asks_for("observed"):
            return observed
        return observed & observed.all(-1, keepdim=True)

    def log_prob(self, x: Tensor, y: Tensor, step: Step) -> Tensor:
        if self.fn is None:
            require_channels(y, x.shape[-1])
            return torch.where(x > 0, y, 0.0).sum(-1)
        leading = (y.shape[0], x.shape[1])
        scores = self.evaluate("fn", step, x.expand(*leading, -1), y.expand(*leading, -1))
        if scores.shape not in (leading, (*leading, 1)):
            raise checks.shape_error(
                "the result of fn", scores, f"{list(leading)}, a score a state"
            )
        return scores.reshape(leading)
