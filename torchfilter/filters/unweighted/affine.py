"""The best affine move of a cloud, given counts: it shifts the cloud, and narrows it too.

With the cloud's mean m0 and covariance P, and a Gaussian fit N(m, K) to the posterior,

    X_i ← m + K^½ P^-½ (X_i - m0).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.filters.unweighted.localisation import Localisation
from torchfilter.ops import gaussian, log_linear, logspace, moments, poisson
from torchfilter.ops.factors import Factors, factorise
from torchfilter.ops.gaussian import Ridge
from torchfilter.ops.log_linear import LogLinear

# The shares of a step, and of a fitted curvature, that are tried.
_HALVINGS, _SHARES = 8, 4


def whiten(deviation: Tensor, ridge: Ridge) -> tuple[Factors, Tensor]:
    """The factors of P = L L' `[B, D, D]`, and the z `[B, N, D]` with z L' = `deviation`."""
    cov = ridge.added(deviation.mT.bmm(deviation), 1 / deviation.shape[1])
    factors = factorise(cov, ridge.eye)
    return factors, deviation.bmm(factors.inverse.mT)


def log_linear_move(
    x: Tensor, rates: LogLinear, counts: Tensor, passes: int
) -> tuple[Tensor, Tensor]:
    """The moved particles `[B, N, D]` and the log-likelihood `[B]`, in closed form."""
    mean, deviation = moments.centre(x, None)
    factors, z = whiten(deviation, rates.ridge)
    fit = log_linear.update(rates, log_linear.Prior(mean[:, 0], *factors), counts, passes)
    return torch.baddbmm(mean + fit.shift[:, None], z, fit.root), fit.log_likelihood


class Coordinates(NamedTuple):
    """The z `[P, N, d]` in which the cloud is white, with x = mean + z basis.

    There is a problem for each row. With localisation, there is one of size 1 for each entry of
    each row. With no more particles than dimensions, z spans the ensemble's own space.
    """

    z: Tensor
    mean: Tensor
    basis: Tensor
    localisation: Localisation | None

    @classmethod
    def of(cls, x: Tensor, localisation: Localisation | None) -> "Coordinates":
        x = x if localisation is None else _by_entry(x[..., None])
        mean, deviation = moments.centre(x, None)
        members, size = deviation.shape[1:]
        if members <= size:
            z = (gaussian.identity(members, x) - 1 / members) * members**0.5
            return cls(z.expand(len(x), -1, -1), mean, deviation * members**-0.5, None)
        factors, z = whiten(deviation, Ridge.of(size, x))
        return cls(z, mean, factors.lower.mT, localisation)

    def states(self, z: Tensor) -> Tensor:
        x = torch.baddbmm(self.mean, z, self.basis)
        if self.localisation is None:
            return x
        return x.reshape(-1, len(self.localisation.channels), z.shape[1]).mT

    def channels(self, values: Tensor, power: float = 1.0) -> Tensor:
        """`values` `[B, M, L]` as each problem sees them, tapered to this `power`."""
        if self.localisation is None:
            return values
        taper = self.localisation.weights.to(values.dtype) ** power
        return _by_entry(self.localisation.gather(values) * taper)


def _by_entry(values: Tensor) -> Tensor:
    return values.transpose(1, 2).flatten(0, 1)


def fitted_move(
    x: Tensor,
    log_expected: Callable[[Tensor], Tensor],
    counts: Tensor,
    passes: int,
    localisation: Localisation | None,
) -> tuple[Tensor, Tensor]:
    """The same for any rates, where `log_expected` gives log(h dt) `[B, M, L]`. No derivatives.

    Each pass fits a quadratic to the log-likelihood on the cloud as it then is, z A + u, and takes
    a Newton step. The log-likelihood is by importance sampling from the last of those clouds.
    """
    frame = Coordinates.of(x, localisation)
    z, (problems, members, size) = frame.z, frame.z.shape
    ridge = Ridge.of(size, z)
    u, scale = z.new_zeros(problems, 1, size), ridge.eye.expand(problems, -1, -1)
    half_log_det = z.new_zeros(problems, 1)

    def score(at: Tensor) -> Tensor:
        return frame.channels(_terms(counts, log_expected(frame.states(at)))).sum(-1)

    for index, ceiling in enumerate(log_linear.ceilings(counts, passes)):
        drive = log_expected(frame.states(cloud := torch.baddbmm(u, z, scale)))
        if index == passes - 1:
            ratio = (z.square() - cloud.square()).sum(-1) / 2 - half_log_det
            log_likelihood = _evidence(_terms(counts, drive), ratio, counts, frame)
        # Above the ceiling, the exponential goes on as a parabola.
        excess = (drive - ceiling).relu()
        base = logspace.exp(torch.minimum(drive, ceiling) / 2)
        root = base * (1 + excess / 2)
        terms = counts * drive - base.square() * (1 + excess * (1 + excess / 2))
        # The Fisher information of a count is 4 (∇ √(h dt))².
        slopes = z.mT @ frame.channels(root, 0.5) * (2 / members)
        prior, values = (
            scale @ scale.mT,
            poisson.finite(frame.channels(terms).sum(-1, keepdim=True)),
        )
        slope, curvature = _fit_quadratic(z, values, slopes @ slopes.mT, prior)
        factor = torch.linalg.cholesky_ex(ridge.added(prior + curvature))[0]
        right = torch.cat([scale, (slope - u @ scale.mT).mT], dim=-1)
        scale, pull = _solve(factor, right).split(size, -1)
        half_log_det = half_log_det + factor.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
        step = pull.mT @ scale
        u = u + step * _step_length(score, u, step)
    return frame.states(torch.baddbmm(u, z, scale)), log_likelihood


def _solve(factor: Tensor, right: Tensor) -> Tensor:
    if factor.shape[-1] == 1:
        return right / factor
    return torch.linalg.solve_triangular(factor, right, upper=False)


def _terms(counts: Tensor, drive: Tensor) -> Tensor:
    return counts * drive - logspace.exp(drive.clamp_max(60.0))


def _evidence(terms: Tensor, ratio: Tensor, counts: Tensor, frame: Coordinates) -> Tensor:
    total, members = terms.sum(-1), terms.shape[1]
    if frame.localisation is None:
        estimate = logspace.logsumexp(total + ratio) - math.log(members)
    else:  # The lower bound, which adds up over entries where importance weights would degenerate.
        bound = poisson.finite(total[..., None]).mean((1, 2)) + ratio.mean(1).view(
            len(total), -1
        ).sum(1)
        estimate = torch.where(total.amax(1) < logspace.LOG_ZERO / 2, -math.inf, bound)
    estimate = estimate - torch.lgamma(counts + 1).sum((1, 2))
    return torch.threshold(estimate, logspace.LOG_ZERO / 2, -math.inf)


def _fit_quadratic(
    z: Tensor, values: Tensor, fisher: Tensor, prior: Tensor
) -> tuple[Tensor, Tensor]:
    """The g `[P, 1, d]` and H `[P, d, d]` with `values` ≈ c + g z - ½ z'H z, and prior + H > 0.

    H is the Fisher information, and as much of a fit to what that leaves as chance would not give.
    """
    members, size = z.shape[1:]

    def form(matrix: Tensor) -> Tensor:
        return (z @ matrix * z).sum(-1, keepdim=True) / 2

    def curved(v: Tensor) -> Tensor:
        v = v - v.mean(1, keepdim=True)
        return v - z @ (z.mT @ v) / members

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(1, keepdim=True)

    curvature, free, terms = fisher, members - size - 1, size * (size + 1) // 2
    if free > 1:
        left, extra = curved(values + form(fisher)), torch.zeros_like(fisher)
        tiny = torch.finfo(z.dtype).tiny ** 0.25
        unit = (dot(left.detach(), left.detach()) + tiny).sqrt()
        left = left / unit
        before = dot(left, left)
        for _ in range(min(terms, 3)):  # Steepest descent on the squared error.
            direction = -(z * left).mT @ z
            effect = curved(form(direction))
            length = -dot(left, effect) / (dot(effect, effect) + tiny)
            left, extra = left + length * effect, extra + length * direction
        # James and Stein's shrinkage, by the share of the fit that noise would explain.
        fitted, after = min(terms, free / 2), dot(left, left)
        trust = (1 - after * (fitted / (free - fitted)) / (before - after + tiny)).relu()
        extra = extra * (unit * trust)
        curvature = fisher + extra * _definite_share(prior + fisher, extra)
    plain, gauss = values.mT @ z / members, (values + form(curvature)).mT @ z / members
    # A skewed cloud's mean moves with the curvature too, while the data say little.
    strength = curvature.square().sum((1, 2)) / prior.square().mean((1, 2))
    return gauss + (plain - gauss) / (1 + 4 * strength[:, None, None]), curvature


@torch.no_grad()
def _definite_share(base: Tensor, extra: Tensor) -> Tensor:
    """The largest of 1, ¼, ... with which `extra` takes at most three quarters from `base`."""
    shares = 0.25 ** torch.arange(_SHARES, dtype=base.dtype, device=base.device)
    trials = 0.75 * base[:, None] + shares[:, None, None] * extra[:, None]
    return (shares * (torch.linalg.cholesky_ex(trials)[1] == 0)).amax(1)[:, None, None]


@torch.no_grad()
def _step_length(score: Callable[[Tensor], Tensor], u: Tensor, step: Tensor) -> Tensor:
    """The largest of 1, ½, ... at which the log-posterior is not far below that of the best."""
    lengths = 0.5 ** torch.arange(_HALVINGS, dtype=u.dtype, device=u.device)
    at = u + lengths[:, None] * step
    gains = (score(at) - at.square().sum(-1) / 2).nan_to_num(-math.inf)
    fine = gains >= gains.amax(1, keepdim=True) - u.shape[-1] / 2 - 1
    return (lengths * fine).amax(1)[:, None, None]
