"""The Gaussian that best fits a Gaussian prior times Poisson counts with rates exp(C x + b).

For the prior N(m0, P), start from m = m0 and K = 0, and repeat

    r = dt exp(C m + b + ½ diag(C K C')),   J = C' diag(r) C,   K = (P⁻¹ + J)⁻¹,
    m = m0 + K [C'(dN - r) + J (m - m0)].

These are Newton steps on the evidence lower bound (Opper and Archambeau, 2009), which `update`
takes for the feedback and assumed-density filters. `laplace` leaves out the ½ diag(C K C'), and so
finds the mode that the extended filter and the Laplace proposal are defined by. Both have their
derivatives in closed form. For any other rates, `newton` takes them from autograd.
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
        outer = (weight[:, :, None] * weight[:, None]).flatten(1)
        size = weight.shape[1]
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
        if base is None:
            flat = expected @ self.outer
        else:
            flat = base.flatten(1).addmm(expected, self.outer)
        return flat.view(-1, *self.ridge.eye.shape)

    def log_mean_rate(self, log_rate: Tensor, cov: Tensor) -> Tensor:
        """`log_rate` + ½ diag(C K C'), `[B, L]`, for the covariance K `[B, D, D]`."""
        if traced_for_kernel(log_rate):
            variance = (self.weight @ cov[0] * self.weight).sum(-1)
            return log_rate.add(variance, alpha=0.5)
        return torch.addmm(log_rate, cov.mT.flatten(1), self.outer.T, alpha=0.5)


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


def update(rates: LogLinear, prior: Prior, counts: Tensor, passes: int) -> Posterior:
    """Condition on `counts` `[B, L]`, in so many `passes`. The rates here include dt."""
    weight = rates.weight
    prior_precision = prior.inverse.mT.bmm(prior.inverse)
    prior_log_rate = torch.addmm(rates.offset, prior.mean, weight.T)  # C m0 + b, [B, L]
    tangent_root = prior_log_rate + 1  # A tangent of exp from here is 0 at the prior's log-rate.
    log_rate = prior_log_rate
    cov = None
    for index, ceiling in enumerate(ceilings(counts, passes)):
        expanded_at = torch.minimum(log_rate, ceiling)
        log_mean_rate = expanded_at
        if cov is not None:
            log_mean_rate = torch.minimum(rates.log_mean_rate(expanded_at, cov), ceiling)
        expected = log_mean_rate.exp()  # r
        # dN - r + r C (m - m0): the innovation of the rates' tangent, at the prior's mean.
        innovation = torch.addcmul(counts, expected, expanded_at - tangent_root)
        slope = (innovation @ weight)[:, None]
        if index < passes - 1:
            cov = torch.linalg.inv_ex(rates.information(expected, prior_precision))[0]
            log_rate = torch.addmm(prior_log_rate, slope.bmm(cov)[:, 0], weight.T)
    # Those passes only chose where to expand, so a nearly singular P may have cost them digits.
    contraction, root = _narrow(rates, prior.root, expected)
    shift = slope.bmm(root.mT).bmm(root)[:, 0]

    # The evidence lower bound, unit by unit, with the last pass's variances of the log-rates.
    change = shift @ weight.T
    half_variance = log_mean_rate - expanded_at
    log_rate = prior_log_rate + change
    expected_log_likelihood = _log_poisson(counts, log_rate, (log_rate + half_variance).exp())
    left_over = torch.addcmul(innovation, expected, change, value=-1)
    squared_distance = change * left_over  # It sums to shift' P⁻¹ shift.
    narrowing = expected * half_variance  # It sums to ½ tr(J K), which is ½ (D - tr(P⁻¹ K)).
    kl_divergence = squared_distance / 2 - narrowing  # Less its log-determinant.
    elbo = (expected_log_likelihood - kl_divergence).sum(-1) + _log_det(contraction)
    return Posterior(shift, root, _or_impossible(elbo))


def laplace(rates: LogLinear, prior: Prior, counts: Tensor, passes: int) -> Posterior:
    """The same with the rates at the mean m = m0 + L z, in the steps of `newton.update`."""
    weight = rates.weight
    log_rate = torch.addmm(rates.offset, prior.mean, weight.T)
    z = torch.zeros_like(prior.mean[:, None])
    for index in range(passes):
        expected = log_rate.exp()
        contraction, root = _narrow(rates, prior.root, expected)
        slope = ((counts - expected) @ weight)[:, None].bmm(root.mT)
        if index:  # At z = 0 the prior has no slope.
            slope = slope - z.bmm(contraction.mT)
        step = slope.bmm(contraction)
        change = step.bmm(prior.root.mT)[:, 0] @ weight.T
        with torch.no_grad():
            trial_log_rates = torch.addcmul(log_rate[:, None], rates.halvings, change[:, None])
            trial_z = torch.addcmul(z, rates.halvings, step)
            trial_costs = (trial_log_rates.exp() - trial_log_rates * counts[:, None]).sum(-1)
            trial_costs = trial_costs.add(trial_z.square().sum(-1), alpha=0.5)
            length = newton.step_length(trial_costs, rates.halvings)
        z = torch.addcmul(z, length, step)
        log_rate = torch.addcmul(log_rate, length[:, 0], change)
    log_likelihood = _log_poisson(counts, log_rate, log_rate.exp()).sum(-1)
    log_prior = -z.square().sum((1, 2)) / 2
    log_evidence = log_likelihood + log_prior + _log_det(contraction)
    return Posterior(z.bmm(prior.root.mT)[:, 0], root, _or_impossible(log_evidence))


def _narrow(rates: LogLinear, root: Tensor, expected: Tensor) -> tuple[Tensor, Tensor]:
    """R⁻¹ for R R' = I + L'J L; and R⁻¹L', whose square K cannot be indefinite."""
    ridge = rates.ridge
    white_information = root.mT.bmm(rates.information(expected)).bmm(root)
    precision = torch.addcmul(ridge.eye, white_information, ridge.factors)
    contraction = factorise(precision, ridge.eye).inverse
    return contraction, contraction.bmm(root.mT)


def _log_poisson(counts: Tensor, log_rate: Tensor, expected: Tensor) -> Tensor:
    return counts * log_rate - expected - torch.lgamma(counts + 1)


def _log_det(triangular: Tensor) -> Tensor:
    return triangular.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def _or_impossible(log_likelihood: Tensor) -> Tensor:
    """An event of a unit whose rate is 0 has left a huge negative number, which stands for -inf."""
    return torch.threshold(log_likelihood, logspace.LOG_ZERO / 2, -math.inf)
