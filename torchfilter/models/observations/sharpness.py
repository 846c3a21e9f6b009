"""How precise a Gaussian sensor is, which decides the algebra that a filter needs for it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.models.terms.component import covariance_layout
from torchfilter.ops import checks


class Sharpness(NamedTuple):
    """Found whenever the model is checked, so that no step has to read a value.

    Attributes:
        noiseless: Whether the noise is singular, so that y has no density given the state.
        exact: Whether that pins the state down, and is not only a channel that is a constant.
        resolution: The least variance of the state that one noisy channel can tell from its noise.
        rounding: The relative error of the entries of a singular matrix `cov`.
        varies: Whether `cov` is a function of the step, of which nothing is known beforehand.
    """

    noiseless: bool = False
    exact: bool = False
    resolution: float = 1.0
    rounding: float = 0.0
    varies: bool = False


def measure(h: Tensor | None, cov: Tensor | None, learned: bool) -> Sharpness:
    """Check `cov` and describe it. What is None is unknown, and is taken to be about 1.

    A `learned` covariance is definite by its making, however close it comes to singular.
    """
    if h is None or h.ndim < 2:
        reach = None
    else:
        reach = h.square().sum(-1).double()
    if cov is None:
        return Sharpness(resolution=_resolution(None, reach), varies=True)
    layout = covariance_layout("cov", cov)
    rounding = 0.0
    if layout.ndim == 3:
        checks.require_nonnegative("cov", cov)
        variances = layout[:, 0]
        share = 1.0
    else:
        variances = layout[:, 0].diagonal(dim1=-2, dim2=-1)
        share = checks.require_covariance("cov", cov, definite=False)
        rounding = 0.0 if learned else torch.finfo(cov.dtype).eps
    if reach is not None and not _broadcast(variances, reach):
        reach = None  # The first call says which shape is wrong.
    singular = share <= rounding * variances.shape[-1]
    silent = variances == 0
    resolution = _resolution(variances, reach) * (1.0 if singular else share)
    if not (singular or silent.any()):
        return Sharpness(resolution=resolution)
    constant = reach is not None and not (silent.to(reach.device) & (reach > 0)).any()
    return Sharpness(True, singular or not constant, resolution, rounding)


def _broadcast(a: Tensor, b: Tensor) -> bool:
    return all(1 in (m, n) or m == n for m, n in zip(a.shape[::-1], b.shape[::-1], strict=False))


def _resolution(variances: Tensor | None, reach: Tensor | None) -> float:
    if reach is None:
        ratios = variances
    else:
        if variances is None:
            ratios = 1 / reach
        else:
            ratios = variances.to(reach) / reach
    if ratios is None:
        least = math.inf
    else:
        least = torch.where(ratios > 0, ratios, math.inf).min().item()
    return least if least < math.inf else 1.0
