"""The backward pass through equally weighted particles."""

from collections.abc import Callable

from torchfilter.engine.smoothing import Backward
from torchfilter.filters.ensemble import algebra
from torchfilter.filters.particles import ParticleBelief
from torchfilter.models.noise import Noise
from torchfilter.models.step import Step
from torchfilter.ops import logspace, moments


class EnsembleSmoother(Backward):
    """x + cov(x, x⁻) cov(x⁻)⁻¹ (x' - x⁻) for each member: the ensemble's own RTS smoother."""

    # The regression's ridge, in standard deviations. An ensemble's covariance is often singular.
    _RIDGE = 1e-3

    def __init__(
        self,
        predict: Callable[[ParticleBelief, list[Step]], ParticleBelief],
        count: int | None = None,
    ) -> None:
        self.predict = predict
        self.count = count

    def back(
        self, carry: ParticleBelief, belief: ParticleBelief, moves: list[Step], noise: Noise
    ) -> ParticleBelief:
        period = moves[0].period
        predicted = self.predict(belief, moves).particles
        values = moments.centre(predicted, period)[1]
        scale = algebra.precision(values).sqrt() / self._RIDGE
        errors = moments.wrap(carry.particles - predicted, period)
        shift, _ = algebra.kalman_shift(
            moments.centre(belief.particles, period)[1], values * scale, errors * scale
        )
        return carry._replace(particles=moments.wrap(belief.particles + shift, period))

    def view(self, carry: ParticleBelief) -> ParticleBelief:
        log_weights = logspace.normalise(carry.log_weights[:, : self.count])[0]
        return ParticleBelief(carry.particles[:, : self.count], log_weights)
