"""The expected log-likelihood as a sum of blocks, and the maximisation of that sum."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchfilter.estimation.ascent import climb
from torchfilter.estimation.em.steps import select
from torchfilter.models.short_cuts import is_exactly
from torchfilter.models.step import Step
from torchfilter.models.terms.component import Component
from torchfilter.models.terms.learnable import Covariance, Positive, Probabilities

# A logarithm stands for no rate or probability below this.
LEAST = 1e-30
_TABLES = ("matrix", "h", "cov", "offset", "transition", "rates", "rate", "log_rate", "probs")


class Block:
    """E[log p] of the initial state, of the moves or of the data, under the smoothed law.

    Attributes:
        label: What messages call the part.
        part: The initial law, signal or observation, whose present terms the methods read.
        terms: The terms through which alone the part sees parameters. Empty if that is not known.
    """

    terms: tuple[str, ...] = ()

    def __init__(self, label: str, part: Component, step: Step) -> None:
        self.label = label
        self.part = part
        self.step = step

    def objective(self) -> Tensor:
        """The expectation, up to a constant, as a differentiable number."""
        raise NotImplementedError

    def has_formula(self, name: str) -> bool:
        """Whether `solve` can maximise over a term that is learned as it stands."""
        return False

    def solve(self, names: set[str]) -> None:
        """Set these terms to their best values."""

    def check(self, learned: Sequence[Tensor]) -> None:
        """Raise if EM cannot move these parameters, on which the block depends."""

    def reach(self, size: int) -> dict[str, list[Tensor]]:
        """The parameters that each term depends on, for states of `size` entries."""
        if not self.terms:
            return {"": leaves(self.objective())}
        step = select(self.step, slice(1))
        found = {}
        states = next(iter([*self.part.parameters(), step.dt])).new_zeros(1, 1, size)
        for name in self.terms:
            if getattr(self.part, name) is not None:
                takes = self.part.depends_on_state(name)
                found[name] = leaves(self.part.evaluate(name, step, *[states] * takes))
        return found


def leaves(value: Tensor) -> list[Tensor]:
    """The tensors that `value` has a gradient in, even those that no module has registered."""
    if value.grad_fn is None:
        return [value] * value.requires_grad
    found = []
    pending = [value.grad_fn]
    seen = {value.grad_fn}
    while pending:
        node = pending.pop()
        found += [node.variable] if hasattr(node, "variable") else []
        fresh = {later: None for later, _ in node.next_functions if later and later not in seen}
        seen.update(fresh)
        pending.extend(fresh)
    return found


class Division(NamedTuple):
    """Which terms of each block have a formula, and which parameters are left to a search."""

    parameters: list[Tensor]
    solved: list[set[str]]
    searched: list[Tensor]
    involved: list[bool]  # Whether each block depends on a parameter that is searched for.

    @classmethod
    @torch.enable_grad()
    def of(cls, blocks: Sequence[Block], size: int) -> "Division":
        reaches = [block.reach(size) for block in blocks]
        uses = Counter(p for reach in reaches for found in reach.values() for p in found)
        solved = []
        left = []
        for block, reach in zip(blocks, reaches, strict=True):
            block.check(_distinct(reach.values()))
            alone = [name for name, found in reach.items() if name and _alone(found, uses)]
            whole = [name for name in alone if _is_plain(getattr(block.part, name))]
            solved.append({name for name in whole if block.has_formula(name)})
            left.append(_distinct(found for name, found in reach.items() if name not in solved[-1]))
        return cls(list(uses), solved, _distinct(left), [bool(found) for found in left])

    def maximise(self, blocks: Sequence[Block]) -> None:
        for block, names in zip(blocks, self.solved, strict=True):
            if names:
                block.solve(names)
        if self.searched:
            open_blocks = [b for b, needed in zip(blocks, self.involved, strict=True) if needed]
            climb(lambda: torch.stack([b.objective() for b in open_blocks]).sum(), self.searched)


def _distinct(groups: Iterable[list[Tensor]]) -> list[Tensor]:
    return list(dict.fromkeys(p for group in groups for p in group))


def _alone(parameters: list[Tensor], uses: Counter[Tensor]) -> bool:
    return bool(parameters) and all(uses[p] == 1 for p in parameters)


def _is_plain(term: object) -> bool:
    """Whether `assign` can give it any value of its kind."""
    if isinstance(term, nn.Module) and is_exactly(term, Covariance, Positive, Probabilities):
        return all(p.requires_grad for p in term.parameters())
    return isinstance(term, nn.Parameter)


def assign(term: object, value: Tensor) -> None:
    """Give a parameter, or a `Covariance`, `Positive` or `Probabilities`, a new value."""
    if isinstance(term, Covariance):
        for mine, new in zip(term.parameters(), Covariance(value).parameters(), strict=True):
            mine.copy_(new.reshape(mine.shape))
    elif isinstance(term, Positive):
        logs = value.clamp_min(LEAST).log().reshape(term.support.shape)
        term.log_value.copy_(torch.where(term.support, logs, 0.0))
    else:
        assert isinstance(term, Tensor)
        term.copy_(value.reshape(term.shape))


def refuse_rows(label: str, part: Component) -> None:
    """The rows of a batch are trials of one system, so they share their signal and observation."""
    for name in (name for name in _TABLES if name in part._signatures):
        value = part.known(name)
        if value is not None and value.ndim > (1 if name == "offset" else 2) and len(value) > 1:
            raise ValueError(
                f"{label}'s {name} has shape {list(value.shape)}, a value for each row; expected "
                "one for all rows, or a function of `u`"
            )
