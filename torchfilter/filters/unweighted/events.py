"""How the feedback particle filter takes in counts."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchfilter.filters.unweighted.gains import Gain
from torchfilter.filters.unweighted.localisation import Localisation
from torchfilter.ops import ensemble, logspace, moments, rows

# Gives the log-likelihood of each particle up to a constant: in all, [B, N, 1], or, for a
# localised gain, as each entry of the state sees it, [B, N, D].
Score = Callable[[Tensor], Tensor]

# A step of the flow may spread the log-weights by this much...
_STRIDE = 0.5
# ...and move the cloud by this many standard deviations.
_LONGEST_MOVE = 4


def score_function(terms: Callable[[Tensor], Tensor], localisation: Localisation | None) -> Score:
    """From the log-likelihood's terms `[B, N, L]` to a finite score with mean 0."""

    def score(x: Tensor) -> Tensor:
        parts = terms(x)
        if localisation is None:
            total = parts.sum(-1, keepdim=True)
        else:
            total = (localisation.gather(parts) * localisation.weights.to(parts.dtype)).sum(-1)
        # A particle whose rate is 0 counts as the worst of the others.
        possible = ~(total < logspace.LOG_ZERO * 1e-10)
        lowest = torch.where(possible, total, math.inf).amin(1, keepdim=True)
        return moments.centre(torch.where(possible, total, lowest.nan_to_num(posinf=0.0)), None)[1]

    return score


def follow(x: Tensor, score: Score, gain: Gain | None, steps: int) -> Tensor:
    """Follow dX/ds = K[log p(y | ·)] from s = 0 to 1 in at most `steps` steps.

    Each row takes steps of its own length, and stands still once it has arrived, so stopping
    early on the CPU changes nothing. `gain` is None for the constant gain.
    """
    left = torch.ones_like(x[:, :1, :1])
    for index in range(steps):
        values = score(x)
        spread = (values.square().mean(1, keepdim=True).amax(-1, keepdim=True) + 1e-12).sqrt()
        span = _STRIDE / spread
        if gain is None or index == steps - 1:
            span = torch.maximum(span, left / (steps - index))
        span = torch.minimum(span, left)
        x = (
            _translate(x, values, score, span)
            if gain is None
            else _bend(x, values * span, gain, left[:, 0, 0] > 0)
        )
        left = left - span
        if rows.surely_none(left > 0):
            break
    return x


def _velocity(x: Tensor, values: Tensor) -> Tensor:
    return (moments.centre(x, None)[1] * values).mean(1, keepdim=True)


def _translate(x: Tensor, values: Tensor, score: Score, span: Tensor) -> Tensor:
    """The constant gain moves the cloud without narrowing it, so the flow stays stiff.

    A probe measures how fast the velocity decays along itself, and that is integrated exactly.
    """
    metric, v = ensemble.precision(moments.centre(x, None)[1]), _velocity(x, values)
    speed = (v.square() * metric).mean(-1, keepdim=True) + 1e-12
    probe = torch.rsqrt(1 + 16 * speed)  # At most a quarter of a standard deviation.
    change = ((v - _velocity(x, score(x + probe * v))) * v * metric).mean(-1, keepdim=True)
    decay = (change * span / (probe * speed)).clamp_min(1e-3)
    length = -span * torch.expm1(-decay) / decay
    return x + v * length * torch.rsqrt(1 + length.square() * speed / _LONGEST_MOVE**2)


def _bend(x: Tensor, values: Tensor, gain: Gain, moving: Tensor) -> Tensor:
    """The gain is that of the step's weights, not of their logarithms.

    To first order they are the same, but weights are bounded, and make the mean's move exact. Only
    the linear part of a short step stays a logarithm: it shifts the cloud, where its weights would
    also widen it.
    """

    def excess(log_weights: Tensor) -> Tensor:
        shifted = log_weights - log_weights.amax(1, keepdim=True)
        return logspace.at_least(shifted, -60.0).softmax(1) * log_weights.shape[1] - 1

    def move(x: Tensor, values: Tensor) -> tuple[Tensor]:
        deviation = moments.centre(x, None)[1]
        slope = _velocity(x, values) * ensemble.precision(deviation)
        along = (deviation * slope).sum(-1, keepdim=True)
        linear = along * _velocity(along, values) * ensemble.precision(along)
        linear = linear * (values.square().mean(1, keepdim=True) < 2 * _STRIDE**2)
        shape = moments.centre(gain(x, excess(values - linear) + linear)(x)[..., 0], None)[1]
        return (x + ensemble.limit(shape + _velocity(x, excess(values)), deviation),)

    return rows.update_rows(moving, move, (x,), values, traceable=False)[0]


def kushner_stratonovich_poisson(
    x: Tensor, counts: Tensor, log_rate: Tensor, expected: Tensor
) -> Tensor:
    """X += Σ_j cov(X, h_j) / mean(h_j) (dN_j - h_j(X) dt), where `expected` is h dt.

    cov(X, h) / mean(h) is how far weighing by h moves the mean. Several events weigh by their
    product: adding their moves would throw the cloud out of its own hull.
    """
    deviation = moments.centre(x, None)[1]
    events = (counts * log_rate).sum(-1, keepdim=True).softmax(1).mT @ deviation
    silence = ensemble.apply_covariance(deviation, log_rate.softmax(1) * x.shape[1], expected)
    return x + events - ensemble.limit(silence, deviation, _LONGEST_MOVE)
