"""How well a decode matches the behaviour."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.special import xlogy
from torch import Tensor

from torchfilter.decoding.decoded import Decoded
from torchfilter.decoding.space import Period, read_period
from torchfilter.ops import moments
from torchfilter.recordings import arrays


class Scores(NamedTuple):
    """Error is the Euclidean distance of the mean. Bins without tracking are left out.

    Attributes:
        r2: 1 - (squared error / squared deviation from the mean), pooled over the axes.
        coverage: The share of true values inside their 90% intervals, over the axes that move.
    """

    median_error: float
    mean_error: float
    r2: float
    coverage: float


def score(truth: ArrayLike, decoded: Decoded, period: Period = None) -> Scores:
    """Score a decode against the behaviour `[T, D]`. Angles differ the short way round."""
    x, tracked, turns = _read_truth(truth, decoded, period)
    mean, lower, upper = (_column(v)[tracked] for v in (decoded.mean, decoded.lower, decoded.upper))
    x = mean + moments.wrap(x - mean, turns)
    error = (x - mean).norm(dim=1).numpy()
    total = moments.weighted_moments(x[None], torch.full_like(x[None, :, 0], 1 / len(x)), turns)[
        1
    ].sum()
    if total > 0:
        r2 = 1 - np.square(error).mean() / total.item()
    else:
        r2 = np.nan
    moves = ((lower != upper) | (x != mean)).any(0)
    coverage = ((lower <= x) & (x <= upper))[:, moves].double().mean().item()
    return Scores(float(np.median(error)), float(error.mean()), float(r2), coverage)


def bits_per_spike(counts: ArrayLike | Tensor, rates: ArrayLike | Tensor, dt: float) -> float:
    """How much better `rates` `[T, units]`, in spikes a second, explain `counts` than their means.

    It is the gain in Poisson log-likelihood, in bits, over the number of spikes. NaN is left out.
    """
    y = arrays.numbers("counts", counts)
    expected = arrays.numbers("rates", rates) * dt
    if y.ndim != 2 or y.shape != expected.shape:
        found = f"counts has shape {list(y.shape)} and rates {list(expected.shape)}"
        raise ValueError(f"{found}; expected [T, units] for both")
    known = ~np.isnan(y + expected)
    spikes = np.sum(y, axis=0, where=known)
    if not spikes.any():
        raise ValueError("counts has no spike to score; expected some")
    usual = spikes / known.sum(0).clip(1)
    gains = xlogy(y, expected) - expected - xlogy(y, usual) + usual
    return float(np.sum(gains, where=known) / spikes.sum() / np.log(2))


def calibration(
    truth: ArrayLike, decoded: Decoded, levels: ArrayLike, period: Period = None
) -> np.ndarray:
    """How often the central intervals of each level hold the truth, `[levels, D]`."""
    if decoded.density is None or decoded.edges is None:
        raise ValueError("decoded has no density; expected the result of predict(density=True)")
    x, tracked, turns = _read_truth(truth, decoded, period)
    mean = _column(decoded.mean)[tracked]
    edges = _column(decoded.edges)
    centres = moments.wrap((edges[:, 1:] + edges[:, :-1]).T[:, None] / 2 - mean, turns)
    width = (edges[:, 1] - edges[:, 0]).clamp_min(1e-300)
    below = ((moments.wrap(x - mean, turns) - centres) / width + 0.5).clamp(0, 1)
    rank = (below.permute(1, 2, 0) * _column(decoded.density)[tracked]).sum(-1).numpy()
    return (np.abs(2 * rank - 1) <= np.reshape(levels, (-1, 1, 1))).mean(1)


def _column(values: ArrayLike | Tensor) -> Tensor:
    return torch.tensor(arrays.numbers("decoded", values))


def _read_truth(
    truth: ArrayLike, decoded: Decoded, period: Period
) -> tuple[Tensor, Tensor, Tensor]:
    x = torch.tensor(arrays.numbers("truth", truth))
    if x.ndim == 1:
        x = x[:, None]
    if x.ndim != 2 or x.shape != decoded.mean.shape:
        found = f"truth has shape {list(x.shape)} and the decode {list(decoded.mean.shape)}"
        raise ValueError(f"{found}; expected [T, D] for both")
    tracked = x.isfinite().all(1)
    if not tracked.any():
        raise ValueError("the behaviour is NaN in every bin to score; expected tracked bins")
    return x[tracked], tracked, torch.from_numpy(read_period(period, x.shape[1]))


def squared_errors(estimate: Tensor, truth: Tensor, period: Tensor | None = None) -> Tensor:
    """The squared error of each step, averaged over the axes of the state."""
    return moments.wrap(estimate - truth, period).square().mean(-1)
