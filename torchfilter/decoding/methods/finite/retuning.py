"""Baum-Welch for the rate maps alone, under a prior at the former maps."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfilter.decoding.fitting import progress
from torchfilter.decoding.units.retuning import Later

# The rounds, and the time in each state that a former map counts for. They were chosen on the
# first 5 minutes of the later days in docs/scores.md. There, twice the rounds or 8 s cost 0.5% of
# the wrist's variance, and 1 s makes the calcium's intervals cover 3% less.
_ROUNDS, _PRIOR_SECONDS = 4, 3.0
# From a batch of pieces: its counts `[B, T, U]` and each state's smoothed probability `[B, T, K]`.
Smoother = Callable[[Tensor], tuple[Tensor, Tensor]]


def retune(log_rates: Tensor, means: Tensor, dt: float, later: Later, smooth: Smoother) -> None:
    """Change `log_rates` `[K, U]`, which `smooth` reads. A new unit starts flat, at its mean."""
    log_rates.copy_(torch.where(later.new, means.log(), log_rates))
    prior_bins = _PRIOR_SECONDS / dt
    prior_spikes = prior_bins * log_rates.exp()
    for _ in progress.steps("learning the rate maps", range(_ROUNDS)):
        spikes = prior_spikes
        exposure = torch.full_like(spikes, prior_bins)
        for batch in later.batches:
            counts, probs = (x.flatten(0, 1) for x in smooth(batch))
            spikes = spikes + probs.T @ counts.nan_to_num()
            exposure = exposure + probs.T @ (~counts.isnan()).to(probs)
        log_rates.copy_(torch.where(later.changed, (spikes / exposure).log(), log_rates))
