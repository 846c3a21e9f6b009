"""Joint intensities λ(x, m) of events that carry marks, such as a spike's amplitudes."""

import math
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from torchfilter.models.observations import events
from torchfilter.models.observations.point_process import PoissonObservation
from torchfilter.models.step import Step
from torchfilter.models.terms.component import Component, Term, Values, as_floats
from torchfilter.ops import arrays, checks, gaussian, kernels, logspace, precision, random


class Intensity(Component):
    """Base class. Write `log_rate` and `log_intensity`, and `sample_marks` to simulate.

    Args:
        num_electrodes: G, the number of sources whose events are told apart.
        num_marks: M, the number of marks that each event has.
    """

    # Whether `log_intensity` takes NaN for a mark, and integrates over it.
    marginalises = False

    def __init__(self, num_electrodes: int, num_marks: int) -> None:
        super().__init__()
        self.num_electrodes = checks.require_count("num_electrodes", num_electrodes)
        self.num_marks = checks.require_count("num_marks", num_marks)

    def features(self, x: Tensor, step: Step) -> Tensor:
        """What the other methods get in place of the states `[B, N, D]`: by default, those."""
        return x

    def log_rate(self, features: Tensor) -> Tensor:
        """The log of each electrode's rate of events with any marks, ∫ λ(x, m) dm, `[B, N, G]`."""
        raise NotImplementedError(f"{type(self).__name__} does not define log_rate")

    def log_intensity(self, features: Tensor, electrodes: Tensor, marks: Tensor) -> Tensor:
        """log λ(x, m) `[B, N, E]`, for events on `electrodes` `[B, E]` with `marks` `[B, E, M]`."""
        raise NotImplementedError(f"{type(self).__name__} does not define log_intensity")

    def sample_marks(self, features: Tensor, electrodes: Tensor, step: Step) -> Tensor:
        """Marks `[B, E, M]` for events on `electrodes` `[B, E]`, given one state a row."""
        raise ValueError(f"{type(self).__name__} cannot be simulated: it has no sample_marks")


class _Mixture(Intensity):
    """λ(x, m) = Σ_j r_j(x) N(m; centre_j, width_j²), over the sources j on the event's electrode.

    The features are the rates r `[B, N, J]`, in float64 so that sums of them need no logarithms.
    """

    marginalises = True
    owners: Tensor  # [J]: the electrode of each source

    def mark_law(self) -> tuple[Tensor, Tensor]:
        """The centres and the logs of the widths, `[J, M]` each."""
        raise NotImplementedError

    def log_rate(self, features: Tensor) -> Tensor:
        members = random.one_hot(self.owners, features.new_empty(self.num_electrodes))
        return logspace.log(features @ members)

    def log_intensity(self, features: Tensor, electrodes: Tensor, marks: Tensor) -> Tensor:
        heights = events.log_heights(marks.double(), *(x.double() for x in self.mark_law()))
        heights = torch.where(electrodes[..., None] == self.owners, heights, -math.inf)
        peak = heights.detach().amax(-1, keepdim=True).clamp_min(logspace.LOG_ZERO)
        return logspace.log(features @ logspace.exp(heights - peak).mT) + peak.mT

    def sample_marks(self, features: Tensor, electrodes: Tensor, step: Step) -> Tensor:
        shares = features * (electrodes[..., None] == self.owners)
        source = random.categorical(shares, step.noise.uniform(shares[..., :1]))
        centre, log_width = (precision.widen(x)[source] for x in self.mark_law())
        return gaussian.shifted(centre, log_width.exp(), step.noise.normal(centre))


class MixtureIntensity(_Mixture):
    """J sources, such as cells, each with a rate that depends on the state and Gaussian marks.

    `centres` and `width` are starting values and are learned, as is a network given as the rate.

    Args:
        rate: The J rates, as for `PoissonObservation`: a tuning curve, a function or a matrix.
        log_rate: Their logarithms instead, such as a network's output.
        centres: Each source's mean marks, `[J, M]`.
        width: Their standard deviations: a number, `[M]` or `[J, M]`.
        electrodes: Each source's electrode, from 0, `[J]`. By default there is one.
    """

    def __init__(
        self,
        rate: Term | None = None,
        log_rate: Term | None = None,
        *,
        centres: Values,
        width: Values,
        electrodes: Values | None = None,
    ) -> None:
        table = events.read_table("centres", centres).detach()
        checks.require_finite("centres", table)
        owners = events.read_indices("electrodes", electrodes, len(table)).to(table.device)
        super().__init__(int(owners.max()) + 1 if len(owners) else 0, table.shape[1])
        self.sources = PoissonObservation(rate, log_rate)
        self.centres = nn.Parameter(table.clone())
        self.log_width = _log_widths("width", width, table)
        self.register_buffer("owners", owners)

    def asks_for(self, *context: str) -> bool:
        return self.sources.asks_for(*context)

    def check(self) -> None:
        self.sources.check()

    def mark_law(self) -> tuple[Tensor, Tensor]:
        return self.centres, self.log_width

    def features(self, x: Tensor, step: Step) -> Tensor:
        log_rates = self.sources.rates(x, step._replace(terms=None))[1]
        if log_rates.shape[-1] != len(self.owners):
            found = log_rates.shape[-1]
            wanted = len(self.owners)
            raise ValueError(f"there are {found} rates; expected {wanted}, one a row of centres")
        return logspace.exp(log_rates.double())


