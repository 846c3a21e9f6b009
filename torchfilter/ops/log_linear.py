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
    """Expected counts exp(weight x + offset), with the tables that every step needs."""

    weight: Tensor  # C, [L, D]
    offset: Tensor  # b + log dt, [B or 1, L]
    outer: Tensor  # Each row of C times itself, [L, D²]
    eye: Tensor  # [D, D]
    ridge: Tensor  # See `ridge`.
    floor: Tensor  # A variance `[D, D]` for an axis on which the prior has none.

    @classmethod
    def of(cls, weight: Tensor, offset: Tensor) -> "LogLinear":
        outer, size = (weight[:, :, None] * weight[:, None]).flatten(1), weight.shape[1]
        eye = gaussian.identity(size, weight)
        return cls(weight, offset, outer, eye, ridge(eye), floor(eye))

    def masked(self, observed: Tensor) -> "LogLinear":
        """Units that are not `observed` `[B, L]` are expected to be silent, and so say nothing."""
        return self._replace(offset=torch.where(observed, self.offset, logspace.LOG_ZERO))


def ridge(eye: Tensor) -> Tensor:
    """The factors `[D, D]` that raise a matrix's diagonal by more than its rounding errors.

    A semidefinite matrix then has a Cholesky factor, which is found in one operation.
    """
    return 1 + eye * (4 * (len(eye) + 4) * torch.finfo(eye.dtype).eps)


def floor(eye: Tensor) -> Tensor:
    return eye * torch.finfo(eye.dtype).tiny ** 0.625


def ceilings(counts: Tensor, passes: int) -> list[Tensor]:
    """For each pass, the highest log expected count at which to expand the exponential.

    A Newton step on it overshoots from below and crawls from above. So it is taken from no higher
    than the data make plausible, dN + 5, until the estimate is close.
    """
    first = torch.log(counts + 5)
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
    passes: int,
    averaged: bool = True,
) -> Posterior:
    """Condition N(mean, cov), where cov = root root', on `counts` `[B, L]`.

    Unless the rates are `averaged` over the belief, they are those at its mean, which gives
    Laplace's approximation.
    """
    weight, shape = rates.weight, cov.shape
    prior = torch.addmm(rates.offset, mean, weight.T)  # Log expected counts, [B, L]
    drive, spread, base = prior, None, prior + 1
    for index, ceiling in enumerate(ceilings(counts, passes)):
        blurred = point = torch.minimum(drive, ceiling)
        if spread is not None and averaged:
            blur = torch.addmm(point, spread.mT.flatten(1), rates.outer.T, alpha=0.5)
            blurred = torch.minimum(blur, ceiling)
        expected = blurred.exp()
        information = (expected @ rates.outer).view(shape)
        residual = torch.addcmul(counts, expected, point - base)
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
    cost = torch.addcmul((drive + blur).exp(), counts, drive, value=-1) + torch.lgamma(counts + 1)
    distance = torch.addcmul(residual, expected, change, value=-1)
    cost = torch.addcmul(torch.addcmul(cost, expected, blur, value=-1), change, distance, value=0.5)
    total = -cost.sum(-1) - factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    return Posterior(shift, narrowed, torch.threshold(total, logspace.LOG_ZERO / 2, -math.inf))
