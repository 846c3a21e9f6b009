"""A signal for behaviour, fitted in closed form, for an encoder of the user's own to observe.

The state is a delay embedding: the leading principal components of the behaviour z in a window
around now. They come out as its level, its slope and its bend, so spikes that lead or lag the
behaviour have a part of the state to speak of.

    x_t = V' [z_{t-k}, ..., z_{t+k}],    x_{t+1} = A x_t + N(0, Q),    z_t = W x_t + b + N(0, R).

A, Q, W and b are least-squares fits.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchfilter.latent.readout import GaussianReadout
from torchfilter.models.initial import Gaussian
from torchfilter.models.signals.gaussian import LinearGaussian
from torchfilter.models.terms.component import Values
from torchfilter.models.terms.learnable import Covariance
from torchfilter.ops import checks, precision, trials

# These were chosen on inner splits of the training parts of `m1_reach` and `linear_track`.
# The state has at least so many components for each axis, and enough for this share of the windows'
# variance. With three for each axis of `m1_reach`'s velocity, R² is 0.005 lower than with five.
_COMPONENTS_AN_AXIS, _EXPLAINED = 3, 0.99
# The standard deviation of each entry of the state. An untrained layer's outputs then reach across
# it, and a variance of exp(0) says that one reading is vague, so the filter starts by integrating.
_SPREAD = 0.6
_PACE = 0.2  # That of the changes to A in training, against an ordinary weight's.
# As shares of the variance: what is added to Q so that it is definite, and R's least start.
_LEAST_NOISE, _LEAST_ERROR = 5e-3, 0.02
_RANK_TOLERANCE = 1e-8  # A component with less than this share of the first's variance is dropped.


class _NearFit(nn.Module):
    """A matrix that trains slowly from its fit, and that weight decay draws back to it."""

    constant = True
    fitted: Tensor

    def __init__(self, fitted: Tensor) -> None:
        super().__init__()
        self.register_buffer("fitted", fitted)
        self.change = nn.Parameter(torch.zeros_like(fitted))

    def forward(self) -> Tensor:
        return precision.widen(self.fitted) + _PACE * precision.widen(self.change)


class Motion(NamedTuple):
    """What `fit_motion` gives: two parts of a `StateSpaceModel`, and the way back to behaviour.

    Attributes:
        initial: The law of the state over all of the data.
        signal: Its dynamics. They train on from their fit, at the learning rate of a network.
        readout: From a filter's result to the behaviour, in its own units. Only its noise trains.
    """

    initial: Gaussian
    signal: LinearGaussian
    readout: GaussianReadout

    @property
    def size(self) -> int:
        """The dimension of the state."""
        return self.readout.linear.in_features


@torch.no_grad()
def fit_motion(behaviour: Values, *, size: int | None = None, reach: int = 4) -> Motion:
    """The dynamics of `behaviour`: `[T, D]`, `[B, T, D]` or a list of trials, NaN where unknown.

    Args:
        size: The most dimensions of the state. By default, enough for 99% of the behaviour's
            variance around each step, and at least three for each axis.
        reach: The state describes the behaviour so many steps before and after now.
    """
    given = trials.read_series("behaviour", behaviour).values
    if given.ndim not in (2, 3):
        raise checks.shape_error("behaviour", given, "[T, D] or [B, T, D]")
    checks.forbid("behaviour", given, given.isinf(), "a finite number, or NaN")
    z = given.double().reshape(-1, *given.shape[-2:])
    axes = z.shape[-1]
    if size is not None:
        checks.require_count("size", size)
    width = 2 * checks.require_count("reach", reach, minimum=0) + 1

    pairs = _tracked_windows(z, width + 1)
    if len(pairs) <= axes * width:
        raise ValueError(
            f"behaviour has {len(pairs)} runs of {width + 1} known steps; expected more than "
            f"{axes * width}: give more of it, or a smaller reach"
        )
    centre = pairs[..., reach].mean(0)
    scale = pairs[..., reach].std(0)
    checks.forbid("the spread of behaviour", scale, scale == 0, "axes that vary")
    pairs = (pairs - centre[:, None]) / scale[:, None]
    components = _white_components(pairs[..., :-1].flatten(1), size, axes)
    before = pairs[..., :-1].flatten(1) @ components
    after = pairs[..., 1:].flatten(1) @ components
    now = pairs[..., reach]

    # The components are white, so each regression on them is a covariance.
    matrix = after.T @ before / len(before)
    weight = now.T @ before / len(before)
    noise = after - before @ matrix.T
    identity = torch.eye(len(matrix)).to(matrix)
    noise_cov = noise.T @ noise / len(noise) + _LEAST_NOISE * identity
    error = (now - before @ weight.T).square().mean(0) + _LEAST_ERROR

    like = given if given.dtype == torch.float64 else given.float()
    readout = GaussianReadout(len(matrix), axes).to(like)
    readout.linear.weight.copy_(scale[:, None] * weight / _SPREAD)
    readout.linear.bias.copy_(centre)
    readout.linear.requires_grad_(False)
    readout.noise.log_scale.copy_((scale * error.sqrt()).log())
    initial = Gaussian(like.new_zeros(len(matrix)), _SPREAD**2)
    signal = LinearGaussian(
        _NearFit(matrix.to(like)), Covariance((_SPREAD**2 * noise_cov).to(like))
    )
    return Motion(initial, signal, readout)


def _tracked_windows(z: Tensor, width: int) -> Tensor:
    """`[n, D, width]`: each run of so many steps of `z` `[B, T, D]` that has no NaN."""
    if z.shape[1] < width:
        return z.new_empty(0, z.shape[-1], width)
    windows = z.unfold(1, width, 1).flatten(0, 1)
    return windows[windows.isfinite().flatten(1).all(1)]


def _white_components(rows: Tensor, most: int | None, axes: int) -> Tensor:
    """The map to the leading principal components of `rows`, each with a mean square of 1."""
    variances, directions = torch.linalg.eigh(rows.T @ rows / len(rows))
    if most is None:
        explained = variances.flip(0).cumsum(0) / variances.sum()
        most = max(_COMPONENTS_AN_AXIS * axes, int((explained < _EXPLAINED).sum()) + 1)
    count = min(most, int((variances > _RANK_TOLERANCE * variances[-1]).sum()))
    return directions[:, -count:].flip(1) / variances[-count:].flip(0).sqrt()
