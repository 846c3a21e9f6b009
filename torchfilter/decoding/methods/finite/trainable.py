"""The finite-state decoder's hidden Markov model, as it is estimated and trained."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor, nn

from torchfilter.decoding.fitting.folds import Folds
from torchfilter.decoding.fitting.trainable import Trainable
from torchfilter.decoding.methods.finite.transitions import Blurs, Transitions
from torchfilter.decoding.methods.shared import prototypes
from torchfilter.decoding.methods.shared.rate_maps import RateMaps
from torchfilter.decoding.methods.shared.spike_evidence import SpikeEvidence
from torchfilter.decoding.passes import Pass
from torchfilter.decoding.posteriors import OnStates
from torchfilter.engine.state import FilterState
from torchfilter.filters.finite.hmm import HMMFilter
from torchfilter.models.initial import Categorical
from torchfilter.models.observations.log_likelihood import LogLikelihood
from torchfilter.models.signals.chains import MarkovChain
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.terms.component import Term

# In seconds: the memory of the way that the animal came. On an inner split of `linear_track`, half
# or twice this adds 1% to the error.
_MEMORY = 1.2
# The powers of the likelihood among which each fit chooses for its smoother, by validation.
_TRUSTS = (1.0, 0.6, 0.35)


def motion(folds: Folds) -> tuple[Tensor, Tensor]:
    """The velocity, with high speeds compressed, and its recent average. Both have size 1."""
    now = prototypes.velocity(folds)
    now = now / prototypes.size_of(now)
    now = now / np.sqrt(np.linalg.norm(now, axis=1, keepdims=True) + 0.3)
    kept = np.exp(-folds.dt / _MEMORY)
    lately = lfilter([0, 1 - kept], [1, -kept], now, axis=0)
    first, second = (folds.tensor(x / prototypes.size_of(x)) for x in (now, lately))
    return first, second


def chain_filter(start: Tensor, transition: Term) -> HMMFilter:
    return HMMFilter(StateSpaceModel(Categorical(start), MarkovChain(transition), LogLikelihood()))


class Chain(NamedTuple):
    log_rates: Tensor  # [K, U], of spikes a bin
    bias: Tensor  # [K], added to each bin's log-likelihood
    places: Tensor  # [K, E]
    spread: Tensor  # [K, axes], the variance of the behaviour around each place
    start: Tensor  # [K]
    transition: Tensor  # [K, K]


class TrainableChain(Trainable):
    """At most so many `states` are placed among `points` `[T, ...]`, which have position first."""

    iterations = 100
    evidence_type = SpikeEvidence

    def __init__(
        self, folds: Folds, seed: int, states: int, points: Tensor, velocity: Tensor
    ) -> None:
        super().__init__(folds, seed)
        centres = prototypes.k_means(points, states, seed)
        position = points[:, : folds.space.embedded]
        values = torch.cat([position, position.square(), velocity.norm(dim=1, keepdim=True)], dim=1)
        self.sums = prototypes.local_sums(folds, points, centres, values)
        whole = self.sums.without(None)
        self.means = whole.values / whole.visits[:, None].clamp_min(1e-12)
        self.blurs = Blurs(folds, centres)
        self.evidence, self.features = self.evidence_type.of(folds)
        self.rates = RateMaps(folds, centres)
        self.transitions = Transitions(folds, centres)
        self.slopes = nn.Parameter(torch.zeros(2))
        self.trust = 1.0
        self.to(folds.truth)

    def without(self, fold: int | None) -> Chain:
        """The model that the other folds give."""
        sums = self.sums.without(fold)
        space = self.folds.space
        visits = sums.visits + 1
        means = (sums.values + 0.01 * self.means) / (sums.visits[:, None] + 0.01)
        places, squares, speed = *means[:, :-1].chunk(2, dim=1), means[:, -1]
        bias = 0.6 * self.folds.dt * (self.slopes[0] * visits.log() + self.slopes[1] * speed)
        spread = space.fold(squares - places.square()).relu() + self.blurs(visits, speed)
        start = visits / visits.sum()
        transition = self.transitions(sums, speed)
        return Chain(self.rates(sums, fold), bias, places, spread, start, transition)

    def log_likelihoods(self, bins: Tensor, log_rates: Tensor) -> Tensor:
        return self.evidence(self.features[:, bins], log_rates)

    def posterior(
        self, fold: int, bins: Tensor, state: FilterState | None, how: Pass
    ) -> tuple[OnStates, FilterState]:
        chain = self.without(fold)
        space = self.folds.space
        f = chain_filter(chain.start, chain.transition)
        y = self.log_likelihoods(bins, chain.log_rates) + chain.bias
        y = self.folds.blank(y, bins, 0.0)
        out = how.run(f, self.trust * y if how.smooth else y, state)
        marginals = space.bumps(space.unembed(chain.places), chain.spread)
        return OnStates(out.mean, chain.places, marginals), out.state

    def tune_smoother(self) -> None:
        """A smoother counts correlated evidence from both sides, so it may need a lower power."""
        errors = {}
        for trust in _TRUSTS:
            self.trust = trust
            errors[trust] = self.validate(blocks_only=False, smooth=True).error
        self.trust = min(errors, key=errors.__getitem__)
