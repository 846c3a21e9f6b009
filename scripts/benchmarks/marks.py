"""Decoding real spikes with simulated amplitudes: unsorted, and from clusters cut on them.

Every row has the finite-state decoder's chain and default settings, trains on the first 70% and is
scored on the rest. Each seed deals the units out to tetrodes and draws their amplitudes anew.
"""

import argparse
import time

import numpy as np
import torch
from scipy import special, stats
from scipy.cluster.vq import kmeans2

from torchfilter import decoding, recordings
from torchfilter.recordings import Recording, marks, synthetic

SHARE = 0.7


def log_joint(x: np.ndarray, sizes: np.ndarray, means: np.ndarray, covs: np.ndarray) -> np.ndarray:
    laws = (stats.multivariate_normal(mean, cov) for mean, cov in zip(means, covs, strict=True))
    return np.stack([law.logpdf(x) for law in laws], 1) + np.log(sizes / sizes.sum())


def gaussian_mixture(x: np.ndarray, count: int, seed: int) -> tuple[float, tuple[np.ndarray, ...]]:
    """The Bayesian information criterion, and the sizes, means and covariances, by EM."""
    shares, size = np.eye(count)[kmeans2(x, count, minit="++", rng=seed)[1]], x.shape[1]
    for _ in range(60):
        sizes = shares.sum(0) + 1e-9
        gaps = x - (means := shares.T @ x / sizes[:, None])[:, None]
        scatter = (gaps * shares.T[..., None]).transpose(0, 2, 1) @ gaps
        covs = (scatter + scatter.sum(0) / len(x)) / (sizes[:, None, None] + 1)
        shares = special.softmax(joint := log_joint(x, sizes, means, covs), axis=1)
    penalty = count * (size + 1) * (size + 2) / 2 * np.log(len(x))
    return penalty - 2 * special.logsumexp(joint, axis=1).sum(), (sizes, means, covs)


def cut(marked: Recording, laws: list[tuple[np.ndarray, ...]]) -> tuple[Recording, float]:
    """Each spike in its likeliest cluster, and the mean chance that this is the wrong one."""
    (bins, electrodes), columns, doubt = marks.owners(marked.counts), [], 0.0
    for electrode, law in enumerate(laws):
        joint = log_joint(marked.marks[own := electrodes == electrode], *law)
        columns.append(np.zeros((len(marked), joint.shape[1])))
        np.add.at(columns[-1], (bins[own], joint.argmax(1)), 1)
        doubt += (1 - special.softmax(joint, axis=1).max(1)).sum()
    return Recording(np.hstack(columns), marked.state, marked.dt), doubt / len(bins)


def fitted_laws(train: Recording) -> list[tuple[np.ndarray, ...]]:
    """As an automatic sorter would find them."""
    electrodes, laws = marks.owners(train.counts)[1], []
    for electrode in range(train.counts.shape[1]):
        x = train.marks[electrodes == electrode][:5000].astype(float)
        tries = [(k, seed) for k in range(1, min(9, 2 + len(x) // 20)) for seed in range(2)]
        laws.append(min((gaussian_mixture(x, *t) for t in tries), key=lambda fit: fit[0])[1])
    return laws


def true_laws(
    train: Recording, count: int, noise: float, seed: int
) -> list[tuple[np.ndarray, ...]]:
    """Those of the simulation, which no sorter has."""
    homes, means = synthetic.tetrodes(train.counts.shape[1], count, np.random.default_rng(seed))
    covs = 0.01 * means[:, :, None] * means[:, None] + noise**2 * np.eye(4)
    sizes = train.counts.sum(0) + 0.5
    return [(sizes[homes == k], means[homes == k], covs[homes == k]) for k in range(count)]


def measure(recording: Recording) -> list[float]:
    (train, test), start = recording.split(SHARE), time.process_time()
    kind = decoding.FiniteStateDecoder if recording.marks is None else decoding.MarkedDecoder
    decoder = kind().fit(train)
    seconds = time.process_time() - start
    return [*decoding.score(test.state, decoder.predict(test)), seconds]


def report(name: str, rows: list[list[float]]) -> None:
    cells = "".join(f"{x:10.3f}" for x in np.mean(rows, axis=0))
    print(f"{name:28}{cells}  ({'; '.join(f'{r[0]:.1f}, {r[1]:.1f}' for r in rows)})", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", help="a file of sorted spikes with behaviour")
    parser.add_argument("--noise", type=float, nargs="+", default=[20.0, 40.0], help="in µV")
    parser.add_argument("--tetrodes", type=int, default=6)
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    torch.set_num_threads(1)
    cells = recordings.read_recording(options.recording)
    print(f"{'':28}", *(f"{t:>9}" for t in ("median", "mean", "R2", "coverage", "CPU s")))
    report("The true units", [measure(cells)])
    for noise in options.noise:
        rows, wrong = dict[str, list[list[float]]](), []
        for seed in range(options.seeds):
            marked = recordings.simulate_marks(cells, options.tetrodes, noise, seed)
            best, doubt = cut(
                marked, true_laws(cells.split(SHARE)[0], options.tetrodes, noise, seed)
            )
            rivals = {
                "Unsorted, with marks": marked,
                "Fitted clusters": cut(marked, fitted_laws(marked.split(SHARE)[0]))[0],
                "Clusters of the true laws": best,
            }
            for name, recording in rivals.items():
                rows.setdefault(name, []).append(measure(recording))
            wrong.append(doubt)
        print(f"Noise of {noise:g} µV, where the true laws missort {np.mean(wrong):.0%} of spikes")
        for name, found in rows.items():
            report(name, found)
        for name, found in list(rows.items())[1:]:
            gains = (np.array(found) - np.array(rows["Unsorted, with marks"]))[:, :2]
            pairs = zip(gains.mean(0), stats.sem(gains), strict=True)
            print(f"{name}, less unsorted:", ", ".join(f"{m:.2f} ± {s:.2f}" for m, s in pairs))


if __name__ == "__main__":
    main()
