"""A closed-form summary of a recording: where the animal goes, and how units fire there.

The state is the behaviour and its velocity, both scaled by their spread in the data. Prototypes
cover the states that were visited; local averages around them give rates and motion.
"""

import warnings
from typing import NamedTuple

import numpy as np
import torch
from scipy.cluster.vq import kmeans2
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from torchfilter.ops import kernels
from torchfilter.recordings import Recording

# Velocity is smoothed over this many seconds, and counts this much against position.
_SMOOTHING = 0.3
_VELOCITY_WEIGHT = 0.25
# A prototype's rates are shrunk towards each unit's mean as if by this many seconds of data.
_PRIOR_SECONDS = 0.2
# A kernel's width as a share of the distance to the nearest prototypes.
_WIDTH = 0.35
_BLOCK = 8192


class Frame(NamedTuple):
    """The scales of the state, and the prototypes with their kernel widths, `[M, 2D]` each."""

    origin: Tensor
    scale: Tensor
    speed: Tensor
    centres: Tensor
    widths: Tensor


class Averages(NamedTuple):
    """Local averages. Their last row, for places far from every prototype, is the overall one."""

    occupancy: Tensor  # [M], summing to 1
    rates: Tensor  # [M + 1, L], in spikes a bin
    drift: Tensor  # [M + 1, 2D], in state units a bin
    noise: Tensor  # [M + 1, 2D], standard deviations


def _velocity(position: np.ndarray, dt: float) -> np.ndarray:
    """The smoothed change per bin. Leaps, such as joins between epochs, are left out of it."""
    change = np.diff(position, axis=0, prepend=np.nan)
    size = np.linalg.norm(change, axis=1)
    known = np.isfinite(size)
    if not known.any():
        raise ValueError("state has no two tracked bins in a row; expected a tracked path")
    usual = np.quantile(size[known], 0.99)
    known &= size <= (5 * usual if usual > 0 else np.inf)
    sigma = max(_SMOOTHING / dt, 0.5)
    total = gaussian_filter1d(np.where(known[:, None], change, 0.0), sigma, axis=0)
    return total / np.maximum(gaussian_filter1d(known.astype(float), sigma), 1e-9)[:, None]


def states(recording: Recording, origin: Tensor, scale: Tensor, speed: Tensor) -> Tensor:
    """The scaled position and velocity `[T, 2D]`, NaN where tracking was lost."""
    position = (recording.state - origin.numpy()) / scale.numpy()
    velocity = _velocity(position, recording.dt) / speed.numpy()
    return torch.from_numpy(np.concatenate([position, velocity], axis=1))


def make_frame(recording: Recording, prototypes: int, seed: int) -> Frame:
    tracked = recording.state[np.isfinite(recording.state).all(1)]
    if len(tracked) < 50:
        raise ValueError(f"state has {len(tracked)} tracked bins to fit on; expected at least 50")
    origin, spread = tracked.mean(0), tracked.std(0)
    if not (moves := np.ptp(tracked, axis=0) > 0).any():
        raise ValueError("state never changes in the training part; expected behaviour that varies")
    spread = np.where(moves, spread, 1e-6 * spread.max())
    speed = _velocity((recording.state - origin) / spread, recording.dt).std(0) / _VELOCITY_WEIGHT
    scales = [torch.from_numpy(v) for v in (origin, spread, np.maximum(speed, 1e-6))]
    points = states(recording, *scales).numpy()
    points = points[np.isfinite(points).all(1)]
    rng = np.random.default_rng(seed)
    distinct = rng.permutation(np.unique(points.round(3), axis=0))[:20_000]
    count = max(2, min(prototypes, len(distinct) // 10))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        centres, _ = kmeans2(distinct, count, iter=10, minit="++", rng=rng)
    table = torch.from_numpy(centres)
    neighbours = torch.cdist(table, table).sort(1).values[:, 1:4].mean(1, keepdim=True)
    widths = _WIDTH * (neighbours * neighbours.median()).sqrt().clamp_min(1e-3)
    return Frame(scales[0], scales[1], scales[2], table, widths.expand_as(table).clone())


def coast(x: Tensor, speed: Tensor) -> Tensor:
    """The state one bin later at constant velocity."""
    position, velocity = x.chunk(2, dim=-1)
    return torch.cat([position + velocity * speed, velocity], dim=-1)


def local_averages(recording: Recording, frame: Frame) -> Averages:
    x = states(recording, frame.origin, frame.scale, frame.speed)
    counts = torch.from_numpy(recording.counts)
    surprise = torch.cat([x[1:] - coast(x[:-1], frame.speed), torch.full_like(x[:1], torch.nan)])
    limit = torch.from_numpy(np.nanquantile(surprise.abs().numpy(), 0.995, axis=0))
    surprise = surprise.clamp(-limit, limit)
    sums = seen = torch.zeros((), dtype=x.dtype)
    for start in range(0, len(x), _BLOCK):
        part = slice(start, start + _BLOCK)
        tracked = x[part].isfinite().all(1)
        shares = kernels.heights(x[part][tracked], frame.centres, frame.widths.log(), None)
        shares /= shares.sum(1, keepdim=True)
        shares[:, -1] = 1
        columns = [
            torch.ones_like(x[part, :1]),
            counts[part],
            surprise[part],
            surprise[part].square(),
        ]
        values = torch.cat(columns, dim=1)[tracked]
        sums = sums + shares.T @ values.nan_to_num(0.0)
        seen = seen + shares.T @ values.isfinite().to(x.dtype)
    overall = sums[-1] / seen[-1].clamp_min(1)
    units, size = counts.shape[1], x.shape[1]
    # Half a spike more keeps a unit that was silent throughout from having rate 0.
    overall[1 : 1 + units] += 0.5 / seen[-1, 0]
    prior = _PRIOR_SECONDS / recording.dt
    _, rates, drift, square = ((sums + prior * overall) / (seen + prior)).split(
        [1, units, size, size], 1
    )
    noise = (square - drift.square()).clamp_min(1e-8).sqrt()
    visits = sums[:-1, 0] + 1
    return Averages(visits / visits.sum(), rates, drift, noise)
