"""The Kalman sweep's way through missing values: each step gets sensors of unit noise."""

import math

import torch
from torch import Tensor

from torchfilter.engine.runners.base import Declined
from torchfilter.filters.kalman.belief import GaussianBelief
from torchfilter.filters.kalman.diffuse import degenerate
from torchfilter.filters.kalman.sweeps import lanes
from torchfilter.filters.kalman.sweeps.lanes import Filtered, Readings
from torchfilter.ops import gaussian, kalman
from torchfilter.ops.kalman import Linear

# A prediction takes D⁴ products, and correlated noise a table of 2ᴸ whiteners.
_STATES, _CORRELATED = 16, 8


class Gaps:
    """Turns data with missing values into `Readings`, and filters those with `lanes`.

    `move` has no leading axes. `noisy` `[1, 1, L]` leaves out the channels that are constants.
    """

    def __init__(
        self, move: Linear, sensor: Linear, noisy: Tensor, start: GaussianBelief, y: Tensor
    ) -> None:
        channels, size = sensor.matrix.shape[-2:]
        if torch.is_grad_enabled() and any(x.requires_grad for x in (*move, *sensor, *start, y)):
            raise Declined("data are missing, and the call needs gradients")
        if size > _STATES:
            raise Declined(f"data are missing, and the state has over {_STATES} entries")
        self.move = move
        self.noisy = noisy[0, 0]
        self.bias = sensor.offset[0, 0]
        self.matrix = sensor.matrix[0, 0]
        self.by_pattern = False
        if not gaussian.is_diagonal(sensor.cov):
            missing = y.isnan()[..., self.noisy]
            self.by_pattern = bool((missing.any(-1) != missing.all(-1)).any())
        observed = noisy
        if self.by_pattern:
            if channels > _CORRELATED:
                raise Declined(f"data are missing from over {_CORRELATED} correlated channels")
            self.bits = 2 ** torch.arange(channels, device=y.device)
            patterns = torch.arange(2**channels, device=y.device)[:, None, None]
            observed = noisy & (patterns & self.bits > 0)
        white, constants = gaussian.whitener(sensor.cov, observed)
        self.white = white[:, 0]
        self.constants = constants[:, 0]
        if not self.by_pattern:
            self.white = white = white[0, 0]
            scales = white if white.ndim == 1 else white.diagonal()
            if white.ndim == 1:
                self.matrix = white[:, None] * self.matrix
            else:
                self.matrix = white @ self.matrix
            self.constants = torch.where(self.noisy, scales.log() - gaussian.LOG_2PI / 2, 0.0)

    def filter(self, start: GaussianBelief, y: Tensor, full: bool) -> tuple[Filtered, Tensor]:
        """The beliefs, and the log-likelihoods `[B, T]`."""
        z = y - self.bias
        observed = z == z
        z.nan_to_num_(0.0)
        channels, size = self.matrix.shape
        if self.by_pattern:
            pattern = (observed * self.bits).sum(-1)
            constant = self.constants[pattern]
            h = (self.white @ self.matrix)[pattern]
            z = (self.white[pattern] * z[..., None, :]).sum(-1).permute(2, 0, 1)
            readings = Readings(h.permute(2, 3, 0, 1), z, z.new_ones(()).expand_as(z))
            found = lanes.run(*start, self.move, readings, full)
            return found, constant + _evidence(found)
        weights = observed.to(z.dtype)
        z = z.mul_(self.white) if self.white.ndim == 1 else z @ self.white.T
        constant = weights @ self.constants
        if channels <= size + 1:
            readings = Readings(self.matrix, z.permute(2, 0, 1), 1 / weights.permute(2, 0, 1))
            found = lanes.run(*start, self.move, readings, full)
            return found, constant + _evidence(found)

        # Many channels act on the state through J = Σ h' h and Σ h' z, summed over those present.
        pairs = (self.matrix[:, :, None] * self.matrix[:, None]).flatten(1)
        information = (pairs.T @ weights.flatten(0, 1).T).view(size, size, *y.shape[:2])
        pull = (self.matrix.T @ z.flatten(0, 1).T).view(size, *y.shape[:2])
        readings = lanes.condense(information, pull)
        found = lanes.run(*start, self.move, readings, full)
        # The two sets of channels have squared residuals whose difference is the same at any x.
        x = found.mean
        own = z.flatten(0, 1).addmm_(x.flatten(0, 1), self.matrix.T, alpha=-1).view_as(z)
        own = torch.linalg.vector_norm(own.mul_(weights), dim=-1).square()
        condensed = readings.values - (readings.matrix * x.permute(2, 0, 1)).sum(1)
        return found, constant + _evidence(found) - (own - condensed.square().sum(0)) / 2


def _evidence(found: Filtered) -> Tensor:
    """-½ Σ (e² / f + log f) over the channels that are present."""
    variances = found.variances.nan_to_num(math.nan, posinf=1.0)
    if variances.max() > kalman.SHARPEST:
        raise Declined(degenerate.TOO_SHARP)
    return variances.log_().addcdiv_(found.errors.square(), found.variances).sum(0) / -2
