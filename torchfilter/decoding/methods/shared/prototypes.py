"""Where the animal goes and how it moves there, as prototypes with local sums.

Place cells depend on direction and speed too, so a prototype is a position, a velocity, and the
way that the animal has lately come.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import KDTree
from torch import Tensor

from torchfilter.decoding.fitting import progress
from torchfilter.decoding.fitting.folds import FOLDS, Folds

# In seconds: the smoothing of the velocity. On an inner split of `linear_track`, half this adds 4%
# to the closed-form error, and twice this takes 4% off.
_SMOOTHING = 0.25
# The widths of a bin's kernel on the prototypes, in spacings between them. On an inner split of
# `linear_track`, half or twice these change the error by under 1%.
_WIDTHS = (0.2, 0.6)
# To bound the cost: the bins that k-means sees, and those that are summed at a time.
_SAMPLE, _BLOCK = 10_000, 1024


def velocity(folds: Folds) -> np.ndarray:
    """The smoothed change a bin of the embedded behaviour. Gaps and leaps are left out of it."""
    position = folds.space.embed(folds.truth).cpu().double().numpy()
    change = np.diff(position, axis=0, prepend=np.nan)
    change[folds.starts] = np.nan
    size = np.linalg.norm(change, axis=1)
    known = np.isfinite(size)
    if not known.any():
        raise ValueError("state has no two tracked bins in a row; expected a tracked path")
    usual = np.quantile(size[known], 0.99)
    known &= size <= (5 * usual if usual > 0 else np.inf)
    sigma = max(_SMOOTHING / folds.dt, 0.5)
    total = gaussian_filter1d(np.where(known[:, None], change, 0.0), sigma, axis=0)
    return total / np.maximum(gaussian_filter1d(known.astype(float), sigma), 1e-9)[:, None]


def size_of(x: np.ndarray) -> float:
    return float(np.sqrt(np.square(x).mean())) + 1e-12


def k_means(points: Tensor, most: int, seed: int) -> Tensor:
    """k-means with the k-means++ start. It runs on the CPU, so that every device gets the same."""
    generator = torch.Generator().manual_seed(seed)
    known = points[points.isfinite().all(1)].cpu().float()
    x = known[torch.randperm(len(known), generator=generator)[:_SAMPLE]]
    axes = x.T.contiguous()
    chosen = [x[0]]
    distance = (axes - x[0, :, None]).square().sum(0)
    for draw in torch.rand(max(2, min(most, len(known) // 20)) - 1, generator=generator):
        totals = distance.cumsum(0)
        if totals[-1] > 1e-9:
            chosen.append(x[torch.searchsorted(totals, draw * totals[-1])])
            distance = distance.minimum((axes - chosen[-1][:, None]).square().sum(0))
    centres = torch.stack(chosen)
    for _ in range(8):
        nearest = torch.from_numpy(KDTree(centres).query(x)[1])
        members = torch.bincount(nearest, minlength=len(centres))[:, None]
        sums = torch.zeros_like(centres).index_add(0, nearest, x)
        centres = torch.where(members > 0, sums / members.clamp_min(1), centres)
    return centres.to(points)


def spacing(centres: Tensor) -> Tensor:
    """Each prototype's mean distance to its three nearest."""
    return torch.cdist(centres, centres).sort(1).values[:, 1:4].mean(1).clamp_min(1e-3)


class Sums(NamedTuple):
    """Sums over the bins of each fold, under their shares in the prototypes. Folds come first."""

    visits: Tensor  # [F, K]
    exposure: Tensor  # [F, K, U], the visits at which each unit was recorded
    spikes: Tensor  # [F, K, U]
    moves: Tensor  # [F, 2, K, K], from one bin to the next, for each kernel width
    values: Tensor  # [F, K, V]

    def without(self, fold: int | None) -> "Sums":
        """The sums over all other folds."""
        return Sums(*[sum(x[k] for k in range(FOLDS) if k != fold) for x in self])  # type: ignore[arg-type]


def local_sums(folds: Folds, points: Tensor, centres: Tensor, values: Tensor) -> Sums:
    """`points` `[T, ...]` are in the coordinates of `centres`; `values` `[T, V]` are summed too."""
    reach = spacing(centres)
    joined = folds.tracked.clone()
    joined[folds.starts] = False
    each_fold = []
    for fold in progress.steps("rate maps", range(FOLDS)):
        span = folds.span(fold)
        parts = []
        for start in range(span.start, span.stop, _BLOCK):
            bins = slice(start, min(start + _BLOCK, span.stop))
            distance = torch.cdist(points[bins].nan_to_num(), centres).square()
            least, nearest = distance.min(1, keepdim=True)
            logits = (least - distance) / (2 * reach[nearest].square())
            shares = torch.stack([(logits / w**2).clamp_min(-30).softmax(1) for w in _WIDTHS])
            shares = shares * folds.tracked[bins, None]
            moves = shares[:, :-1].mT @ (shares[:, 1:] * joined[bins][1:, None])
            counts = folds.counts[bins]
            own = shares[0].T
            exposure = own @ (~counts.isnan()).to(own)
            spikes = own @ counts.nan_to_num()
            parts.append((own.sum(1), exposure, spikes, moves, own @ values[bins].nan_to_num()))
        each_fold.append([sum(column) for column in zip(*parts, strict=True)])
    return Sums(*map(torch.stack, zip(*each_fold, strict=True)))
