"""Gains of the feedback particle filter."""

from torch import Tensor, nn

from torchfilter.ops import ensemble


class Gain(nn.Module):
    """Approximates the fields K_l that solve ∇·(p K_l) = -(h_l - mean h_l) p, from a sample of p."""

    def forward(self, x: Tensor, values: Tensor) -> Tensor:
        """K at the particles: `[B, N, D, L]`, or `[B, 1, D, L]` if it is the same for all.

        `x` `[B, N, D]` and `values` `[B, N, L]` are the particles and h, less their means.
        """
        raise NotImplementedError

    def push(self, x: Tensor, values: Tensor, errors: Tensor) -> Tensor:
        """K e at each particle, `[B, N or 1, D]`, for `errors` `[B, N or 1, L]`."""
        return (self(x, values) * errors[..., None, :]).sum(-1)


class ConstantGain(Gain):
    """K = cov(x, h) for every particle. Exact for a Gaussian cloud and a linear h."""

    def forward(self, x: Tensor, values: Tensor) -> Tensor:
        return (x.mT @ values / x.shape[1])[:, None]

    def push(self, x: Tensor, values: Tensor, errors: Tensor) -> Tensor:
        return ensemble.apply_covariance(x, values, errors)
