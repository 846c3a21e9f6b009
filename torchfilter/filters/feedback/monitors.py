"""What the feedback filter says of its own updates: their size, their fit, and its warnings."""

import torch
from torch import Tensor

from torchfilter.engine import diagnostics
from torchfilter.filters.ensemble import algebra
from torchfilter.filters.feedback.cloud import Moved
from torchfilter.ops import logspace, moments, rows

_MOST_MISFIT = 0.6


@torch.no_grad()
def measure(
    before: Tensor, moved: Moved, log_weights: Tensor | None, period: Tensor | None
) -> Tensor:
    """The move and the misfit, `[B, 2]`, averaged over clouds with the `log_weights` `[B, K]`.

    The move is the particles' RMS distance from where they were, in each axis's own deviations.
    """
    precision = algebra.precision(moments.centre(before, None)[1])
    distances = moments.wrap(moved.particles - before, period)
    move = (distances.square() * precision).mean((1, 2)).sqrt()
    if moved.misfit is None:
        misfit = torch.zeros_like(move)
    else:
        misfit = moved.misfit
    both = torch.stack([move, misfit], dim=-1)
    if log_weights is None:
        return both
    return (logspace.exp(log_weights)[..., None] * both.unflatten(0, log_weights.shape)).sum(1)


def warn_of_misfit(misfit: Tensor, num_particles: int, size: int) -> None:
    """Note the first step, of `misfit` `[B, T]`, whose posterior one cloud could not hold."""
    poor = misfit > _MOST_MISFIT
    if not rows.has_values(poor) or not poor.any():
        return
    step, row = diagnostics.earliest(poor.cpu())
    step += diagnostics.steps_before()
    particles = 8 * max(num_particles // 8, 2 * size + 12)
    diagnostics.note(
        "misfit",
        f"One cloud of FeedbackParticleFilter could not hold the posterior at step "
        f"{step} of row {row}, nor at {int(poor.sum())} of {poor.numel()} "
        "steps in all (see keep='misfit'), so it may follow the wrong mode and be too sure. For "
        f"several modes, use clouds=8 with num_particles={particles} or more; for one very sharp "
        "mode, more flow_steps.",
    )


def by_differences(reason: str, white: Tensor) -> str:
    return (
        f"FeedbackParticleFilter takes the likelihood's slopes by differences, which needs "
        f"{white.shape[-1] + 1} values for each particle, because torch cannot differentiate it "
        f"twice ({reason}). Write it with operations that have second derivatives, to be faster."
    )
