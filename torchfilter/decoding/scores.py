"""How well a decode matches the behaviour."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from torchfilter.ops import moments


class Scores(NamedTuple):
    """Error is Euclidean distance. Bins without tracking are left out.

    Attributes:
        r2: 1 - (squared error / squared deviation from the mean), pooled over the axes.
        coverage: The share of true values, axis by axis, inside their 90% intervals.
    """

    median_error: float
    mean_error: float
    r2: float
    coverage: float


def score(truth: ArrayLike, estimate: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Scores:
    """Score an estimate and its interval against the truth, `[T, D]` each."""
    x, guess, low, high = (np.asarray(v, dtype=np.float64) for v in (truth, estimate, lower, upper))
    if x.ndim != 2 or not x.shape == guess.shape == low.shape == high.shape:
        found = f"truth has shape {list(x.shape)} and estimate {list(guess.shape)}"
        raise ValueError(f"{found}; expected [T, D] for both, and for the interval")
    tracked = np.isfinite(x).all(1)
    if not tracked.any():
        raise ValueError("the behaviour is NaN in every bin to score; expected tracked bins")
    x, guess, low, high = x[tracked], guess[tracked], low[tracked], high[tracked]
    error = np.linalg.norm(guess - x, axis=1)
    total = np.square(x - x.mean(0)).sum()
    r2 = 1 - np.square(error).sum() / total if total > 0 else np.nan
    coverage = ((low <= x) & (x <= high)).mean()
    return Scores(float(np.median(error)), float(error.mean()), float(r2), float(coverage))


def squared_errors(estimate: Tensor, truth: Tensor, period: Tensor | None = None) -> Tensor:
    """The squared error of each step, averaged over the axes of the state."""
    return moments.wrap(estimate - truth, period).square().mean(-1)
