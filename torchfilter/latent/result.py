"""What `LatentDynamics` returns."""

from typing import NamedTuple

from torch import Tensor

from torchfilter.engine.result import FilterResult
from torchfilter.engine.state import FilterState
from torchfilter.ops import display


class _Fields(NamedTuple):
    latent: Tensor
    variance: Tensor
    rates: Tensor
    loss: Tensor | None
    state: FilterState


class Latents(_Fields):
    """What `LatentDynamics` returns. An online step's has no time axis.

    Attributes:
        latent, variance: The posterior moments of the state, `[B, T, size]`.
        rates: Each unit's expected count in a bin, or each feature's value, `[B, T, units]`.
        loss: In training, the mean negative log-likelihood of the hidden units' values under
            those rates, up to a constant. It is None in evaluation, where no unit is hidden. It
            is also None if the input comes from an encoder that is being trained, which would
            lower it by learning to say nothing.
        state: Pass it as `state=` to go on.
        filtered: The filter's own result. It is an attribute beside the tuple of the others, and so
            is whatever `keep=` asked for.
    """

    filtered: FilterResult

    def __getattr__(self, name: str) -> Tensor:
        filtered = vars(self).get("filtered")
        if filtered is None:
            raise AttributeError(f"the result has no {name!r}")
        return getattr(filtered, name)

    def __repr__(self) -> str:
        return display.describe("Latents", self._asdict())
