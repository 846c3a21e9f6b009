"""The Laplace proposal for counts.

A particle's next state is m + S z, with z standard normal under the signal. Near the mode of
p(x' | x) p(dN | x'), the log-likelihood is taken to be quadratic, with the slope g and the Fisher
information J that it has at that point p. Then z is Gaussian too:

    precision I + S'J S,   mean (I + S'J S)⁻¹ S'(g - J (m - p)).

No inverse of S is needed, so the signal's noise may be singular. The idea is in Doucet, Godsill and
Andrieu (2000). `ops.newton` is not used: each particle has a prior of its own, so the curvature
must be cheap, and the Fisher information needs only first derivatives and is never negative.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.filters.weighted.proposals import Proposal
from torchfilter.models.observations.base import require_channels
from torchfilter.models.observations.point_process import PoissonObservation
from torchfilter.models.signals.gaussian import GaussianSignal
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.ops import derivatives, gaussian, log_linear, logspace, moments, newton
from torchfilter.ops.gaussian import matmul, transform

# The share of draws from the signal. It bounds the weights where the quadratic's tails are thin.
_BLIND_SHARE = 0.05
# Newton steps towards the one mode of a whole cloud, and towards each particle's own.
_SHARED_PASSES, _OWN_PASSES = 3, 2


class Quadratic(NamedTuple):
    """The log-likelihood near points `[B, N or 1, D]`, up to a constant of the row."""

    point: Tensor
    value: Tensor
    slope: Tensor
    information: Tensor


class Fit(NamedTuple):
    """The law of z, and the log of the quadratic likelihood's mean under the signal."""

    mean: Tensor
    root: Tensor  # W with W'W the covariance
    half_log_det: Tensor  # of the precision
    log_evidence: Tensor


class Counts(NamedTuple):
    """A step's likelihood as a function of the state."""

    observation: PoissonObservation
    y: Tensor
    step: Step
    period: Tensor | None

    def log_expected(self, x: Tensor) -> Tensor:
        log_rate = self.observation.rates(moments.wrap(x, self.period), self.step)[1]
        require_channels(self.y, log_rate.shape[-1])
        log_rate = logspace.at_least(log_rate, logspace.LOG_ZERO)
        return log_rate + self.observation.log_exposure(self.step)

    def value(self, log_expected: Tensor) -> Tensor:
        return (self.y * log_expected - logspace.exp(log_expected)).sum(-1)

    def expand(self, x: Tensor) -> Quadratic:
        return self.quadratic(x, *derivatives.jacobian(self.log_expected, x))

    def quadratic(self, x: Tensor, log_expected: Tensor, slopes: Tensor) -> Quadratic:
        """From the log expected counts at `x` and their slopes `[B, N, L, D]`."""
        expected = logspace.exp(log_expected)
        information = matmul(slopes.mT * expected[..., None, :], slopes)
        return Quadratic(
            x, self.value(log_expected), transform(slopes.mT, self.y - expected), information
        )


class LaplaceProposal(Proposal):
    """A Gaussian fitted at the mode of p(x' | x) p(dN | x'), for a Gaussian signal and counts.

    Log-linear rates give the posterior one mode, so all particles share the quadratic that is
    fitted there. With other rates each particle looks for its own.
    """

    foresees = True

    def forward(
        self, model: StateSpaceModel, x: Tensor, blind: Tensor, y: Tensor, move: Step, step: Step
    ) -> tuple[Tensor, Tensor]:
        mean, root, fit = _approximate(model, x, y, move, step)
        noise = step.noise.normal(x)
        stays = step.noise.uniform(x[..., :1]) < _BLIND_SHARE
        z = torch.where(stays, noise, fit.mean + transform(fit.root.mT, noise))
        # W is the inverse of a triangular factor, so solving with it multiplies by the factor.
        eye = gaussian.identity(x.shape[-1], x)
        whiten = torch.linalg.solve_triangular(fit.root.mT, eye, upper=True)
        # log q(z) / p(z), for the mixture q of the fitted Gaussian and the signal's own law p.
        gaps = z.square() - transform(whiten, z - fit.mean).square()
        fitted = gaps.sum(-1) / 2 + fit.half_log_det + math.log1p(-_BLIND_SHARE)
        log_ratio = torch.logaddexp(fitted, fitted.new_full((), math.log(_BLIND_SHARE)))
        moved = moments.wrap(mean + transform(root, z), move.period)
        return moved, model.observation.log_prob(moved, y, step) - log_ratio

    @staticmethod
    def foresee(model: StateSpaceModel, x: Tensor, y: Tensor, move: Step, step: Step) -> Tensor:
        return _approximate(model, x, y, move, step)[2].log_evidence


