"""The parts of the latent model. Each is scaled so that one learning rate suits all its weights."""

import math

import torch
from torch import Tensor, distributions, nn

from torchfilter.models.inputs import side_by_side

_HIDDEN = 64
_FIRST_SHAPE = 5.0  # Each unit's r at the start: a little more variable than Poisson counts.


def network(inputs: int, outputs: int, hidden: int, activation: nn.Module) -> nn.Sequential:
    """One hidden layer. Its result starts at 0."""
    last = nn.Linear(hidden, outputs)
    for weights in last.parameters():
        nn.init.zeros_(weights)
    return nn.Sequential(nn.Linear(inputs, hidden), activation, last)


class Drift(nn.Module):
    """f(x) = A x + 2 (1 - a) g(x), for a network g. The diagonal a of A is each entry's memory."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.memory_logit = nn.Parameter(torch.linspace(2.5, 0.5, size))
        self.coupling = nn.Parameter(torch.zeros(size, size))
        self.network = network(size, size, _HIDDEN, nn.Tanh())

    def forward(self, x: Tensor) -> Tensor:
        memory = self.memory_logit.sigmoid()
        pace = (-self.memory_logit).sigmoid()
        # A slow entry is also slow to follow the others.
        matrix = torch.diag(memory) + pace.sqrt()[:, None] * self.coupling * pace.sqrt()
        return torch.addcmul(x @ matrix.T, 2 * pace, self.network(x))


class DrivenDrift(Drift):
    """f(x) + B u, for the inputs u. A slow entry is slow to follow those too."""

    def __init__(self, size: int, inputs: int) -> None:
        super().__init__(size)
        self.input_weight = nn.Parameter(0.1 * torch.randn(size, inputs) / math.sqrt(inputs))

    def forward(self, x: Tensor, u: Tensor | dict[str, Tensor]) -> Tensor:  # type: ignore[override]
        inputs = side_by_side(u, x.dtype)[:, :1].to(x.dtype)  # All particles have the same.
        if inputs.shape[-1] != self.input_weight.shape[1]:
            raise ValueError(
                f"inputs has {inputs.shape[-1]} channels; expected {self.input_weight.shape[1]}, "
                "as the layer was built with"
            )
        pace = (-self.memory_logit).sigmoid()
        return super().forward(x) + pace.sqrt() * (inputs @ self.input_weight.T)


class Loadings(nn.Module):
    """C x + b. A row of C is learned in units of `scale`, which is small for a busy unit."""

    scale: Tensor
    is_linear_layer = True  # So the filters may read its `weight` and `bias`, and not call it.

    def __init__(self, size: int, channels: int) -> None:
        super().__init__()
        self.rows = nn.Parameter(torch.randn(channels, size) / math.sqrt(size))
        self.bias = nn.Parameter(torch.zeros(channels))
        self.register_buffer("scale", torch.full((channels,), 0.3))

    @property
    def weight(self) -> Tensor:
        return self.scale[:, None] * self.rows

    def forward(self, x: Tensor) -> Tensor:
        return nn.functional.linear(x, self.weight, self.bias)


class OverdispersedCounts(nn.Module):
    """Negative binomial counts with the mean μ = exp(C x + b), and the variance μ + μ² / r."""

    def __init__(self, loadings: Loadings) -> None:
        super().__init__()
        self.loadings = loadings
        self.log_shape = nn.Parameter(torch.full_like(loadings.bias, math.log(_FIRST_SHAPE)))

    def forward(self, x: Tensor) -> distributions.NegativeBinomial:
        return self.with_log_mean(self.loadings(x))

    def with_log_mean(self, log_mean: Tensor) -> distributions.NegativeBinomial:
        logits = log_mean - self.log_shape
        return distributions.NegativeBinomial(
            self.log_shape.exp(), logits=logits, validate_args=False
        )
