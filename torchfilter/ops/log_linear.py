"""The Gaussian that best fits a Gaussian prior times Poisson counts with rates exp(C x + b).

For the prior N(m0, P), start from m = m0 and K = 0, and repeat

    r = dt exp(C m + b + ½ diag(C K C')),   J = C' diag(r) C,   K = (I + P J)⁻¹ P,
    m = m0 + K [C'(dN - r) + J (m - m0)].

These are Newton steps on the evidence lower bound. No tensor has a row for each unit and particle.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.ops import gaussian, logspace


class LogLinear(NamedTuple):
    """log rate = weight x + bias, with the tables that every step needs."""

    weight: Tensor  # C, [L, D]
    bias: Tensor  # [L]
    outer: Tensor  # Each row of C times itself, [L, D²]
    eye: Tensor  # [D, D]
    ridge: Tensor  # See `ridge`.

    @classmethod
    def of(cls, weight: Tensor, bias: Tensor) -> "LogLinear":
        outer, size = (weight[:, :, None] * weight[:, None]).flatten(1), weight.shape[1]
        return cls(weight, bias, outer, gaussian.identity(size, weight), ridge(size, weight))


def ridge(size: int, like: Tensor) -> Tensor:
    """The factors `[D, D]` that raise a matrix's diagonal by more than its rounding errors.

    A semidefinite matrix then has a Cholesky factor, which is found in one operation.
    """
    return 1 + gaussian.identity(size, like) * (4 * (size + 4) * torch.finfo(like.dtype).eps)


def ceilings(counts: Tensor, passes: int) -> list[Tensor]:
    """For each pass, the highest log expected count at which to expand the exponential.

    A Newton step on it overshoots from below and crawls from above. So it is taken from no higher
    than the data make plausible, 1.5 dN + 5, until the estimate is close.
    """
    first = torch.log(counts + 10 / 3) + math.log(1.5)
    return [first + 2 * (k - 1) if k > 1 else first for k in range(passes)]


class Posterior(NamedTuple):
    shift: Tensor  # m - m0, [B, D]
    root: Tensor  # G with G'G = K, [B, D, D]
    log_likelihood: Tensor  # [B]


def update(
    rates: LogLinear,
    mean: Tensor,
    cov: Tensor,
    root: Tensor,
    counts: Tensor,
    log_exposure: Tensor,
    passes: int,
    averaged: bool = True,
) -> Posterior:
    """Condition N(mean, cov), where cov = root root', on `counts` `[B, L]`.

    `log_exposure` is log dt, or `LOG_ZERO` for a missing unit. Unless the rates are `averaged` over
    the belief, they are those at its mean, which gives Laplace's approximation.
    """
    weight, shape = rates.weight, cov.shape
    prior = torch.addmm(rates.bias + log_exposure, mean, weight.T)  # Log expected counts, [B, L]
    drive, spread = prior, None
    for index, ceiling in enumerate(ceilings(counts, passes)):
        blurred = point = torch.minimum(drive, ceiling)
        if spread is not None and averaged:
            blur = torch.addmm(point, spread.flatten(1), rates.outer.T, alpha=0.5)
            blurred = torch.minimum(blur, ceiling)
        expected = blurred.exp()
        information = (expected @ rates.outer).view(shape)
        residual = torch.addcmul(counts - expected, expected, point - prior)
        pull = (residual @ weight)[:, None]
        if index < passes - 1:
            spread = torch.linalg.solve_ex(torch.baddbmm(rates.eye, cov, information), cov)[0]
            drive = torch.addmm(prior, torch.bmm(pull, spread)[:, 0], weight.T)
    # The last pass is in whitened form, whose result is positive semidefinite by construction.
    precision = torch.addcmul(rates.eye, root.mT.bmm(information).bmm(root), rates.ridge)
    factor = torch.linalg.cholesky_ex(precision)[0]
    narrowed = torch.linalg.solve_triangular(factor, root.mT, upper=False)
    shift = pull.bmm(narrowed.mT).bmm(narrowed)[:, 0]

    # E log p(dN | x) - KL(posterior, prior), with tr(P⁻¹K) = D - tr(J K) and the last pass's blur.
    change, blur = shift @ weight.T, blurred - point
    drive = prior + change
    terms = torch.addcmul(-(drive + blur).exp(), counts, drive) - torch.lgamma(counts + 1)
    distance = torch.addcmul(residual, expected, change, value=-1)
    terms = torch.addcmul(torch.addcmul(terms, expected, blur), change, distance, value=-0.5)
    total = terms.sum(-1) - factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    return Posterior(shift, narrowed, torch.threshold(total, logspace.LOG_ZERO / 2, -math.inf))