def _approximate(
    model: StateSpaceModel, x: Tensor, y: Tensor, move: Step, step: Step
) -> tuple[Tensor, Tensor, Fit]:
    """m, S and the law of z."""
    signal = model.signal
    observation = model.observation
    assert isinstance(signal, GaussianSignal)
    assert isinstance(observation, PoissonObservation)
    counts = Counts(observation, y, step, move.period)
    mean, cov = signal.moments(x, move)
    cov = gaussian.dense(cov, x.shape[-1])
    root = gaussian.root(cov)
    if observation.is_log_linear and move.period is None:
        return mean, root, _fit(mean, root, _at_shared_mode(counts, mean, cov))
    return mean, root, _fit(mean, root, _at_own_modes(counts, mean, root))


def _fit(mean: Tensor, root: Tensor, near: Quadratic) -> Fit:
    gap = mean - near.point
    bend = transform(near.information, gap)
    precision = matmul(matmul(root.mT, near.information), root)
    ridge = gaussian.Ridge.of(mean.shape[-1], mean)
    inverse, half_log_det = gaussian.inverse_cholesky(ridge.eye + precision * ridge.factors)
    pull = transform(inverse, transform(root.mT, near.slope - bend))
    gain = (gap * (near.slope - bend / 2) + pull.square() / 2).sum(-1)
    return Fit(transform(inverse.mT, pull), inverse, half_log_det, near.value + gain - half_log_det)


def _at_shared_mode(counts: Counts, mean: Tensor, cov: Tensor) -> Quadratic:
    """The mode is that under one Gaussian with the moments of the whole predicted cloud."""
    centre = mean.mean(1, keepdim=True)
    step = counts.step
    spread = matmul((mean - centre).mT, mean - centre) / mean.shape[1] + cov.mean(1)
    root = gaussian.root(spread[:, None])[:, 0]
    rates = counts.observation.log_linear(mean.shape[-1], step)
    require_channels(counts.y, len(rates.weight))
    rates = rates.masked(step.observed[:, 0])
    prior = log_linear.Prior(centre[:, 0], root, inverse=root[:, :0])  # No inverse is used.
    mode = centre + log_linear.laplace(rates, prior, counts.y[:, 0], _SHARED_PASSES).shift[:, None]
    log_expected = mode @ rates.weight.T + rates.offset[:, None]
    return counts.quadratic(mode, log_expected, rates.weight[None, None])


def _at_own_modes(counts: Counts, mean: Tensor, root: Tensor) -> Quadratic:
    """Newton steps on the log-posterior, each as long as does best of 1, ¼, ... and 0."""
    z = torch.zeros_like(mean)
    lengths = newton.halvings(mean)[::2]
    for _ in range(_OWN_PASSES):
        change = _fit(mean, root, counts.expand(mean + transform(root, z))).mean - z
        with torch.no_grad():  # A trial that overflows then cannot put NaN into the gradient.
            trials = z[:, :, None] + lengths * change[:, :, None]
            points = (mean[:, :, None] + matmul(trials, root.mT)).flatten(1, 2)
            values = counts.value(counts.log_expected(points)).view(trials.shape[:3])
            costs = (trials.square().sum(-1) / 2 - values).flatten(0, 1)
            length = newton.step_length(costs, lengths).view(*z.shape[:2], 1)
        z = z + length * change
    return counts.expand(mean + transform(root, z))
