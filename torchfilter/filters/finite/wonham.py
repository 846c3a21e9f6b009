"""The exact filter for a finite state in continuous time."""

import torch
from torch import Tensor

from torchfilter.filters.finite.hmm import HMMFilter
from torchfilter.models.observations.marked import MarkedObservation
from torchfilter.models.observations.point_process import PoissonObservation
from torchfilter.models.signals.chains import ContinuousMarkovChain
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.terms.component import Values, as_floats
from torchfilter.ops import checks, logspace
from torchfilter.ops.arrays import as_tensor


class WonhamFilter(HMMFilter, listed=True):
    """dp = Q'p dt + p (h - h̄) Sy⁻¹ (dY - h̄ dt), or with (dN - h̄ dt) / h̄ for counts.

    That is Wonham's (1964) filter. An Euler step of it leaves [0, 1], so here the prediction is
    exp(Q dt) and the correction is Bayes' rule in logs. `keep="log_odds"` gives log(p / (1 - p))
    for the first state.
    """

    sweep_types = HMMFilter.sweep_types

    @classmethod
    def obstacle(cls, model: StateSpaceModel) -> str | None:
        if not isinstance(model.signal, ContinuousMarkovChain):
            return f"needs a ContinuousMarkovChain, not a {type(model.signal).__name__}"
        counts = isinstance(model.observation, (PoissonObservation, MarkedObservation))
        if not (model.observation.continuous or counts):
            return "needs a DiffusionObservation, PoissonObservation or MarkedObservation"
        return super().obstacle(model)


def decision_log_odds(
    counts: Values, hazard: Values, rate: Values, *, dt: float, start: Values = 0.0
) -> Tensor:
    """The log-odds α `[..., T]` of the first of two states that swap at the rate `hazard`.

    dα = -2 hazard sinh α dt + Σ_j [(h_j2 - h_j1) dt + log(h_j1 / h_j2) dN_j], for `counts`
    `[..., T, L]` and h = `rate` `[L, 2]`. The leak is integrated exactly: tanh(α / 2) decays.
    """
    h = as_floats("rate", rate)
    events = as_tensor("counts", counts, missing=True).to(h)
    leak = as_tensor("hazard", hazard).to(h)
    alpha = as_tensor("start", start).to(h)
    if events.ndim < 2 or h.shape != (events.shape[-1], 2):
        raise checks.shape_error(
            "rate", h, f"[L, 2] for counts [..., T, L], here {list(events.shape)}"
        )
    checks.require_positive("rate", h)
    for name, value in (
        ("counts", events.nan_to_num(0.0, torch.inf)),
        ("hazard", leak),
        ("dt", torch.tensor(dt)),
    ):
        checks.require_nonnegative(name, value)
    evidence = (
        events.nan_to_num() @ (h[:, 0] / h[:, 1]).log()
        + (~events.isnan()).to(h) @ (h[:, 1] - h[:, 0]) * dt
    )
    log_swap = logspace.log(torch.tanh(leak * dt)).clamp_min(logspace.LOG_ZERO)
    path = [evidence[..., :0]]
    for term in evidence.unbind(-1):
        alpha = (
            torch.logaddexp(alpha, log_swap)
            - torch.logaddexp(alpha + log_swap, torch.zeros_like(alpha))
            + term
        )
        path.append(alpha[..., None])
    return torch.cat(path, dim=-1)