class KernelIntensity(_Mixture):
    """A kernel estimate from events that were recorded along a known path.

    λ(x, m) = Σ_events K(x - x_i) N(m; m_i, mark_width²) / (dt Σ_steps K(x - x_t)). Far from the
    path it fades to the mean over all of it. Each electrode also gets half an event with wide
    marks, so that no event is impossible. The widths are starting values and are learned.

    Args:
        path: The states `[T, D]`. Steps with NaN are left out, with their events.
        dt: The length of a step of the path; 1 for a model in discrete time.
        steps: The step of each event, `[S]`.
        electrodes: Its electrode, from 0, `[S]`.
        marks: Its marks, `[S, M]`.
        width: The standard deviation of K: a number or `[D]`.
        mark_width: That of the marks' kernel: a number or `[M]`.
        num_electrodes: G, if the last electrodes have no event here.
        period: `[D]`, with 0 on the axes that are not angles.
    """

    constant = True
    path: Tensor
    steps: Tensor
    centres: Tensor
    period: Tensor | None

    def __init__(
        self,
        path: Values,
        dt: float,
        steps: Values,
        electrodes: Values,
        marks: Values,
        *,
        width: Values,
        mark_width: Values,
        num_electrodes: int | None = None,
        period: Values | None = None,
    ) -> None:
        states = events.read_table("path", path).detach()
        checks.forbid("path", states, states.isinf(), "a finite number, or NaN if unknown")
        checks.require_positive("dt", arrays.as_tensor("dt", dt))
        given = events.read(steps, electrodes, marks, len(states), num_electrodes)
        given = events.Events(*[x.detach().to(states.device) for x in given])
        checks.require_finite("marks", given.marks)
        known = ~states.isnan().any(1)
        kept = known[given.steps]
        if not kept.any():
            raise ValueError("no event falls on a known step of path; expected at least one")
        super().__init__(num_electrodes or int(given.electrodes.max()) + 1, given.marks.shape[1])
        self.dt = float(dt)
        table = given.marks[kept].to(states)
        every = torch.arange(self.num_electrodes, device=states.device)
        self.register_buffer("path", states[known])
        self.register_buffer("steps", (known.cumsum(0) - 1)[given.steps[kept]])
        self.register_buffer("centres", table)
        self.register_buffer("owners", torch.cat([given.electrodes[kept], every]))
        self.register_buffer("period", None if period is None else as_floats("period", period))
        if self.period is not None and self.period.shape != states.shape[1:]:
            raise checks.shape_error("period", self.period, f"[{states.shape[1]}]")
        self.log_width = _log_widths("width", width, states[0])
        self.log_mark_width = _log_widths("mark_width", mark_width, table[0])

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(precision.sparing(fn), recurse)

    def mark_law(self) -> tuple[Tensor, Tensor]:
        variance, middle = torch.var_mean(self.centres, 0, correction=0)
        wide = (variance + (2 * self.log_mark_width).exp()).log() / 2
        widths = self.log_mark_width.expand_as(self.centres), wide.expand(self.num_electrodes, -1)
        return torch.cat([self.centres, middle.expand_as(widths[1])]), torch.cat(widths)

    def features(self, x: Tensor, step: Step) -> Tensor:
        if x.shape[-1] != (size := self.path.shape[1]):
            raise ValueError(f"the state has size {x.shape[-1]}; expected {size}, as path has")
        path = self.path.to(x)
        log_width = self.log_width.to(x).expand_as(self.path)
        near = kernels.heights(x, path, log_width, self.period)[..., :-1].double()
        # One step at every state is taken to have had the mean number of events.
        whole = len(path)
        one = kernels.PEAK
        rates = (near[..., self.steps] + one / whole) / (near.sum(-1, keepdim=True) + one)
        return torch.nn.functional.pad(rates, (0, self.num_electrodes), value=0.5 / whole) / self.dt


def _log_widths(name: str, value: Values, like: Tensor) -> nn.Parameter:
    given = arrays.as_tensor(name, value).to(like).detach()
    if given.shape not in ((), like.shape[-1:], like.shape):
        shapes = sorted({str(list(like.shape[-1:])), str(list(like.shape))}, key=len)
        raise checks.shape_error(name, given, " or ".join(["a number", *shapes]))
    checks.require_positive(name, given)
    return nn.Parameter(given.expand_as(like).log().contiguous())
