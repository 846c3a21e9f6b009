"""Products with a sparse transition matrix, at the cost of its entries.

The entries are plain tensors, so that the products compile, map and differentiate like others.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.ops import logspace


class SparseMatrix(NamedTuple):
    """The E entries of a `[size, size]` matrix that all rows of a batch share."""

    sources: Tensor  # [E]
    targets: Tensor
    values: Tensor
    size: int

    @classmethod
    def of(cls, matrix: Tensor) -> "SparseMatrix":
        """From one of torch's sparse tensors."""
        matrix = matrix.to_sparse_coo().coalesce()
        if matrix.dense_dim():
            matrix = matrix.to_dense().to_sparse()
        # Copies, since the compiler takes no view of a sparse tensor.
        sources, targets = (index.clone() for index in matrix.indices())
        return cls(sources, targets, matrix.values().clone(), len(matrix))

    def transposed(self) -> "SparseMatrix":
        return SparseMatrix(self.targets, self.sources, self.values, self.size)

    def dense(self) -> Tensor:
        flat = self.values.new_zeros(self.size**2)
        place = self.sources * self.size + self.targets
        return flat.index_add(0, place, self.values).reshape(self.size, self.size)


def multiply(p: Tensor, matrix: SparseMatrix) -> Tensor:
    """p T for `p` `[..., K]`."""
    flows = p.index_select(-1, matrix.sources) * matrix.values
    return flows.new_zeros(p.shape).index_add(-1, matrix.targets, flows)


def propagate(log_probs: Tensor, matrix: SparseMatrix) -> Tensor:
    """log(p T) for log p `[B, K]`, with the range of `logspace.propagate`."""
    return logspace.log(multiply(logspace.exp(log_probs.double()), matrix)).to(log_probs.dtype)


def best_moves(scores: Tensor, matrix: SparseMatrix) -> tuple[Tensor, Tensor]:
    """For each j the largest `scores[b, i]` + log T_ij, and the first i that has it."""
    offers = scores.index_select(-1, matrix.sources) + matrix.values.to(scores).log()
    targets = matrix.targets.expand_as(offers)
    best = torch.full_like(scores, -math.inf).scatter_reduce(-1, targets, offers, "amax")
    last = matrix.size - 1
    winners = torch.where(offers == best.gather(-1, targets), matrix.sources, last)
    first = torch.full_like(scores, last, dtype=torch.long)
    return best, first.scatter_reduce(-1, targets, winners, "amin")
