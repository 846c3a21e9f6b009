"""Gains of the feedback particle filter."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchfilter.filters.ensemble import algebra
from torchfilter.filters.ensemble.localisation import Localisation
from torchfilter.filters.feedback import gain_solvers
from torchfilter.filters.feedback.gain_solvers import Field
from torchfilter.filters.feedback.galerkin_bases import Basis, PolynomialBasis, with_coordinates
from torchfilter.models.terms.component import Values
from torchfilter.ops import checks, derivatives, moments, precision


class Gain(nn.Module):
    """Finds the fields K_l that solve ∇·(p K_l) = -(h_l - mean h_l) p, from a sample of p.

    To add a gain, write `forward`. The filter needs no derivative of it: it gets the drift Ω by
    evaluating the field at a second set of points.
    """

    def forward(self, x: Tensor, values: Tensor) -> Field:
        """The field for particles `x` `[B, N, D]` at which h has `values` `[B, N, L]`.

        The field maps points `[B, M, D]` to K `[B, M, D, L]`. It must be linear in `values`, and
        treat each row by itself: B may be any subset of the batch.
        """
        raise NotImplementedError


class ConstantGain(Gain):
    """K = cov(x, h) for every particle. Exact for a Gaussian cloud and a linear h.

    It is the mean of the exact gain, and the Galerkin gain for the basis ψ = x.

    Args:
        localisation: A `Localisation`, a taper `[D, L]`, or "diagonal".
    """

    def __init__(self, localisation: Localisation | Values | str | None = None) -> None:
        super().__init__()
        self.localisation = localisation

    def forward(self, x: Tensor, values: Tensor) -> Field:
        """The field without localisation. The filter itself never forms this D × L matrix."""
        _, deviation = moments.centre(x, None)
        _, centred_values = moments.centre(values, None)
        gain = deviation.mT @ centred_values / x.shape[1]
        return lambda points: gain[:, None].expand(-1, points.shape[1], -1, -1)


def _standardise(x: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """The map to mean 0 and variance 1, and the factor that takes a gain found there back."""
    mean = x.mean(1, keepdim=True)
    inverse = algebra.precision(x - mean).sqrt()
    # An axis on which all particles agree has nothing to steer.
    spread = (x - mean).square().mean(1, keepdim=True) * inverse
    return (lambda points: (points - mean) * inverse), spread[..., None]


class GalerkinGain(Gain):
    """K = Σ c_m ∇ψ_m, with the c that solve the equation's weak form on the particles.

    That form is Σ_m mean(∇ψ_k · ∇ψ_m) c_m = mean((h - h̄) ψ_k) for each k; see section 6.2 of
    Kutschireiter, Surace and Pfister's guide.

    Args:
        basis: A polynomial degree; a `PolynomialBasis` or `RadialBasis`; or your own function
            from states `[..., D]` to M values `[..., M]`, which autograd differentiates.
    """

    def __init__(self, basis: int | Basis | Callable[[Tensor], Tensor] = 3) -> None:
        super().__init__()
        self.basis: Any = PolynomialBasis(basis) if isinstance(basis, (int, float, str)) else basis

    def functions(self, z: Tensor, particles: Tensor) -> tuple[Tensor, Tensor]:
        if isinstance(self.basis, Basis):
            return self.basis(z, particles)
        return _differentiate("basis", self.basis, z)

    def coordinates(self, x: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor | float]:
        if isinstance(self.basis, Basis):
            return _standardise(x)
        return (lambda points: points, 1.0)

    def forward(self, x: Tensor, values: Tensor) -> Field:
        convert, spread = self.coordinates(x)
        z = convert(x)
        functions, slopes = self.functions(z, z)
        coefficients = gain_solvers.galerkin(functions, slopes, values)[:, None]

        def field(points: Tensor) -> Tensor:
            if points is x:
                at = slopes
            else:
                at = self.functions(convert(points), z)[1]
            return spread * (at[..., None] * coefficients[..., None, :]).sum(2)

        return field


def _differentiate(name: str, fn: Callable[[Tensor], Tensor], z: Tensor) -> tuple[Tensor, Tensor]:
    def checked(points: Tensor) -> Tensor:
        result = fn(points)
        if result.shape[:-1] != points.shape[:-1]:
            raise checks.shape_error(
                f"the result of {name}", result, f"[..., M] for {list(points.shape)}"
            )
        return result

    return derivatives.jacobian(checked, z)


class NeuralGain(GalerkinGain):
    """K = ∇ψ, where `network` gives the features of ψ and its last layer is solved for each cloud.

    The network maps particles, scaled to mean 0 and variance 1, from `[..., D]` to `[..., M]`. It
    needs smooth activations. Train it on `weak_loss`, or end to end through the filter.
    """

    def __init__(self, network: Callable[[Tensor], Tensor]) -> None:
        if not callable(network):
            raise ValueError(f"network is a {type(network).__name__}; expected a module")
        super().__init__(network)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Its slopes enter a solve, so it stays in float32 in a network of half precision."""
        return super()._apply(precision.sparing(fn), recurse)

    def functions(self, z: Tensor, particles: Tensor) -> tuple[Tensor, Tensor]:
        return with_coordinates(z, *_differentiate("network", self.basis, z))

    def coordinates(self, x: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor | float]:
        return _standardise(x)

    def weak_loss(self, x: Tensor, values: Tensor) -> Tensor:
        """mean(½ |∇ψ|² - (h - h̄) ψ), which is the gain's squared error up to a constant.

        The last layer is solved on one half of the particles and scored on the other. On the same
        particles, ψ could lower the loss without end by growing steps between them.
        """
        z = self.coordinates(x)[0](x)
        functions, slopes = self.functions(z, z)
        coefficients = gain_solvers.galerkin(functions[:, ::2], slopes[:, ::2], values[:, ::2])
        held = values[:, 1::2] - values[:, 1::2].mean(1, keepdim=True)
        energy = (slopes[:, 1::2].mT @ coefficients[:, None]).square().sum(-2) / 2
        return (energy - held * (functions[:, 1::2] @ coefficients)).sum(-1).mean()


class DiffusionMapGain(Gain):
    """A kernel estimate that needs no basis. Quadratic in N in memory, and cubic in time.

    For a Markov matrix T made of the kernel, solve Φ = T Φ + ε (h - h̄). K is then the covariance of
    x and Φ + ε h under each row of T, over 2ε (Taghvaei, Mehta and Meyn, 2020).

    Args:
        bandwidth: ε in the kernel exp(-|x - x'|² / 4ε); a large one gives the constant gain. By
            default each axis is scaled to variance 1 at every step, and ε = 0.4 D N^(-1/(D + 3)).
    """

    def __init__(self, bandwidth: float | None = None) -> None:
        super().__init__()
        if bandwidth is not None:
            checks.require_positive("bandwidth", torch.tensor(bandwidth))
        self.bandwidth = bandwidth

    def forward(self, x: Tensor, values: Tensor) -> Field:
        if self.bandwidth is not None:
            return gain_solvers.diffusion_map(x, values, self.bandwidth)
        convert, spread = _standardise(x)
        z = convert(x)
        count, size = x.shape[1:]
        field = gain_solvers.diffusion_map(z, values, 0.4 * size * count ** (-1 / (size + 3)))
        return lambda points: spread * field(z if points is x else convert(points))
