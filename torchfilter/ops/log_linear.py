"""The Gaussian that best fits a Gaussian prior times Poisson counts with rates exp(C x + b).

For the prior N(m0, P), start from m = m0 and K = 0, and repeat

    r = dt exp(C m + b + ½ diag(C K C')),   J = C' diag(r) C,   K = (P⁻¹ + J)⁻¹,
    m = m0 + K [C'(dN - r) + J (m - m0)].

These are Newton steps on the evidence lower bound. No tensor has a row for each unit and particle.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.ops import logspace, newton
from torchfilter.ops.factors import factorise
from torchfilter.ops.gaussian import Ridge
from torchfilter.ops.rows import traced_for_kernel


class LogLinear(NamedTuple):
    """Expected counts exp(weight x + offset), with the tables that every step needs."""

    weight: Tensor  # C, [L, D]
    offset: Tensor  # b + log dt, [B or 1, L]
    outer: Tensor  # Each row of C times itself, [L, D²]
    silent: Tensor  # The offset of a missing unit.
    ridge: Ridge
    halvings: Tensor  # See `newton.halvings`.

    @classmethod
    def of(cls, weight: Tensor, offset: Tensor) -> "LogLinear":
        outer, size = (weight[:, :, None] * weight[:, None]).flatten(1), weight.shape[1]
        silent = weight.new_full((), logspace.LOG_ZERO)
        return cls(weight, offset, outer, silent, Ridge.of(size, weight), newton.halvings(weight))

    def masked(self, observed: Tensor) -> "LogLinear":
        """Units that are not `observed` `[B, L]` are expected to be silent, and so say nothing."""
        return self._replace(offset=torch.where(observed, self.offset, self.silent))

    # With `outer`, a batch needs one product for each of the next two. A kernel has one row, and no
    # room for that table.

    def information(self, expected: Tensor, base: Tensor | None = None) -> Tensor:
        """`base` + C' diag(r) C, `[B, D, D]`, for the expected counts r `[B, L]`."""
        if traced_for_kernel(expected):
            own = (self.weight.T * expected @ self.weight)[None]
            return own if base is None else base + own
        flat = (
            expected @ self.outer if base is None else base.flatten(1).addmm(expected, self.outer)
        )
        return flat.view(-1, *self.ridge.eye.shape)

    def blurred(self, point: Tensor, spread: Tensor) -> Tensor:
        """`point` + ½ diag(C K C'), `[B, L]`, for the covariance K `[B, D, D]`."""
        if traced_for_kernel(point):
            return point.add((self.weight @ spread[0] * self.weight).sum(-1), alpha=0.5)
        return torch.addmm(point, spread.mT.flatten(1), self.outer.T, alpha=0.5)


def ceilings(counts: Tensor, passes: int) -> list[Tensor]:
    """For each pass, the highest log expected count at which to expand the exponential.

    A Newton step on it overshoots from below and crawls from above. So it is taken from no higher
    than the data make plausible, dN + 5, until the estimate is close.
    """
    first = torch.log(counts + 5)
    return [first + 2 * (k - 1) if k > 1 else first for k in range(passes)]


class Prior(NamedTuple):
    mean: Tensor  # m0, [B, D]
    root: Tensor  # L with L L' = P, [B, D, D]
    inverse: Tensor  # L⁻¹


class Posterior(NamedTuple):
    shift: Tensor  # m - m0, [B, D]
    root: Tensor  # G with G'G = K, [B, D, D]
    log_likelihood: Tensor  # [B]


def update(rates: LogLinear, belief: Prior, counts: Tensor, passes: int) -> Posterior:
    """Condition on `counts` `[B, L]`, in so many `passes`."""
    (mean, root, inverse), weight = belief, rates.weight
    precision = inverse.mT.bmm(inverse)
    prior = torch.addmm(rates.offset, mean, weight.T)  # Log expected counts, [B, L]
    drive, spread, base = prior, None, prior + 1
    for index, ceiling in enumerate(ceilings(counts, passes)):
        blurred = point = torch.minimum(drive, ceiling)
        if spread is not None:
            blurred = torch.minimum(rates.blurred(point, spread), ceiling)
        expected = blurred.exp()
        residual = torch.addcmul(counts, expected, point - base)
        pull = (residual @ weight)[:, None]
        if index < passes - 1:
            spread = torch.linalg.inv_ex(rates.information(expected, precision))[0]
            drive = torch.addmm(prior, torch.bmm(pull, spread)[:, 0], weight.T)
    # Those passes only chose where to expand, so a nearly singular P may have cost them digits.
    shrink, narrowed = _narrow(rates, root, expected)
    shift = pull.bmm(narrowed.mT).bmm(narrowed)[:, 0]

    # E log p(dN | x) - KL(posterior, prior), with tr(P⁻¹K) = D - tr(J K) and the last pass's blur.
    change, blur = shift @ weight.T, blurred - point
    drive = prior + change
    cost = _cost((drive + blur).exp(), drive, counts)
    distance = torch.addcmul(residual, expected, change, value=-1)
    cost = torch.addcmul(torch.addcmul(cost, expected, blur, value=-1), change, distance, value=0.5)
    return Posterior(shift, narrowed, _log_likelihood(cost.sum(-1), shrink))


def laplace(rates: LogLinear, belief: Prior, counts: Tensor, passes: int) -> Posterior:
    """The same with the rates at the mean, not averaged, in the steps of `newton.update`."""
    (mean, root, _), weight, lengths = belief, rates.weight, rates.halvings
    drive, z = torch.addmm(rates.offset, mean, weight.T), None  # m = m0 + root z
    for _ in range(passes):
        expected = drive.exp()
        shrink, narrowed = _narrow(rates, root, expected)
        pull = ((counts - expected) @ weight)[:, None].bmm(narrowed.mT)
        step = (pull if z is None else pull - z.bmm(shrink.mT)).bmm(shrink)
        change = step.bmm(root.mT)[:, 0] @ weight.T
        with torch.no_grad():
            trials = torch.addcmul(drive[:, None], lengths, change[:, None])
            places = lengths * step if z is None else torch.addcmul(z, lengths, step)
            costs = torch.addcmul(trials.exp(), trials, counts[:, None], value=-1).sum(-1)
            length = newton.step_length(costs.add(places.square().sum(-1), alpha=0.5), lengths)
        z = length * step if z is None else torch.addcmul(z, length, step)
        drive = torch.addcmul(drive, length[:, 0], change)
    assert z is not None
    cost = _cost(drive.exp(), drive, counts).sum(-1).add(z.square().sum((1, 2)), alpha=0.5)
    return Posterior(z.bmm(root.mT)[:, 0], narrowed, _log_likelihood(cost, shrink))


def _narrow(rates: LogLinear, root: Tensor, expected: Tensor) -> tuple[Tensor, Tensor]:
    """R⁻¹ for R R' = I + L'J L; and R⁻¹L', whose square K cannot be indefinite."""
    information, ridge = rates.information(expected), rates.ridge
    precision = torch.addcmul(ridge.eye, root.mT.bmm(information).bmm(root), ridge.factors)
    shrink = factorise(precision, ridge.eye).inverse
    return shrink, shrink.bmm(root.mT)


def _cost(expected: Tensor, drive: Tensor, counts: Tensor) -> Tensor:
    return torch.addcmul(expected, counts, drive, value=-1) + torch.lgamma(counts + 1)


def _log_likelihood(cost: Tensor, shrink: Tensor) -> Tensor:
    total = shrink.diagonal(dim1=-2, dim2=-1).log().sum(-1) - cost
    return torch.threshold(total, logspace.LOG_ZERO / 2, -math.inf)
