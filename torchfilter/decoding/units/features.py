"""Continuous features, such as calcium or band power, in the two forms that the methods take.

The encoder, the latent model and regression take each feature standardised, with Gaussian errors.
The methods with rate maps take its *events*: the part of it that its last value does not predict,
which undoes the decay of a calcium indicator. That part is given the shifted and scaled Poisson
law of its own mean, variance and skewness. So sparse transients count like spikes, and the law of
a symmetric signal is close to a Gaussian.
"""

import torch
from torch import Tensor, nn

# The range of the Poisson mean, which is 1 / skewness².
_LEAST_RATE, _MOST_RATE = 0.01, 4.0
# Standard deviations at which a value is cut off, so that one artefact cannot overflow anything.
_CUT = 30.0
_COLUMNS = 64


class Features(nn.Module):
    """What training showed of each feature."""

    centre: Tensor
    scale: Tensor
    memory: Tensor  # The correlation between one bin and the next.
    event_rate: Tensor
    event_gain: Tensor

    def __init__(self, count: int) -> None:
        super().__init__()
        for name in ("centre", "scale", "memory", "event_rate", "event_gain"):
            self.register_buffer(name, torch.ones(count))

    def learn(self, values: Tensor) -> None:
        """From `values` `[T, U]`."""
        for start in range(0, values.shape[1], _COLUMNS):
            x = values[:, some := slice(start, start + _COLUMNS)].double()
            self.centre[some] = centre = x.nanmean(0)
            scale = (x - centre).square().nanmean(0).sqrt()
            self.scale[some] = scale = torch.where(scale > 0, scale, 1.0)
            z = ((x - centre) / scale).clamp(-_CUT, _CUT)
            self.memory[some] = memory = (z[1:] * z[:-1]).nanmean(0).nan_to_num().clamp(0, 0.98)
            surprise = z[1:] - memory * z[:-1]
            spread = surprise.square().nanmean(0).nan_to_num(1).sqrt().clamp_min(1e-6)
            skewness = (surprise / spread).pow(3).nanmean(0).nan_to_num()
            self.event_rate[some] = rate = skewness.pow(-2).clamp(_LEAST_RATE, _MOST_RATE)
            self.event_gain[some] = rate.sqrt().copysign(skewness) / spread

    def recentre(self, values: Tensor, gains: Tensor) -> None:
        """Take the means of later `values`, as they are once multiplied by `gains`."""
        self.centre.copy_((values.double().nanmean(0) * gains.to(values.device)).nan_to_num())

    def restored(self, z: Tensor) -> Tensor:
        return z * self.scale + self.centre

    def forward(self, values: Tensor) -> Tensor:
        """The standardised features."""
        return ((values - self.centre) / self.scale).clamp(-_CUT, _CUT)

    def events(self, z: Tensor, last: Tensor | None) -> tuple[Tensor, Tensor]:
        """For standardised features `[B, T, U]` that follow `last` `[B, 1, U]`; and the new last.

        A value with none before it is missing, unless its feature has little memory.
        """
        first = torch.full_like(z[:, :1], torch.nan) if last is None else last.to(z)
        before = torch.cat([first, z[:, :-1]], dim=1)
        unknown = z.isnan() | (before.isnan() & (self.memory > 0.5))
        surprise = z.nan_to_num() - self.memory * before.nan_to_num()
        events = (self.event_rate + self.event_gain * surprise).relu()
        return events.masked_fill(unknown, torch.nan), z[:, -1:]
