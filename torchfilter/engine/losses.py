"""Losses on the result of any filter."""

from typing import Any

import torch
from torch import Tensor

from torchfilter.engine.arguments import read_lengths, read_states
from torchfilter.engine.recursion import Recursion
from torchfilter.engine.result import FilterResult
from torchfilter.models.terms.component import Values
from torchfilter.ops import arrays, checks, rows


def mean_over_steps(
    values: Tensor, scored: Tensor, out: FilterResult, lengths: Values | None
) -> Tensor:
    """That of the `scored` `values` within the `lengths`, by default those of the call."""
    values, scored = torch.atleast_2d(values, scored)
    if lengths is None:
        lengths = out.row_lengths
    if lengths is not None:
        batch, steps = values.shape
        counts = read_lengths(lengths, batch, steps, validate=False).to(values.device)
        scored = scored & (torch.arange(steps, device=values.device) < counts[:, None])
    return torch.where(scored, values, 0.0).sum() / scored.sum().clamp_min(1)


def likelihood_loss(
    out: FilterResult, lengths: Values | None = None, *, skip_failed: bool = False
) -> Tensor:
    """The negative log-likelihood of the data, in nats a step. It needs no labels.

    One failed step makes it infinite, unless `skip_failed` leaves those steps out.
    """
    return mean_over_steps(-out.step_log_likelihood, ~(out.failed & skip_failed), out, lengths)


def belief_log_density(
    f: Recursion, out: FilterResult, x: Values, *, bandwidth: Values | None = None
) -> Tensor:
    """The log-density `[B, T]` that each belief gives the true state `x`.

    Entries of `x` that are NaN are marginalised out, so a step with no label scores 0.
    `out` must come from `f(..., keep="belief")`. Particles become a mixture of Student's t kernels
    whose scale is `bandwidth`: a number or `[D]`, which may be learned.
    """
    if "belief" not in out.kept:
        raise ValueError("out holds no beliefs; expected the result of a call with keep='belief'")
    like = out.belief[0]
    truth = read_states(x, out.mean.shape).to(like)
    width = None
    if bandwidth is not None:
        width = arrays.as_tensor("bandwidth", bandwidth).to(like).expand(truth.shape[-1])
    if width is not None and f.validate:
        checks.require_positive("bandwidth", width)
    known = truth.isfinite()
    labelled = known.any(-1)
    whole = known.all(-1)
    if not labelled.numel():
        return out.step_log_likelihood
    truth = torch.where(known, truth, out.mean.detach())
    belief: Any = out.belief
    if labelled.ndim == 1:
        belief = rows.map_fields(lambda field: field[None], belief)
        truth = truth[None]
        known = known[None]
    with f._full_precision():
        density = torch.func.vmap(lambda b, at: f.log_density(b, at, width), 1, 1)(belief, truth)
        density = density.reshape(labelled.shape)
        if _needs_marginal(f, labelled & ~whole):
            each_step = torch.func.vmap(f.marginal_log_density, (1, 1, 1, None), 1)
            marginal = each_step(belief, truth, known, width).reshape(labelled.shape)
            density = torch.where(whole, density, marginal)
    return torch.where(labelled, density, 0.0).to(out.log_likelihood.dtype)


def _needs_marginal(f: Recursion, partial: Tensor) -> bool:
    if type(f).marginal_log_density is not Recursion.marginal_log_density:
        return f.model.state_size > 1 and not rows.surely_none(partial)
    if rows.has_values(partial) and partial.any():
        raise ValueError(
            f"x has NaN in only some entries of a step, but {type(f).__name__} defines no "
            "marginal_log_density; expected all or none of a step to be NaN"
        )
    return False


def state_loss(
    f: Recursion,
    out: FilterResult,
    x: Values,
    lengths: Values | None = None,
    *,
    bandwidth: Values | None = None,
) -> Tensor:
    """The negative of `belief_log_density`, in nats a labelled step."""
    truth = read_states(x, out.mean.shape)
    density = belief_log_density(f, out, truth, bandwidth=bandwidth)
    return mean_over_steps(-density, truth.isfinite().any(-1).to(density.device), out, lengths)
