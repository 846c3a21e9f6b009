"""The latent model's filter with its gain held at the steady state, which is cheap to train.

m⁻ = f(m) and m = m⁻ + K C'(y - r(m⁻)), where K solves the Riccati equation for the drift's mean
slope A and each unit's mean rate. It has no particles and solves nothing in a step. Training starts
with it, and the feedback filter takes over a model that is nearly right.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.decoding.methods.latent.layer import LatentDynamics

_RICCATI_STEPS = 6


class Paths(NamedTuple):
    filtered: Tensor  # [B, T, D]
    smoothed: Tensor


def means(layer: LatentDynamics, y: Tensor, rates: Tensor) -> Paths:
    """For `y` `[B, T, U]`, whose units have the mean `rates`."""
    known, y = ~y.isnan(), y.nan_to_num()
    weight, bias, terms = layer.loadings.weight, layer.loadings.bias, layer.drift.terms()
    trust = known.to(y) if layer.errors is None else known / layer.errors()
    usual = trust.sum(1) / known.any(-1).sum(1, keepdim=True).clamp_min(1)
    usual = usual if layer.continuous else usual * rates
    information = weight.T @ (usual[..., None] * weight)
    gain, backward = _gains(layer.drift.slope(terms), layer.noise(), information)
    # As in the full filter, the exponential is not followed far beyond what the count supports.
    steps = zip(y.unbind(1), trust.unbind(1), (y + 5).log().unbind(1), strict=True)
    mean, predicted, filtered = y.new_zeros(len(y), layer.size), [], []
    for now, share, ceiling in steps:
        predicted.append(mean := layer.drift(mean, terms))
        drive = torch.addmm(bias, mean, weight.T)
        expected = drive if layer.continuous else drive.minimum(ceiling).exp()
        mean = mean + (((now - expected) * share) @ weight)[:, None].bmm(gain)[:, 0]
        filtered.append(mean := mean.clamp(-20, 20))
    smoothed = [mean]
    for mean, prediction in zip(filtered[-2::-1], predicted[:0:-1], strict=True):
        smoothed.append(mean + (smoothed[-1] - prediction)[:, None].bmm(backward)[:, 0])
    return Paths(torch.stack(filtered, dim=1), torch.stack(smoothed[::-1], dim=1))


def _gains(slope: Tensor, noise: Tensor, information: Tensor) -> tuple[Tensor, Tensor]:
    """K = (P⁻¹ + J)⁻¹ with P = A K A' + Q, by iteration; and the smoother's P⁻¹ A K."""
    eye = torch.eye(len(noise)).to(noise)
    predicted = eye.expand_as(information)
    for _ in range(_RICCATI_STEPS):
        filtered = torch.linalg.solve_ex(eye + predicted @ information, predicted)[0]
        predicted = slope @ filtered @ slope.T + torch.diag(noise)
    return filtered, torch.linalg.solve_ex(predicted, slope @ filtered)[0]
