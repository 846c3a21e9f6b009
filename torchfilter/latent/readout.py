"""A readout of the state that has a density, so that a loss can train the filter's variances."""

import torch
from torch import Tensor, nn

from torchfilter.engine.arguments import read_states
from torchfilter.engine.losses import mean_over_steps
from torchfilter.engine.result import FilterResult
from torchfilter.latent.result import Latents
from torchfilter.models.terms.component import Values
from torchfilter.models.terms.learnable import Covariance
from torchfilter.ops import checks, gaussian, precision


class GaussianReadout(nn.Module):
    """z = W x + b + N(0, R). Under a belief with moments m and P, z ~ N(W m + b, W P W' + R).

    It takes the result of any filter or of `LatentDynamics`. The density needs `keep="covariance"`.

    Args:
        size: The dimension of the state.
        outputs: That of z, such as a hand's velocity.
    """

    def __init__(self, size: int, outputs: int) -> None:
        super().__init__()
        self.linear = nn.Linear(
            checks.require_count("size", size), checks.require_count("outputs", outputs)
        )
        self.noise = Covariance(torch.ones(outputs))

    def forward(self, out: FilterResult | Latents) -> Tensor:
        """The mean of z, `[B, T, outputs]`."""
        return self.linear(out.latent if isinstance(out, Latents) else out.mean)

    def covariance(self, out: FilterResult | Latents) -> Tensor:
        """That of z, `[B, T, outputs, outputs]`."""
        kept = _filtered(out).kept
        if "covariance" not in kept:
            raise ValueError("out has no covariance; expected a call with keep='covariance'")
        weight = precision.widen(self.linear.weight)
        return weight @ kept["covariance"].to(weight) @ weight.T + torch.diag(self.noise())

    def log_density(self, out: FilterResult | Latents, truth: Values) -> Tensor:
        """That of the `truth` `[B, T, outputs]`, `[B, T]`. Entries that are NaN are left out."""
        cov = self.covariance(out)
        mean = self(out).to(cov)
        values = read_states(truth, mean.shape).to(cov)
        known = values.isfinite()
        residual = torch.where(known, values.nan_to_num(0.0, 0.0, 0.0) - mean, 0.0)
        outputs = mean.shape[-1]
        density = gaussian.log_prob(
            residual.reshape(-1, 1, outputs),
            cov.reshape(-1, 1, outputs, outputs),
            known.reshape(-1, 1, outputs),
        )
        return density.reshape(mean.shape[:-1])

    def loss(
        self, out: FilterResult | Latents, truth: Values, lengths: Values | None = None
    ) -> Tensor:
        """The negative of `log_density`, in nats a labelled step."""
        filtered = _filtered(out)
        values = read_states(truth, (*filtered.mean.shape[:-1], self.linear.out_features))
        density = self.log_density(out, values)
        labelled = values.isfinite().any(-1).to(density.device)
        return mean_over_steps(-density, labelled, filtered, lengths)


def _filtered(out: FilterResult | Latents) -> FilterResult:
    return out.filtered if isinstance(out, Latents) else out
