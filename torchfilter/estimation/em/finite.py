"""The E step of a hidden Markov model, and its blocks."""

import math
from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor, nn

from torchfilter.estimation.em.blocks import LEAST, Block, assign
from torchfilter.estimation.em.regression import sensor_block
from torchfilter.estimation.em.steps import Steps, as_term, pick, select
from torchfilter.filters.finite import tables
from torchfilter.filters.finite.hmm import HMMFilter
from torchfilter.filters.kalman.base import is_linear
from torchfilter.models.initial import Categorical
from torchfilter.models.observations.base import Observation
from torchfilter.models.observations.categorical import CategoricalObservation
from torchfilter.models.observations.gaussian import GaussianObservation
from torchfilter.models.observations.log_likelihood import LogLikelihood
from torchfilter.models.observations.point_process import PoissonObservation
from torchfilter.models.short_cuts import is_exactly
from torchfilter.models.signals.chains import Chain, MarkovChain
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.step import Step
from torchfilter.models.terms.component import Component
from torchfilter.models.terms.learnable import Positive, Probabilities
from torchfilter.ops import logspace, precision, random

# A step that makes a state likelier by more nats than this is summed in logs.
_STEEP = 500.0


def expect(model: StateSpaceModel, steps: Steps) -> tuple[list[Block], float]:
    """The three blocks, and the log-likelihood of the present parameters."""
    chain = cast(Chain, model.signal)
    size = model.state_size
    once = select(steps.move, slice(1))
    rows = steps.lengths > 0

    def prior() -> Tensor:
        return _normalised(model.initial.vector("probs", once)[:, 0])

    def transition() -> Tensor:
        step = steps.move._replace(terms=chain.prepare(steps.move))
        return _normalised(chain.transition_matrix(size, step)[:, 0])

    matrix = transition()
    emissions = Emissions(model, steps)
    parts = Categorical(prior()), MarkovChain(as_term(matrix[:, None])), LogLikelihood()
    f = HMMFilter(StateSpaceModel(*parts), validate=False)
    table = emissions.table()
    out = steps.run(f, table, "log_probs")
    after = steps.run(f.smooth, table, "log_probs").log_probs[steps.active]
    start = logspace.log(prior()).expand(len(rows), -1)
    before = torch.cat([start[:, None], out.log_probs[:, :-1]], 1)[steps.active]
    first = steps.first
    probs = logspace.exp(after)
    began = _pairs(before[first], after[first], pick(matrix, first)).sum(-1)
    moved = (_summed_pairs if len(matrix) == 1 else _pairs)(before, after, matrix)
    blocks: list[Block] = [
        Choices("the initial law", model.initial, once, lambda: pick(prior(), rows), began),
        Choices("the signal", chain, steps.move, transition, moved),
        emissions.given(probs),
    ]
    if is_linear(model.observation) and is_exactly(model.observation, GaussianObservation):
        cov = torch.diag_embed(probs) - probs[:, :, None] * probs[:, None]
        blocks[2] = sensor_block(cast(GaussianObservation, model.observation), steps, probs, cov)
    return blocks, out.log_likelihood.sum().item()


def _normalised(probs: Tensor) -> Tensor:
    """A float32 row misses 1 by enough to hide EM's last gains, once every step has had it."""
    return probs / probs.sum(-1, keepdim=True)


def _pairs(before: Tensor, after: Tensor, matrix: Tensor) -> Tensor:
    """p(x, x' | all) `[N, K, K]`, from the logs of p(x | so far) and p(x' | all)."""
    reverse, _ = logspace.normalise((before[:, :, None] + logspace.log(matrix)).mT)
    return logspace.exp(reverse.mT + after[:, None])


