"""What a filter returns, and what `keep=` can add to it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfilter.compiler.trees import is_plain, map_tensors
from torchfilter.engine.state import FilterState, View
from torchfilter.ops import display, memory, precision

Summary = Callable[[Any], Tensor]
Keep = str | Summary | Iterable[str | Summary] | Mapping[str, str | Summary] | None
Requests = tuple[tuple[str, str | Summary], ...]

BELIEF = "belief."
# A request for the steps at which a row stood still, being padded or having diverged.
HELD = BELIEF + "held"
# A request for the largest log-weight: one reduction, where the ESS takes five passes.
PEAK = "_peak"
# The requests of `keep="observation"`, whose columns `observing.exchange` turns into its moments.
OBSERVATION = ("observation.mean", "observation.variance")
PREDICTED = "predicted_"
_MOMENTS = ("covariance", "predicted_mean", "predicted_variance", "predicted_covariance")
_FIELDS = (
    "particles",
    "weights",
    "log_weights",
    "ess",
    "density",
    "probs",
    "log_probs",
    "log_odds",
    "regime",
)


class _Fields(NamedTuple):
    mean: Tensor
    variance: Tensor
    log_likelihood: Tensor
    step_log_likelihood: Tensor
    failed: Tensor
    state: FilterState
    kept: dict[str, Any]


class FilterResult(_Fields):
    """The outcome of a call. Steps past a row's length repeat its last belief and score 0.

    Attributes:
        mean: The posterior mean `[B, T, D]`; for a finite state, its probabilities.
        variance: `[B, T, D]`.
        log_likelihood: The log-density of the data `[B]`, with all constants.
        step_log_likelihood: Its terms log p(y_k | y_0 ... y_k-1), `[B, T]`.
        failed: `[B, T]`: the observation was impossible, or the filter diverged.
        state: Pass it as `state=` to continue the run.
        kept: What `keep=` asked for, `[B, T, ...]` each. These are attributes too.
        row_lengths: `[B]`, if the call had padding. The losses read it. It is an attribute, beside
            the tuple of the others.
    """

    row_lengths: Tensor | None = None

    def __getattr__(self, name: str) -> Tensor:
        if name not in self.kept:
            raise AttributeError(f"the result has no {name!r}; ask for it with keep=[{name!r}]")
        return self.kept[name]

    def __repr__(self) -> str:
        fields = {name: x for name, x in self._asdict().items() if name != "kept"}
        return display.describe("FilterResult", fields | self.kept)

    def select(self, axis: int) -> "FilterResult":
        """Drop the batch axis (0) or the time axis (1), which has length 1."""
        total = self.log_likelihood[0] if axis == 0 else self.log_likelihood
        mean, variance, steps, failed = (
            x.select(axis, 0)
            for x in (self.mean, self.variance, self.step_log_likelihood, self.failed)
        )
        kept = map_tensors(lambda x: x.select(axis, 0), self.kept)
        return FilterResult(mean, variance, total, steps, failed, self.state, kept)


def read_keep(
    keep: Keep,
    view_type: type,
    fields: Sequence[str],
    law: Sequence[str],
    diagnostics: Sequence[str],
) -> Requests:
    """The requests as (name, what) pairs. A function goes by its name, a lambda by "custom"."""
    if keep is None:
        return ()
    if isinstance(keep, Mapping):
        pairs = list(keep.items())
    else:
        if isinstance(keep, str) or callable(keep):
            items = [keep]
        else:
            items = list(keep)
        pairs = [(item if isinstance(item, str) else _name(item), item) for item in items]
    own = [name for name in _FIELDS if hasattr(view_type, name)]
    offered = ("belief", "observation", *_MOMENTS, *own, *diagnostics)
    requests: dict[str, str | Summary] = {}
    for name, what in pairs:
        if what == "belief":
            requests.update(belief_requests(fields))
        elif what == "observation":
            requests.update(zip(OBSERVATION, [PREDICTED + field for field in law], strict=True))
        elif what == "predicted":
            requests.update(
                predicted_mean="predicted_mean", predicted_variance="predicted_variance"
            )
        elif not (callable(what) or what in offered):
            raise ValueError(
                f"keep has {what!r}; expected a function or one of {', '.join(offered)}"
            )
        elif name in FilterResult._fields or requests.setdefault(name, what) != what:
            raise ValueError(
                f"keep uses the name {name!r} twice; expected a dict of distinct names"
            )
    return tuple(requests.items())


def belief_requests(fields: Sequence[str]) -> Requests:
    """The belief's own fields, which the loop stores as they are and then puts together."""
    return tuple((BELIEF + name, BELIEF + name) for name in fields)


