"""The latent model's filter with its gain held at the steady state, which is cheap to train.

m⁻ = f(m) and m = m⁻ + K C'(y - r(m⁻)), where K solves the Riccati equation for the linear part of
the drift and each unit's mean rate. It has no particles and solves nothing in a step. Training
starts with it, and the feedback filter takes over a model that is nearly right.
"""

import torch
from torch import Tensor

from torchfilter.decoding.methods.latent.layer import LatentDynamics

_RICCATI_STEPS = 6


def means(layer: LatentDynamics, y: Tensor, rates: Tensor) -> Tensor:
    """The filtered means `[B, T, D]` for `y` `[B, T, U]`, whose units have the mean `rates`."""
    known, y = ~y.isnan(), y.nan_to_num()
    weight, bias, terms = layer.loadings.weight, layer.loadings.bias, layer.drift.terms()
    trust = known.to(y) if layer.errors is None else known / layer.errors()
    usual = trust.sum(1) / known.any(-1).sum(1, keepdim=True).clamp_min(1)
    usual = usual if layer.continuous else usual * rates
    gain = _covariance(terms[0], layer.noise(), weight.T @ (usual[..., None] * weight))
    # As in the full filter, the exponential is not followed far beyond what the count supports.
    mean, path = y.new_zeros(len(y), layer.size), []
    for now, share, ceiling in zip(
        y.unbind(1), trust.unbind(1), (y + 5).log().unbind(1), strict=True
    ):
        mean = layer.drift(mean, terms)
        drive = torch.addmm(bias, mean, weight.T)
        expected = drive if layer.continuous else drive.minimum(ceiling).exp()
        mean = mean + (((now - expected) * share) @ weight)[:, None].bmm(gain)[:, 0]
        path.append(mean := mean.clamp(-20, 20))
    return torch.stack(path, dim=1)


def _covariance(matrix: Tensor, noise: Tensor, information: Tensor) -> Tensor:
    """K = ((A K A' + Q)⁻¹ + J)⁻¹, by iteration from the prior."""
    eye = torch.eye(len(noise)).to(noise)
    predicted = eye
    for _ in range(_RICCATI_STEPS):
        filtered = torch.linalg.solve_ex(
            eye + predicted @ information, predicted.expand_as(information)
        )[0]
        predicted = matrix @ filtered @ matrix.T + torch.diag(noise)
    return filtered
