"""Causal running averages of each unit's activity."""

import torch
from torch import Tensor

_BLOCK = 32


def running(x: Tensor, memory: Tensor, decay: Tensor) -> tuple[Tensor, Tensor]:
    """h ← decay h + (1 - decay) x for x `[B, T, U]`, h `[S, B, U]` and `decay` `[S]`.

    Returns the h before each step `[S, B, T, U]`, and the one after the last.
    """
    size = max(1, min(_BLOCK, x.shape[1]))
    steps = torch.arange(size + 1, device=x.device)
    age = steps[:, None] - steps[:-1] - 1
    decay = decay.to(x)[:, None, None, None]
    weights = torch.where(age >= 0, (1 - decay) * decay ** age.clamp_min(0), 0.0)
    weights, kept = torch.where(weights > 1e-12, weights, 0.0), decay ** steps[:, None]
    parts = []
    for block in x.split(size, dim=1):
        count = block.shape[1]
        after = weights[..., : count + 1, :count] @ block
        after = after + kept[:, :, : count + 1] * memory[:, :, None]
        # A trace that decays for ever would become a denormal number, which is slow.
        memory = torch.where(after[:, :, -1].abs() > 1e-12, after[:, :, -1], 0.0)
        parts.append(after[:, :, :-1])
    return torch.cat(parts, dim=2), memory
