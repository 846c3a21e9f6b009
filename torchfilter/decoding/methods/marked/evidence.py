"""What the unsorted spikes of a bin say for each state."""

from torch import Tensor

from torchfilter.decoding.methods.marked.sources import Sources, Spikes
from torchfilter.decoding.methods.shared.spike_evidence import SpikeEvidence


class MarkedEvidence(SpikeEvidence):
    """Σ_spikes a log λ(x, m) - Σ_sources b r(x), with λ(x, m) = Σ_sources r(x) p(m | source).

    With a = b = 1 this is the likelihood of a marked point process. `SpikeEvidence` sets them for
    bursts and drift from each source's share of the spikes, and a spike's a is the mean of its
    sources'. If every spike has one source, the two classes agree.
    """

    def score(
        self, features: Tensor, log_rates: Tensor, spikes: Spikes, sources: Sources
    ) -> Tensor:
        """The log-likelihoods `[B, T, K]`, up to a constant. The spikes' bins run over B and T."""
        (batch, steps, count), shares = features.shape[1:], spikes.shares.to(features)
        events, exposure = self._coefficients(features).flatten(0, 1).chunk(2, dim=1)
        rates = -self._table(log_rates.to(features))[count:]
        # A share is p(m | source) times the source's mean rate, up to a factor of the spike.
        ratios = (rates / self.rates.to(rates)[:, None]).split(sources.sizes)
        places = spikes.bins[:, None], sources.members[spikes.electrodes]
        portions = shares / features[0].flatten(0, 1)[places].clamp_min(1e-30)
        powers, total = (portions * events[places]).sum(1, keepdim=True), -(exposure @ rates)
        for electrode in spikes.electrodes.unique().tolist():
            own, ratio = (spikes.electrodes == electrode).nonzero()[:, 0], ratios[electrode]
            terms = powers[own] * (shares[own, : len(ratio)] @ ratio).log()
            total.index_add_(0, spikes.bins[own], terms)
        return total.view(batch, steps, -1)
