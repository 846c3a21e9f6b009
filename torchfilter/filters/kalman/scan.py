"""The Kalman filter as a prefix scan."""

import torch
from torch import Tensor

from torchfilter.ops import gaussian, kalman
from torchfilter.ops.prefix_scan import Element, from_start


def gaussian_element(
    move: kalman.Linear, sensor: kalman.Linear, innovation: Tensor, observed: Tensor
) -> Element:
    """A step given the state x before it: N(A x + b, C), and evidence exp(η·x - ½ x'Jx).

    Arguments have the layouts of `ops.gaussian`. The innovation is that of x = 0.
    """
    (matrix, noise, offset), (h, r, _) = move, sensor
    batch, seen = len(innovation), (h @ matrix)[:, 0]
    errors = torch.cat([innovation, -seen.mT.expand(batch, -1, -1)], dim=1)
    shifts, cov, _ = kalman.update(noise, h, r, errors, observed)
    white, _ = gaussian.whitener(r, observed)
    left = (
        gaussian.transform(white, seen.mT)
        @ gaussian.transform(white, errors - gaussian.transform(h, shifts)).mT
    )
    return (
        matrix[:, 0] + shifts[:, 1:].mT,
        (offset + shifts[:, :1]).mT,
        cov[:, 0],
        left[..., :1],
        -left[..., 1:],
    )


def _combine_gaussian(earlier: Element, later: Element) -> Element:
    (a1, b1, c1, eta1, j1), (a2, b2, c2, eta2, j2) = earlier, later
    size = a1.shape[-1]
    right = torch.cat([a1, b1 + c1 @ eta2, c1], dim=-1)
    a, b, c = torch.linalg.solve_ex(gaussian.identity(size, a1) + c1 @ j2, right)[0].split(
        [size, 1, size], dim=-1
    )
    cov, information = a2 @ c @ a2.mT + c2, a.mT @ j2 @ a1 + j1
    return (
        a2 @ a,
        a2 @ b + b2,
        gaussian.symmetric(cov),
        a.mT @ (eta2 - j2 @ b1) + eta1,
        gaussian.symmetric(information),
    )


def gaussian_beliefs(belief: Element, elements: Element, active: Tensor | None) -> Element:
    """Means `[T + 1, B, D]` and covariances, the given ones first."""
    mean, cov = belief[0][..., None], belief[1]
    zero, none = torch.zeros_like(cov), torch.zeros_like(mean)
    neutral = gaussian.identity(cov.shape[-1], cov), none, zero, none, zero
    _, means, covs, _, _ = from_start(
        _combine_gaussian, (zero, mean, cov, none, zero), elements, neutral, active
    )
    return means[..., 0], covs
