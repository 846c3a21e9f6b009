"""Learnable values that keep their constraint under any optimiser step.

Each is a module with no arguments, and fits wherever a model takes the plain value. They are
`constant`: their result depends on their parameters and buffers alone.
"""

import math

import torch
from torch import Tensor, nn

from torchfilter.models.terms.component import Values, as_floats
from torchfilter.ops import checks
from torchfilter.ops.precision import widen


class Covariance(nn.Module):
    """A positive definite covariance with the shape of `initial_value`: number, vector or matrix.

    A stack of matrices `[K, D, D]` is one for each regime or row.
    It is diag(s) L L' diag(s) with L unit lower-triangular. The parameters are log s and L, so
    one learning rate suits axes of any scale.
    """

    constant = True
    lower: nn.Parameter | None

    def __init__(self, initial_value: Values) -> None:
        super().__init__()
        value = as_floats("initial_value", initial_value).detach()
        if value.ndim > 3:
            raise checks.shape_error("initial_value", value, "a number, [D], [D, D] or [K, D, D]")
        if value.ndim > 1:
            checks.require_square("initial_value", value)
            checks.require_covariance("initial_value", value, definite=True)
            factor = torch.linalg.cholesky(value.double()).to(value.dtype)
            scale = factor.diagonal(dim1=-2, dim2=-1)
            self.lower = nn.Parameter((factor / scale[..., None]).tril(-1).contiguous())
        else:
            checks.require_positive("initial_value", value)
            scale = value.sqrt()
            self.register_parameter("lower", None)
        self.log_scale = nn.Parameter(scale.log())

    def forward(self) -> Tensor:
        log_scale = widen(self.log_scale)
        # The variance stays within the normal numbers of its dtype, and has no other floor.
        limit = -math.log(torch.finfo(log_scale.dtype).tiny) / 2 - 1
        scale = log_scale.clamp(-limit, limit).exp()
        if self.lower is None:
            return scale.square()
        factor = scale[..., None] * self.lower.tril(-1) + torch.diag_embed(scale)
        return factor @ factor.mT


class Positive(nn.Module):
    """Positive numbers, such as rates, learned as logarithms. Entries that start at 0 stay 0."""

    constant = True
    support: Tensor

    def __init__(self, initial_value: Values) -> None:
        super().__init__()
        value = as_floats("initial_value", initial_value).detach()
        checks.require_nonnegative("initial_value", value)
        self.register_buffer("support", value > 0)
        self.log_value = nn.Parameter(torch.where(value > 0, value, 1.0).log())

    def forward(self) -> Tensor:
        return widen(self.log_value).exp() * self.support


class Probabilities(Positive):
    """Rows that sum to 1, learned as logits. Entries that start at 0 stay 0."""

    constant = True

    def __init__(self, initial_value: Values) -> None:
        checks.require_probabilities("initial_value", as_floats("initial_value", initial_value))
        super().__init__(initial_value)

    def forward(self) -> Tensor:
        return widen(self.log_value).masked_fill(~self.support, -torch.inf).softmax(-1)
