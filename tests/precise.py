"""The textbook Kalman filter and smoother in 250 digits. They share no code with the library.

An infinite prior variance is 1e40 here, and a variance of 0 in a sensor or signal is 1e-50.
"""

from typing import NamedTuple

import numpy as np
from mpmath import mp

HUGE, TINY = 1e40, 1e-50


class Answer(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray
    step_log_likelihood: np.ndarray
    smoothed_mean: np.ndarray
    smoothed_covariance: np.ndarray


def _matrix(values):
    values = np.where(np.isinf(values), HUGE, np.asarray(values, float))
    return mp.matrix(values.tolist())


def _floats(matrices):
    values = np.array([m.tolist() for m in matrices], dtype=float)
    return np.where(np.abs(values) > 1e-15 * HUGE, np.copysign(np.inf, values), values)


@mp.workdps(250)
def kalman(m0, p0, a, q, h, r, y):
    """`h` is `[L, D]` or `[T, L, D]`. Each infinite direction seen adds ½ log 1e40 to its step."""
    mean, cov, a, q = map(_matrix, (m0, p0, a, q))
    q += TINY * mp.eye(len(m0))
    predicted, filtered, terms = [], [], []
    for row, sensor in zip(y, np.broadcast_to(h, (len(y), *np.shape(h)[-2:])), strict=True):
        mean, cov, term = a * mean, a * cov * a.T + q, 0
        predicted.append((mean, cov))
        if (seen := ~np.isnan(row)).any():
            matrix, count = _matrix(sensor[seen]), int(seen.sum())
            noise = _matrix(np.asarray(r)[np.ix_(seen, seen)]) + TINY * mp.eye(count)
            spread, error = matrix * cov * matrix.T + noise, _matrix(row[seen]) - matrix * mean
            inverse = spread**-1
            gain = cov * matrix.T * inverse
            mean, cov = mean + gain * error, cov - gain * spread * gain.T
            pivots = mp.cholesky((spread + spread.T) / 2, tol=0)
            for j in range(count):
                variance = pivots[j, j] ** 2
                term -= mp.log(2 * mp.pi * variance / (HUGE if variance > 1e-15 * HUGE else 1)) / 2
            term -= (error.T * inverse * error)[0] / 2
        filtered.append((mean, cov))
        terms.append(float(term))
    smoothed = [filtered[-1]]
    for (mean, cov), (ahead, spread) in zip(filtered[-2::-1], predicted[:0:-1], strict=True):
        gain, (later, left) = cov * a.T * spread**-1, smoothed[0]
        smoothed.insert(0, (mean + gain * (later - ahead), cov + gain * (left - spread) * gain.T))
    (means, covs), (back, back_covs) = (
        map(_floats, zip(*x, strict=True)) for x in (filtered, smoothed)
    )
    return Answer(means[..., 0], covs, np.array(terms), back[..., 0], back_covs)
