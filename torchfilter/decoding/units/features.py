"""Continuous features, such as calcium or band power, in the two forms that the methods take.

The encoder, the latent model and regression take each feature standardised, with Gaussian errors.
The methods with rate maps take its *events*, which count like spikes. Where the features rise fast
and decay slowly, as calcium does, an event is a rise that stands out from the noise. Otherwise a
feature is given the shifted and scaled Poisson law of its own mean, variance and skewness, which is
close to a Gaussian for a symmetric signal.
"""

import torch
from torch import Tensor, nn

# The range of that Poisson mean, which is 1 / skewness².
_LEAST_RATE, _MOST_RATE = 0.01, 4.0
# Standard deviations at which a value is cut off, so that one artefact cannot overflow anything.
_CUT = 30.0
# Features are transients if those with this much memory have changes with this much skewness.
_MEMORY, _RISING = 0.4, 0.3
# A rise is half believed at so many standard deviations of the noise; the tracked trace follows one
# that is not believed by this share. On an inner split of `linear_track` as simulated calcium, half
# the threshold takes 13% off the closed-form error and twice it adds 18%; half or twice the share
# changes it by under 2%.
_THRESHOLD, _FOLLOWING = 2.0, 0.25
# To bound the cost: the features that are measured at a time, and the bins used for that.
_COLUMNS, _MOST_BINS = 64, 50_000


class Features(nn.Module):
    """What training showed of each feature. All but `centre` and `scale` are in standard units.

    Attributes:
        decay: What is left of a transient after a bin, or 0 if the features are not transients.
        baseline, noise: Those of a trace between its transients.
        event_rate, event_gain: The events are `event_rate` + `event_gain` × the value or the rise.
    """

    centre: Tensor
    scale: Tensor
    decay: Tensor
    baseline: Tensor
    noise: Tensor
    event_rate: Tensor
    event_gain: Tensor

    def __init__(self, count: int) -> None:
        super().__init__()
        self.transients = False  # Whether `decay` is above 0, known without reading a tensor.
        for name in ("centre", "scale", "baseline", "noise", "event_rate", "event_gain"):
            self.register_buffer(name, torch.ones(count))
        self.register_buffer("decay", torch.zeros(()))

    def learn(self, values: Tensor, like: "Features | None" = None) -> None:
        """From `values` `[T, U]`. If they are `like` others, they are transients if those are."""
        groups = [slice(k, k + _COLUMNS) for k in range(0, values.shape[1], _COLUMNS)]
        found = [self._measure(values[:, some].double(), some) for some in groups]
        memory, decay, skewness, rising = torch.cat(found, dim=1).nan_to_num()
        slow = memory > _MEMORY
        if like is None:
            is_slow = 10 * slow.sum() >= len(slow)
            self.transients = bool(is_slow and rising[slow].median() > _RISING)
            if self.transients:
                self.decay.fill_(decay[slow].median().clamp(_MEMORY, 0.97))
        else:
            self.transients = like.transients
            self.decay.copy_(like.decay)
        if self.transients:
            for some in groups:
                self._measure_transients(self._standardised(values[:_MOST_BINS, some], some), some)
            return
        # Values that follow from those before tell less, so they count for less.
        rate = skewness.pow(-2).clamp(_LEAST_RATE, _MOST_RATE)
        share = 1 - memory.clamp(0, 0.9)
        self.event_rate.copy_(rate * share)
        self.event_gain.copy_(rate.sqrt().copysign(skewness) * share)

    def _measure(self, x: Tensor, some: slice) -> Tensor:
        """Each column's correlation with its last value, decay, skewness, and that of a change."""
        self.centre[some] = centre = x.nanmean(0).nan_to_num()
        scale = (x - centre).square().nanmean(0).sqrt()
        self.scale[some] = torch.where(scale > 0, scale, 1.0)
        z = self._standardised(x, some)
        first, second = ((z[lag:] * z[:-lag]).nanmean(0) for lag in (1, 2))
        skews = [y.pow(3).nanmean(0) / y.square().nanmean(0) ** 1.5 for y in (z, z.diff(dim=0))]
        return torch.stack([first, second / first, *skews])

    def _measure_transients(self, z: Tensor, some: slice) -> None:
        """Transients only raise a trace, so the lower quantiles show its noise and baseline."""
        rises = z[1:] - self.decay * z[:-1]
        low, middle = rises.nanquantile(rises.new_tensor([0.16, 0.5]), dim=0).nan_to_num()
        self.noise[some] = noise = ((middle - low) / (1 + self.decay**2).sqrt()).clamp_min(0.03)
        floor, median = z.nanquantile(z.new_tensor([0.1, 0.5]), dim=0).nan_to_num()
        self.baseline[some] = median.minimum(floor + 1.28 * noise)
        clear = torch.where(rises - middle > 5.5 * noise, rises - middle, torch.nan)
        size = (0.7 * clear.nanmedian(0).values).nan_to_num().maximum(4 * noise)
        self.event_rate[some] = 0
        self.event_gain[some] = 1 / size

    def learn_last(self, values: Tensor) -> None:
        """Learn the last features alone, from their `values` `[T, n]`."""
        last = Features(values.shape[1]).to(self.centre)
        last.learn(values, like=self)
        for name, found in last.named_buffers():
            if found.ndim:
                self.get_buffer(name)[-len(found) :] = found

    def recentre(self, values: Tensor, gains: Tensor) -> None:
        """Take the means of later `values`, as they are once multiplied by `gains`."""
        self.centre.copy_((values.double().nanmean(0) * gains.to(values.device)).nan_to_num())

    def restored(self, z: Tensor) -> Tensor:
        return z * self.scale + self.centre

    def forward(self, values: Tensor) -> Tensor:
        """The standardised features."""
        return self._standardised(values, slice(None))

    def _standardised(self, values: Tensor, some: slice) -> Tensor:
        return ((values - self.centre[some]) / self.scale[some]).clamp(-_CUT, _CUT)

    def events(self, z: Tensor, trace: Tensor | None) -> tuple[Tensor, Tensor]:
        """For standardised features `[B, T, U]`. The `trace` `[B, U]` is what to go on from.

        The rise of a transient is missing where the bin before is.
        """
        if trace is None:
            trace = torch.full_like(z[:, 0], torch.nan)
        else:
            trace = trace.to(z)
        if not self.transients:
            return (self.event_rate + self.event_gain * z).relu(), trace
        known = ~z.isnan()
        heights = (z.nan_to_num() - self.baseline) / self.noise
        had = torch.cat([~trace.isnan()[:, None], known[:, :-1]], dim=1)
        trace = trace.nan_to_num()
        rises = []
        for height, continued in zip(heights.unbind(1), had.unbind(1), strict=True):
            rise = height - self.decay * trace
            belief = (3 * (rise - _THRESHOLD)).sigmoid()
            rises.append(belief * rise.relu())
            trace = height - (1 - _FOLLOWING) * (1 - belief) * rise * continued
        events = torch.stack(rises, dim=1) * (self.noise * self.event_gain)
        return events.masked_fill(~(known & had), torch.nan), trace.masked_fill(
            ~known[:, -1], torch.nan
        )

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *more: object) -> None:
        super()._load_from_state_dict(state, prefix, *more)
        self.transients = bool(self.decay > 0)
