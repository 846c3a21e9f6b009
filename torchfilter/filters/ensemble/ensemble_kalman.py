"""The ensemble Kalman and Kalman-Bucy filters."""

from typing import Unpack, cast

import torch
from torch import Tensor

from torchfilter.engine.filter import Options
from torchfilter.filters.cloud import ParticleCloud
from torchfilter.filters.ensemble import algebra, transport
from torchfilter.filters.ensemble.localisation import Localisation, as_localisation
from torchfilter.filters.ensemble.transport import Evidence
from torchfilter.filters.particles import ParticleBelief
from torchfilter.models.observations.gaussian import GaussianObservation
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.models.terms.component import Values
from torchfilter.ops import checks, gaussian, moments

# Perturbed observations add their own error to the covariance. Chosen on Lorenz-96 with 40 members.
_PERTURBED_CAUTION = 2.0
_MOST_WIDENING = 4.0  # Of the variance in one step, so that an outlier does not burst the ensemble.


class EnsembleKalmanFilter(ParticleCloud, listed=True):
    """The Kalman update with the ensemble's covariances. Memory is linear in D and in L.

    K = cov(x, h) (cov(h) + Sy)⁻¹ moves the mean by K (y - h̄), as in Evensen (1994), or for
    increments in Bergemann and Reich (2012). The log-likelihood is approximate.

    Args:
        update: "stochastic" gives each member its own perturbed observation. "deterministic" is
            the symmetric square-root filter for sampled observations, and
            dX = signal + K (dY - ½ (h + h̄) dt) for continuous ones.
        inflation: The factor on the members' deviations before each update; for continuous
            observations, the factor in a unit of time. "adaptive" finds it at each step, from how
            far the data move the mean within the ensemble.
        localisation: A `Localisation`, a taper `[D, L]`, or "diagonal".
        rotate: Whether to turn the members at random after each update, keeping their mean and
            covariance. Without it, the deterministic update lets a few members become outliers.
        **options: Those of every `Filter`.
    """

    rotate = False

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int,
        update: str = "stochastic",
        inflation: float | str = 1.0,
        localisation: Localisation | Values | str | None = None,
        *,
        rotate: bool = False,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(model, num_particles, **options)
        self.update = checks.require_choice("update", update, ("stochastic", "deterministic"))
        self.inflation = _read_inflation(inflation)
        self.rotate = bool(rotate)
        self.localisation = as_localisation(localisation, model)

    @classmethod
    def obstacle(cls, model: StateSpaceModel) -> str | None:
        return transport.obstacle(model, GaussianObservation)

    def correct_belief(
        self, belief: ParticleBelief, y: Tensor, step: Step, period: Tensor | None
    ) -> tuple[ParticleBelief, Tensor]:
        observation = cast(GaussianObservation, self.model.observation)
        x = transport.unrolled(belief.particles, period)
        mean, deviation = moments.centre(x, None)
        if not isinstance(self.inflation, str) and self.inflation != 1:
            factor = self.inflation**step.dt if observation.continuous else self.inflation
            deviation = deviation * factor
            x = mean + deviation
        predictions, _ = observation.unwrapped_moments(x, step, period)
        seen = Evidence.of(observation, predictions, y, step, self.localisation)
        if self.inflation == "adaptive":
            factor = adaptive_inflation(seen, self.update == "stochastic")
            deviation = deviation * factor
            x = mean + deviation
            seen = seen._replace(values=seen.values * factor)
        if self.update == "stochastic":
            shift, log_likelihood = seen.shift(perturbed, deviation, perturbations(seen, step))
        else:
            update = algebra.half_shift if observation.continuous else square_root
            shift, log_likelihood = seen.shift(update, deviation)
        x = x + shift
        if self.rotate:
            x = rotated(x, step)
        return transport.moved(belief, x, log_likelihood, period)

    def cure_for_overconfidence(self) -> str:
        cures = []
        if self.inflation != "adaptive":
            cures.append("inflation='adaptive'")
        if self.update == "deterministic" and not self.rotate:
            cures.append("rotate=True")
        if self.localisation is None and self.num_particles < self.model.state_size:
            cures.append("localisation")
        if not cures:
            return "Use more members."
        return f"Use {', '.join(cures)}, or more members."


def _read_inflation(inflation: float | str) -> float | str:
    if isinstance(inflation, str):
        return checks.require_choice("inflation", inflation, ("adaptive",))
    if not 1 <= inflation < float("inf"):
        raise ValueError(f"inflation is {inflation}; expected a factor of at least 1")
    return float(inflation)


def adaptive_inflation(seen: Evidence, perturbs: bool) -> Tensor:
    """λ `[B, 1, 1]`, with λ² = 1 + c |w|² where the update moves the mean by Σ wᵢ (xᵢ - x̄).

    N members fix their covariance only roughly. A long move says that it was too small, and with
    c = 1 this is about the factor that is likeliest under Jeffreys' prior (Bocquet, 2011).
    """
    members = seen.values.shape[1]
    solved, _ = algebra.solve(seen.values, seen.innovation)
    weights = seen.values @ solved.mT / members
    caution = _PERTURBED_CAUTION if perturbs else 1.0
    return (1 + caution * weights.square().sum(1, keepdim=True)).clamp_max(_MOST_WIDENING).sqrt()


def rotated(x: Tensor, step: Step) -> Tensor:
    """The members `[B, N, D]` under a uniformly random rotation that keeps their mean."""
    mean, deviation = moments.centre(x, None)
    members, size = x.shape[1:]
    rank = min(size, members - 1)
    frame = _orthonormal(moments.centre(step.noise.normal(x[..., :rank]), None)[1])
    if rank == size:
        coordinates = gaussian.root((deviation.mT @ deviation)[:, None])[:, 0].mT
    else:
        # The deviations span all contrasts, of which the first N - 1 are a basis.
        contrasts = gaussian.identity(members, x)[:, :rank] - 1 / members
        coordinates = _orthonormal(contrasts[None]).mT @ deviation
    return mean + frame @ coordinates


def _orthonormal(columns: Tensor) -> Tensor:
    """Gram and Schmidt's basis, through Cholesky's factor in float64."""
    wide = columns.double()
    inverse, _ = gaussian.inverse_cholesky(wide.mT @ wide)
    return (wide @ inverse.mT).to(columns.dtype)


def perturbed(x: Tensor, h: Tensor, innovation: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
    """Member i moves by K (y + ε_i - h_i). `x` `[B, N, D]` and `h` `[B, N, L]` have mean 0."""
    moves, misfit = algebra.kalman_shift(x, h, torch.cat([innovation, draws - h], dim=1))
    return moves[:, :1] + moves[:, 1:], misfit


def perturbations(seen: Evidence, step: Step) -> Tensor:
    """The ε_i `[B, N, L]`: unit noise that does not move the mean."""
    members = seen.values.shape[1]
    _, centred = moments.centre(step.noise.normal(seen.values), None)
    return centred * (members / (members - 1)) ** 0.5


def square_root(x: Tensor, h: Tensor, innovation: Tensor) -> tuple[Tensor, Tensor]:
    """The mean moves by K (y - h̄), and the deviations shrink by (I + h h' / N)^-½."""
    mean, misfit = algebra.kalman_shift(x, h, innovation)
    return mean + algebra.contraction(x, h), misfit
