"""Reference answers in NumPy and SciPy. They share no code with the library."""

import itertools

import numpy as np
from scipy import linalg, stats


def joint_gaussian(m0, p0, matrices, covs, h, r, y, offsets=None, smooth=False):
    """Filtered (or smoothed) moments and the log-likelihood, from the dense law of all states."""
    steps, size = len(y), len(m0)
    lift, centre, rows, means = np.eye(size, size * (steps + 1)), np.asarray(m0, float), [], []
    for k in range(steps):
        lift = matrices[k] @ lift + np.eye(size, size * (steps + 1), size * (k + 1))
        centre = matrices[k] @ centre + (0 if offsets is None else offsets[k])
        rows.append(lift)
        means.append(centre)
    lift, mean = np.vstack(rows), np.concatenate(means)
    cov = lift @ linalg.block_diag(p0, *covs) @ lift.T
    big_h, big_r, flat = np.kron(np.eye(steps), h), np.kron(np.eye(steps), r), y.ravel()
    out_mean, out_cov, log_likelihood = [], [], 0.0
    for k in range(steps):
        use = ~np.isnan(flat) & (smooth | (np.arange(flat.size) < (k + 1) * y.shape[1]))
        a = big_h[use]
        s = a @ cov @ a.T + big_r[np.ix_(use, use)]
        gain, here = cov @ a.T @ np.linalg.inv(s), slice(k * size, (k + 1) * size)
        out_mean.append((mean + gain @ (flat[use] - a @ mean))[here])
        out_cov.append((cov - gain @ s @ gain.T)[here, here])
        if use.any():
            log_likelihood = stats.multivariate_normal(a @ mean, s).logpdf(flat[use])
    return np.array(out_mean), np.array(out_cov), log_likelihood


def all_paths(prior, transitions, likelihoods):
    """Every state path of a chain, the initial state included, with its joint probability."""
    steps, states = likelihoods.shape
    paths = np.array(list(itertools.product(range(states), repeat=steps + 1)))
    weight = prior[paths[:, 0]]
    for k in range(steps):
        weight = (
            weight * transitions[k][paths[:, k], paths[:, k + 1]] * likelihoods[k, paths[:, k + 1]]
        )
    return paths[:, 1:], weight


def chain_filter(prior, transitions, likelihoods):
    """Filtered probabilities and the log-likelihood, by summing over all paths."""
    probs = []
    for k in range(len(likelihoods)):
        paths, weight = all_paths(prior, transitions, likelihoods[: k + 1])
        probs.append(np.bincount(paths[:, k], weight) / weight.sum())
    return np.array(probs), np.log(weight.sum())


def discretise(a, q, dt):
    """A linear SDE's transition over dt, for a stable `a`, from its stationary covariance."""
    move, stationary = linalg.expm(a * dt), linalg.solve_continuous_lyapunov(a, -q)
    return move, stationary - move @ stationary @ move.T


def grid_filter(grid, prior, transition, log_likelihood, y):
    """Posterior means `[B, T]` and log-likelihoods `[B]` of a recursion on a 1-D grid."""
    p, means, total = np.tile(prior / prior.sum(), (len(y), 1)), [], 0.0
    transition = transition / transition.sum(1, keepdims=True)
    for k in range(y.shape[1]):
        scores = log_likelihood(y[:, k])
        peak = scores.max(1, keepdims=True)
        p = (p @ transition) * np.exp(scores - peak)
        total = total + np.log(p.sum(1)) + peak[:, 0]
        p /= p.sum(1, keepdims=True)
        means.append(p @ grid)
    return np.stack(means, 1), total
