"""Signals on K states. A state is a one-hot vector."""

import torch
from torch import Tensor

from torchfilter.models.signals import discretise, sparse
from torchfilter.models.signals.base import Signal
from torchfilter.models.signals.sparse import SparseMatrix
from torchfilter.models.step import Step
from torchfilter.models.terms.component import Term, as_floats, matrix_layout
from torchfilter.ops import checks, gaussian, logspace, random, rows


class Chain(Signal):
    """A finite-state signal.

    `prepare` gives the step's transition matrix: `[B or 1, 1, K, K]`, or its entries if sparse.
    """

    def transition_terms(self, size: int, step: Step) -> Tensor | SparseMatrix:
        terms = step.terms
        if isinstance(terms, SparseMatrix):
            found = terms.size
        else:
            found = terms.shape[-1]
        if found != size:
            raise ValueError(f"the signal has {found} states; expected {size}, as initial has")
        return terms

    def transition_matrix(self, size: int, step: Step) -> Tensor:
        terms = self.transition_terms(size, step)
        if isinstance(terms, SparseMatrix):
            return terms.dense()[None, None]
        return terms

    def stationary(self) -> Tensor:
        """The law `[K]` that the chain keeps, or `[B, K]` for a matrix in each row.

        It carries gradients, so `Categorical(chain.stationary)` follows a chain that is learned.
        """
        if self.time_varying:
            raise ValueError("the chain varies in time, so it has no stationary law")
        value = self.call("rates" if self.continuous else "transition", Step(torch.ones(())))
        value = as_floats("the chain's matrix", value)
        flow = value.double() * (1 - gaussian.identity(value.shape[-1], value))
        flow = flow - torch.diag_embed(flow.sum(-1))
        scale = flow.detach().abs().amax((-2, -1), keepdim=True).clamp_min(1e-300)
        # p flow = 0 and Σ p = 1 make one regular system, if there is just one such p.
        system = (1 - flow / scale).mT
        if rows.has_values(system) and (torch.linalg.matrix_rank(system) < flow.shape[-1]).any():
            raise ValueError(
                "the chain has states that never reach each other, so its stationary law is not "
                "unique; expected the initial probabilities as numbers"
            )
        probs = torch.linalg.solve_ex(system, torch.ones_like(system[..., :1]))[0][..., 0]
        return probs.clamp_min(0).to(value.dtype)

    def next_probs(self, x: Tensor, step: Step) -> Tensor:
        """The law of the next state, `[B, N, K]`."""
        terms = self.transition_terms(x.shape[-1], step)
        if isinstance(terms, SparseMatrix):
            return sparse.multiply(x, terms)
        return gaussian.transform(terms.mT, x)

    def sample(self, x: Tensor, step: Step) -> Tensor:
        index = random.categorical(self.next_probs(x, step), step.noise.uniform(x[..., :1]))
        return random.one_hot(index, x)

    def log_prob(self, moved: Tensor, x: Tensor, step: Step) -> Tensor:
        return logspace.log((self.next_probs(x, step) * moved).sum(-1))

    def sample_weighted(self, x: Tensor, step: Step) -> tuple[Tensor, Tensor | None]:
        moved = self.sample(x, step)
        terms = step.terms
        if not (terms.values if isinstance(terms, SparseMatrix) else terms).requires_grad:
            return moved, None
        return moved, logspace.score(self.log_prob(moved, x, step))


class MarkovChain(Chain):
    """A discrete-time chain: `transition[i, j]` is the probability of going from i to j.

    A sparse matrix, torch's or SciPy's, stays sparse, and a step then costs what its entries do.
    """

    homogeneous = True
    _sparse = _stateless = ("transition",)

    def __init__(self, transition: Term) -> None:
        super().__init__()
        self.hold(transition=transition)
        self.check()

    def check(self) -> None:
        transition = self.known("transition")
        if transition is None:
            return
        checks.require_square("transition", transition)
        if not (_is_large_and_sparse(transition) and rows.has_values(transition)):
            checks.require_probabilities("transition", as_floats("transition", transition))
            return
        sources, targets, values, size = SparseMatrix.of(transition)
        for k in (~(values.isfinite() & (values >= 0))).nonzero()[:1, 0]:
            place = f"transition[{sources[k]}, {targets[k]}]"
            checks.require_nonnegative(place, values[k])
        totals = values.new_zeros(size).index_add(0, sources, values)
        checks.require_probabilities("transition", totals[:, None])

    def prepare(self, step: Step) -> Tensor | SparseMatrix:
        value = self.call("transition", step)
        if not _is_large_and_sparse(value):
            return _square("transition", self._as_result("transition", value, step))
        checks.require_square("transition", value)
        matrix = SparseMatrix.of(value.to(step.dt.device))
        return matrix._replace(values=matrix.values.to(step.dt))


def _is_large_and_sparse(value: object) -> bool:
    """A few states are summed in logs, which is as cheap and has no limit on its range."""
    if not isinstance(value, Tensor) or value.layout == torch.strided:
        return False
    return value.ndim == 2 and len(value) > logspace.FEW_STATES


def _square(name: str, value: Tensor) -> Tensor:
    matrix = matrix_layout(name, value)
    checks.require_square(name, matrix)
    return matrix


class ContinuousMarkovChain(Chain):
    """A continuous-time chain: `rates[i, j]` is the rate of going from i to j.

    The diagonal is either 0 or minus the sum of the rest of its row. Steps are exact at any `dt`.
    """

    _stateless = ("rates",)
    homogeneous = True
    continuous = True

    def __init__(self, rates: Term) -> None:
        super().__init__()
        self.hold(rates=rates)
        self.check()

    def check(self) -> None:
        rates = self.known("rates")
        if rates is None:
            return
        checks.require_square("rates", rates)
        diagonal = rates.diagonal(dim1=-2, dim2=-1)
        between = rates - torch.diag_embed(diagonal)
        checks.require_nonnegative("rates", between)
        if not getattr(self.rates, "requires_grad", False):  # Training leaves the diagonal behind.
            leaving = between.sum(-1)
            sums = rates.sum(-1)
            wrong = (diagonal != 0) & (sums.abs() > 1e-4 * leaving)
            checks.forbid("the row sum of rates", sums, wrong, "0, or else a diagonal of zeros")

    def prepare(self, step: Step) -> Tensor:
        rates = _square("rates", self.evaluate("rates", step))
        return discretise.chain_transition(rates, step.dt[..., None])


def possible_states(x: Tensor, known: Tensor) -> Tensor:
    """1 for the states `[B, K]` that agree with the `known` entries of a one-hot `x`, or else 0."""
    named = known & (x > 0)
    return torch.where(named.any(-1, keepdim=True), named, ~known).to(x.dtype)