def _summed_pairs(before: Tensor, after: Tensor, matrix: Tensor) -> Tensor:
    """Their sum `[1, K, K]` as one matrix product."""
    predicted = logspace.log(logspace.exp(before) @ matrix[0])
    ratio = torch.where(after > -math.inf, after - predicted, -math.inf)
    mild = ratio.amax(1) < _STEEP
    total = matrix * (logspace.exp(before[mild]).T @ logspace.exp(ratio[mild]))
    return total + _pairs(before[~mild], after[~mild], matrix).sum(0)


def _expected_log(weights: Tensor, log_probs: Tensor) -> Tensor:
    return (weights * torch.where(weights > 0, log_probs, 0.0)).sum()


def _shares(counts: Tensor, old: Tensor) -> Tensor:
    """Each row of `counts` over its sum. A state that was never visited keeps its `old` row."""
    totals = counts.sum(-1, keepdim=True)
    return torch.where(totals > LEAST, counts / totals, old)


class Choices(Block):
    """Σ n log p, for the expected counts n of first states, or of moves, and their chances p."""

    def __init__(
        self, label: str, part: Component, step: Step, read: Callable[[], Tensor], counts: Tensor
    ) -> None:
        super().__init__(label, part, step)
        self.read = read
        self.counts = counts
        if is_exactly(part, Categorical):
            self.terms = ("probs",)
        elif is_exactly(part, MarkovChain):
            self.terms = ("transition",)

    def objective(self) -> Tensor:
        return _expected_log(self.counts, logspace.log(self.read()))

    def has_formula(self, name: str) -> bool:
        plain = type(getattr(self.part, name)) in (nn.Parameter, Probabilities)
        return plain and len(self.read()) == 1

    def solve(self, names: set[str]) -> None:
        assign(getattr(self.part, *names), _shares(self.counts.sum(0), self.read()[0]))


class Emissions(Block):
    """Σ p(state | all) log p(y | state), for any observation."""

    part: Observation
    probs: Tensor

    def __init__(self, model: StateSpaceModel, steps: Steps) -> None:
        part = model.observation
        step = steps.sensing
        if is_exactly(part, PoissonObservation):
            self.terms = ("log_rate",) if part.rate is None else ("rate",)
        elif is_exactly(part, CategoricalObservation):
            self.terms = ("probs",)
        tabled = self.terms and not any(map(part.depends_on_state, self.terms))
        # A function of the state expects it in the model's dtype.
        if tabled or is_linear(model.observation):
            dtype = torch.float64
        else:
            dtype = precision.working(model.anchor.dtype)
        super().__init__("the observation", part, step._replace(dt=step.dt.to(dtype)))
        if not tabled:
            self.terms = ()
        self.y = steps.y.to(dtype)
        self.size = model.state_size

    def table(self) -> Tensor:
        """log p(y | state) `[N, K]`, and 0 at steps with no data."""
        seen = self.step.observed.any((1, 2))
        step = select(self.step, seen)
        step = step._replace(terms=tables.tabulate(self.part, self.size, step))
        found = tables.evidence(self.part, self.size, self.y[seen], step).double()
        return found.new_zeros(len(seen), self.size).index_put((seen,), found)

    def given(self, probs: Tensor) -> "Emissions":
        self.probs = probs
        return self

    def objective(self) -> Tensor:
        return _expected_log(self.probs, self.table())

    def has_formula(self, name: str) -> bool:
        module = {"probs": Probabilities, "rate": Positive}.get(name, nn.Parameter)
        return type(getattr(self.part, name)) in (nn.Parameter, module)

    def solve(self, names: set[str]) -> None:
        (name,) = names
        y = self.y[:, 0]
        observed = self.step.observed[:, 0]
        old = self.part.linear_map(name, self.step)[0, 0]
        if name == "probs":
            best = _shares(self.probs.T @ (random.one_hot(y[:, 0], old) * observed), old)
        else:
            exposure = (observed * self.step.dt[:, 0]).T @ self.probs
            best = y.T @ self.probs / exposure
            if name != "rate":
                best = best.clamp_min(LEAST).log()
            best = torch.where(exposure > LEAST, best, old)
        assign(getattr(self.part, name), best)
