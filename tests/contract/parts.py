"""Learnable laws for the subjects whose parts are not Gaussian."""

import torch
from torch import distributions, nn

import torchfilter as tfl
from tests.helpers import f64
from torchfilter.models.observations.base import require_channels


class Heavy(nn.Module):
    """Student's t around a function of the state and the input."""

    def __init__(self, centre):
        super().__init__()
        self.centre, self.freedom = centre, tfl.Positive(f64(5.0))

    def forward(self, x, u):
        return distributions.StudentT(self.freedom(), self.centre(x, u), 0.6)


class Outliers(nn.Module):
    def __init__(self, h):
        super().__init__()
        self.h, self.scale = h, tfl.Positive(f64(0.7))

    def forward(self, x):
        return distributions.StudentT(4.0, x @ self.h.T, self.scale())


class Bursts(Outliers):
    def forward(self, x):
        return distributions.NegativeBinomial(4 * self.scale(), logits=torch.tanh(x @ self.h.T))


class FirstMarks(tfl.MarkedObservation):
    """Takes plain counts, as the contract's data are, and gives each one's first event a mark."""

    def __init__(self, h):
        count = len(h)
        sources = tfl.ExponentialTuning(torch.cat([h, h.flip(1) / 2]).detach(), 1.2)
        centres, electrodes = f64([0.5] * count + [1.5] * count), [*range(count)] * 2
        super().__init__(
            tfl.MixtureIntensity(sources, centres=centres, width=0.7, electrodes=electrodes)
        )

    def check_data(self, y):
        tfl.PoissonObservation.check_data(self, y)

    def read(self, y, step):
        require_channels(y, self.channels)
        index = torch.arange(self.channels, device=y.device).expand_as(y)
        slots = torch.stack([index.to(y.dtype), (0.3 * y + index).sin()], -1).flatten(2)
        listed = (y > 0).repeat_interleave(2, -1)
        step = step._replace(observed=torch.cat([step.observed, listed], -1))
        return super().read(torch.cat([y, slots * listed], -1), step)

    def sample(self, x, step):
        return super().sample(x, step)[..., : self.channels]


def pushes(u):
    return u * torch.arange(1, 5, dtype=u.dtype, device=u.device).view(2, 2) / 2


def regimes(transition, matrix):
    covs = tfl.Covariance(f64([[[0.6, 0.1], [0.1, 0.3]], [[1.5, -0.2], [-0.2, 0.8]]]))
    matrices = nn.Parameter(torch.stack([matrix, -matrix.T]).detach())
    probs = tfl.Probabilities(f64([0.4, 0.6]))
    return tfl.SwitchingLinearGaussian(transition, matrices, covs, probs, pushes)