def name_kept(keep: Requests, columns: Sequence[Tensor], dtype: torch.dtype) -> dict[str, Any]:
    """Floats take the module's `dtype`, but for the belief's own; weights keep at least float32."""
    named = {}
    for (name, what), x in zip(keep, columns, strict=True):
        weights = isinstance(what, str) and what in _FIELDS and what != "particles"
        cast = x.is_floating_point() and not name.startswith(BELIEF)
        if name in OBSERVATION:
            name = name.replace(".", "_")
            weights = False
        if cast:
            named[name] = x.to(precision.working(dtype) if weights else dtype)
        else:
            named[name] = x
    return named


def _name(fn: Summary) -> str:
    name = getattr(fn, "__name__", "")
    return name if name.isidentifier() else "custom"


def collect(
    what: str | Summary, belief: View, predicted: Callable[[], View], period: Tensor | None
) -> Tensor:
    """The value of one request at one step."""
    if not isinstance(what, str):
        return what(belief)
    if what.startswith(PREDICTED):
        belief = predicted()
        what = what.removeprefix(PREDICTED)
    if what == "covariance":
        return belief.spread(period)
    if what in ("mean", "variance"):
        return belief.summarise(period)[what == "variance"]
    field = getattr(belief, "log_weights" if what == PEAK else what)
    return field.detach().amax(-1) if what == PEAK else field


class Chunks:
    """Joins the records of chunks, which have time first, into tensors with the batch first.

    Without gradients each is copied to its place at once, so that no result is held twice.
    """

    def __init__(self, steps: int) -> None:
        self.steps = steps
        self.done = 0
        self.whole: list[Tensor] = []
        self.parts: list[list[Tensor]] = []

    def add(self, record: tuple[Tensor, ...]) -> None:
        parts = [x.transpose(0, 1) for x in record]
        if self.parts or any(x.requires_grad or not is_plain(x) for x in parts):
            self.parts.append(parts)
            return
        if len(record[0]) == self.steps:
            self.whole = [x if x.is_contiguous() else self._room(x).copy_(x) for x in parts]
            return
        self.whole = self.whole or [self._room(x) for x in parts]
        start = self.done
        self.done = self.done + len(record[0])
        for whole, part in zip(self.whole, parts, strict=True):
            whole[:, start : self.done] = part

    def _room(self, part: Tensor) -> Tensor:
        return memory.empty((len(part), self.steps, *part.shape[2:]), part.dtype, part)

    def join(self) -> tuple[Tensor, ...]:
        if not self.parts:
            return tuple(self.whole)
        if self.done:
            first = [[x[:, : self.done] for x in self.whole]]
        else:
            first = []
        return tuple(torch.cat(column, dim=1) for column in zip(*first, *self.parts, strict=True))


class Record(NamedTuple):
    """The results of many steps. Runners give them with time first."""

    mean: Tensor
    variance: Tensor
    log_likelihood: Tensor
    diverged: Tensor
    kept: Sequence[Tensor] = ()

    @classmethod
    def of(cls, columns: Sequence[Tensor]) -> "Record":
        mean, variance, log_likelihood, diverged, *kept = columns
        return cls(mean, variance, log_likelihood, diverged, kept)

    @property
    def columns(self) -> tuple[Tensor, ...]:
        return self.mean, self.variance, self.log_likelihood, self.diverged, *self.kept
