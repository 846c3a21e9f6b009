"""A few quasi-Newton steps up a cheap, smooth function of some parameters."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

_STEPS, _HALVINGS = 25, 40


def read(parameters: Sequence[Tensor]) -> Tensor:
    """All their entries as one float64 vector."""
    return torch.cat([p.detach().double().flatten() for p in parameters])


@torch.no_grad()
def write(parameters: Sequence[Tensor], point: Tensor) -> None:
    for p, values in zip(parameters, point.split([p.numel() for p in parameters]), strict=True):
        p.copy_(values.reshape(p.shape))


@torch.enable_grad()
def climb(objective: Callable[[], Tensor], parameters: Sequence[Tensor]) -> None:
    """L-BFGS that halves a step until it gains. It never ends lower than it began.

    torch's own would write to `.grad`, and its line search does not back away from a NaN.
    """

    def slope_of(value: Tensor) -> Tensor:
        return read(torch.autograd.grad(value, parameters, materialize_grads=True))

    point = read(parameters)
    value = objective()
    slope = slope_of(value)
    pairs = list[tuple[Tensor, Tensor]]()
    gained = 0.0
    for _ in range(_STEPS):
        change = _direction(slope, pairs)
        # EM needs no exact maximum, so stop when little is left beside what has been won.
        if not slope @ change > max(1e-4 * gained, 1e-11):
            break
        for _ in range(_HALVINGS):
            write(parameters, point + change)
            trial = objective()
            if trial.isfinite() and trial >= value + 1e-4 * (slope @ change):
                break
            change = change / 2
        else:
            break
        new_slope = slope_of(trial)
        bend = slope - new_slope
        slope = new_slope
        if change @ bend > 0:
            pairs.append((change, bend))
        point, value, gained = point + change, trial, gained + (trial - value).item()
    write(parameters, point)


def _direction(slope: Tensor, pairs: list[tuple[Tensor, Tensor]]) -> Tensor:
    """The slope times the inverse curvature that earlier steps and their changes of slope imply."""
    if not pairs:
        return slope / slope.norm().clamp_min(1e-300) / 4
    shares = []
    for change, bend in reversed(pairs):
        shares.append(change @ slope / (change @ bend))
        slope = slope - shares[-1] * bend
    change, bend = pairs[-1]
    slope = slope * (change @ bend / (bend @ bend))
    for (change, bend), share in zip(pairs, reversed(shares), strict=True):
        slope = slope + change * (share - bend @ slope / (change @ bend))
    return slope
