"""The base class of observations."""

import torch
from torch import Tensor

from torchfilter.models import short_cuts
from torchfilter.models.observations.sharpness import Sharpness
from torchfilter.models.step import Step
from torchfilter.models.terms.component import Component
from torchfilter.ops import checks, gaussian, rows


class Observation(Component):
    """How data depend on the state. Subclass it and write `log_prob` to define your own.

    Attributes:
        continuous: Whether the data are increments over `dt`, which needs a continuous signal.
        history: How many past steps of data functions that declare `history` receive.
        channels: L, if it was stated.
    """

    continuous: bool = False
    history: int = 0
    channels: int | None = None
    sharpness = Sharpness()

    def log_prob(self, x: Tensor, y: Tensor, step: Step) -> Tensor:
        """log p(y | x) `[B, N]` for states `[B, N, D]` and one observation a row, `[B, 1, L]`.

        Missing channels hold 0 in `y` and False in `step.observed`. A step with none observed is
        skipped, whatever this returns.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define log_prob")

    def sample(self, x: Tensor, step: Step) -> Tensor:
        """Data `[B, N, L]` for the states `x`. Only `simulate` needs it."""
        raise ValueError(f"{type(self).__name__} cannot be simulated: it does not define sample")

    def channel_moments(self, x: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        """Each channel's mean and variance `[B, N, L]` given `x`, for `keep="observation"`."""
        raise ValueError(
            f"keep has 'observation', but a {type(self).__name__} gives no law of y; expected an "
            "observation that defines channel_moments"
        )

    def tabulate(self, states: Tensor, step: Step) -> object:
        """`prepare`, for a filter that will only ever ask about `states` `[B or 1, K, D]`."""
        return self.prepare(step)

    def terms_for_states(self, states: Tensor, step: Step) -> object:
        """`tabulate`, unless a replaced method may ask about other states than these."""
        if short_cuts.holds(self, short_cuts.TABLE):
            return self.tabulate(states, step)
        return self.prepare(step)

    def check_data(self, y: Tensor) -> None:
        """Raise a `ValueError` if `y` holds values that this observation cannot produce."""
        if not (rows.on_host(y) and y.nansum().isfinite()):  # One pass clears most data.
            checks.forbid("y", y, y.isinf(), "a finite number, or NaN for a missing one")

    def usable(self, observed: Tensor, dt: Tensor) -> Tensor:
        """Which of the channels that are present `[..., L]` a step of length `dt` can use."""
        return observed

    def fill(self, y: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
        """`y` with 0 in the channels that cannot be used, and a mask of the others."""
        if rows.on_host(y) and not y.sum().isnan():
            present = y.new_ones((), dtype=torch.bool)
            if self.usable(present.reshape(1), dt).all():
                return y, present.expand_as(y)
        observed = self.usable(~y.isnan(), dt)
        return torch.where(observed, y, 0.0), observed

    @property
    def scores_by_product(self) -> bool:
        """Whether `log_prob` on a table of states stores nothing as large as `[B, K, L]`."""
        return False

    def closed_form_obstacle(self) -> str:
        """For `explain`, if a filter has no closed form for this observation: why not."""
        return f"a {type(self).__name__} is neither linear-Gaussian nor log-linear counts"

    @property
    def pitfall(self) -> str:
        """A likely mistake in the model, to mention when a step fails."""
        return ""

    @property
    def needs_finite_state(self) -> bool:
        """Whether it holds a value for each of K states, and so means nothing for others."""
        return False

    def response(self, name: str, x: Tensor, step: Step) -> Tensor:
        """A term that is a function of the state, or a matrix `[L, D]` to multiply it with."""
        if self.depends_on_state(name):
            value = self.vector(name, step, x)
            if value.shape[1] == x.shape[1]:
                return value
            return value.expand(-1, x.shape[1], -1)
        return gaussian.transform(self.matrix_for(name, x.shape[-1], step), x)

    def matrix_for(self, name: str, size: int, step: Step) -> Tensor:
        matrix = self.linear_map(name, step)
        if matrix.shape[-1] != size:
            expected = f"[L, {size}], with a column for each entry of the state"
            raise checks.shape_error(name, matrix[0, 0], expected)
        return matrix


def require_channels(y: Tensor, channels: int) -> None:
    if y.shape[-1] != channels:
        raise ValueError(f"y has {y.shape[-1]} channels; expected {channels}, as the model gives")
