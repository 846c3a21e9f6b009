"""Tails for a cloud that may have settled on the wrong peak.

A likelihood with several peaks leaves a posterior with heavier tails than a Gaussian's, and it is
through those tails that the exact filter finds its way back. An affine move loses them. So where
the likelihood is rough, a few scouts look far outside the cloud. Any that explains the data better
than the cloud does widens the cloud, and draws its mean. One observation may mislead, so the
farther the scout, the less of the way the mean goes.
"""

import math

import torch
from torch import Tensor

from torchfilter.filters.feedback.cloud import Cloud, Fit, trace
from torchfilter.filters.feedback.expansion import Expansion
from torchfilter.filters.feedback.slopes import LogLikelihood
from torchfilter.ops import gaussian, rows

# So many pairs of scouts stand at these numbers of standard deviations, on opposite sides.
_PAIRS, _NEAREST, _FARTHEST = 8, 2.5, 10.0
# Their weight: together they hold so many times the prior's variance, times the square root of the
# number of rough directions. Chosen on the training parts of `linear_track`, where 6 does as well
# as the exact filter and 0 doubles the error, and of `w_maze`, where the root does no worse than
# the number itself. With more, a cloud that is right is more often widened for nothing.
_VARIANCE = 6.0


def widened(
    fit: Fit, cloud: Cloud, expansion: Expansion, log_likelihood: LogLikelihood, evidence: Tensor
) -> Fit:
    """The `fit`, widened by the scouts. `evidence` `[C]` is the cloud's log-likelihood."""
    if rows.surely_none(expansion.roughness > 0):
        return fit
    points, weights = _scout(cloud.white, fit.shift, expansion, log_likelihood, evidence)
    if torch.is_grad_enabled():  # Like the particles, they are held still.
        points = points - cloud.motion(points, cloud.mean)
    own_share = 1 / (1 + weights.sum(1, keepdim=True))
    shares = own_share * weights
    trust = _NEAREST**2 / points.detach().square().sum(-1, keepdim=True).clamp_min(_NEAREST**2)
    mean = fit.shift + (trust * shares).mT @ (points - fit.shift)
    own_gap = fit.shift - mean
    gaps = points - mean
    own_cov = fit.factor.mT @ fit.factor + own_gap.mT @ own_gap
    wider = Fit.with_moments(mean, own_share * own_cov + (shares * gaps).mT @ gaps)
    return rows.pick_fields(expansion.roughness[:, 0, 0] > 0, wider, fit)


@torch.no_grad()
def _scout(
    white: Tensor,
    shift: Tensor,
    expansion: Expansion,
    log_likelihood: LogLikelihood,
    evidence: Tensor,
) -> tuple[Tensor, Tensor]:
    """The scouts `[C, n, d]`, and their weights `[C, n, 1]` beside the cloud's weight of 1."""
    pairs = min(_PAIRS, white.shape[1])
    places = torch.arange(pairs, dtype=white.dtype, device=white.device)[:, None] / (pairs - 1)
    radii = _NEAREST * torch.exp(places * math.log(_FARTHEST / _NEAREST))
    total_error = trace(expansion.slope_errors)
    errors = expansion.slope_errors / total_error.clamp_min(1e-30)
    headings = white[:, :pairs] @ errors
    outward = radii * headings * (headings.square().sum(-1, keepdim=True) + 1e-20).rsqrt()
    points = torch.cat([outward, -outward], dim=1)
    radii = torch.cat([radii, radii])

    # Each stands for an equal part of the variance, so the farther it is, the less it weighs.
    directions = torch.minimum(trace(expansion.rough_directions), 1 / trace(errors @ errors))
    has_heading = total_error > 1e-6  # A step in the likelihood leaves no error in its slopes.
    variance = _VARIANCE * expansion.roughness * gaussian.sqrt(directions) * has_heading
    prior_weights = variance / (2 * pairs * radii.square())
    # A trend that the cloud follows by itself, with its `shift`, is no discovery.
    trend = (points * shift).sum(-1).relu()
    log_ratio = (log_likelihood(points) - evidence[:, None] - trend).nan_to_num(0.0, 0.0, 0.0)
    ratio = log_ratio.clamp(0, 30).exp()[..., None]
    # This grows as the ratio does, but from 0 with no slope, so that noise does not add up.
    discovery = (ratio - 1).square() / ratio
    # An observation that surprises the cloud makes many a far place look good by comparison.
    expectedness = torch.exp(-shift.square().sum(-1, keepdim=True))
    return points, prior_weights * discovery * expectedness
