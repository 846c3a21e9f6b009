"""What a signal or an observation may know about the step it is asked to take."""

from typing import Any, NamedTuple

from torch import Tensor

from torchfilter.models.noise import Noise


class Step(NamedTuple):
    """The context of one step. Every tensor broadcasts against states `[B, N, D]`.

    Attributes:
        dt: The length of the step, `[B or 1, 1, 1]`; 1 in discrete time.
        t: `[B, 1, 1]`. In continuous time, float64: the start of the step for a signal and its
            end for an observation. In discrete time, int64: the index of the step, from 0.
        u: The call's `inputs` at this step, `[B, 1, ...]`.
        history: The latest counts before this step, oldest first, `[B, 1, H, L]`.
        observed: Which channels are present, `[B, 1, L]`. The others hold 0 in `y`.
        period: The period of each state axis (for a signal) or channel (for an observation),
            0 where it is no angle; None if there are no angles.
        noise: The source of random draws.
        terms: What the component's `prepare` returned.
        repeats: Whether the terms will serve enough steps to be worth some effort.
        complete: Whether it is known that `observed` is true throughout, so that masks can be left
            out.
    """

    dt: Tensor
    t: Any = None
    u: Any = None
    history: Any = None
    observed: Any = None
    period: Tensor | None = None
    noise: Noise = None  # type: ignore[assignment]
    terms: Any = None
    repeats: bool = False
    complete: bool = False
