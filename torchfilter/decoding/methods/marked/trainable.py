"""The marked decoder's hidden Markov model, as it is estimated and trained."""

import copy

import torch
from torch import Tensor

from torchfilter.decoding.fitting import progress
from torchfilter.decoding.fitting.folds import Folds
from torchfilter.decoding.methods.finite.trainable import TrainableChain, motion
from torchfilter.decoding.methods.marked import mixture
from torchfilter.decoding.methods.marked.evidence import MarkedEvidence
from torchfilter.decoding.methods.marked.sources import Sources, Spikes
from torchfilter.decoding.methods.shared import prototypes
from torchfilter.ops.events import Events

_SITUATIONS = 48


def find_sources(folds: Folds, events: Events, seed: int) -> Sources:
    """On the CPU, so that every device gets the same. Untracked bins are one more situation."""
    points = torch.cat([folds.space.embed(folds.truth), 0.2 * motion(folds)[0]], dim=1).cpu()
    centres = prototypes.k_means(points, _SITUATIONS, seed)
    nearest = torch.cdist(points.nan_to_num(), centres).argmin(1)
    situations = nearest.masked_fill(~folds.tracked.cpu(), len(centres))[events.steps]
    mixtures = []
    for electrode in progress.steps("sources of each electrode", range(folds.counts.shape[1])):
        own = events.electrodes == electrode
        mixtures.append(mixture.fit(events.marks[own].double(), situations[own], seed))
    return Sources.of(mixtures)


def by_source(folds: Folds, sources: Sources, spikes: Spikes) -> Folds:
    """The same folds, with the sources for units."""
    other = copy.copy(folds)
    other.counts = other.values = sources.counts(spikes, folds.counts)
    seen = (~folds.counts.isnan()).sum(0).clamp_min(1)[sources.homes]
    other.rates = (other.counts.nansum(0) + 0.5) / seen
    return other


class MarkedChain(TrainableChain):
    """`folds` are `by_source`, and `spikes` are in order of their bins."""

    evidence: MarkedEvidence
    evidence_type = MarkedEvidence

    def __init__(
        self,
        folds: Folds,
        seed: int,
        states: int,
        points: Tensor,
        velocity: Tensor,
        *,
        sources: Sources,
        spikes: Spikes,
    ) -> None:
        super().__init__(folds, seed, states, points, velocity)
        self.sources, self.spikes = sources, spikes
        every = torch.arange(len(folds) + 1, device=spikes.bins.device)
        self.edges = torch.searchsorted(spikes.bins, every)

    def log_likelihoods(self, bins: Tensor, log_rates: Tensor) -> Tensor:
        first = self.edges[bins.flatten()]
        sizes = self.edges[bins.flatten() + 1] - first
        places = torch.repeat_interleave(sizes)
        rows = (
            torch.arange(len(places), device=bins.device)
            + (first + sizes - sizes.cumsum(0))[places]
        )
        spikes = Spikes(places, self.spikes.electrodes[rows], self.spikes.shares[rows])
        return self.evidence.score(self.features[:, bins], log_rates, spikes, self.sources)
