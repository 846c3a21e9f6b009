"""Several observations of one state, such as spikes beside a field potential."""

import itertools
from collections.abc import Iterator, Sequence
from typing import cast

import torch
from torch import Tensor, nn

from torchfilter.models import short_cuts
from torchfilter.models.observations.base import Observation, require_channels
from torchfilter.models.observations.sharpness import Sharpness
from torchfilter.models.step import Step
from torchfilter.ops import checks, rows


class JointObservation(Observation):
    """Observations that are independent given the state: log p(y | x) = Σ_k log p_k(y_k | x).

    `y` has their channels side by side. A part that is sampled less often, or behaviour that is
    known only at times, is NaN in the other steps. The feedback and Gaussian filters take the parts
    in turn, each by its own closed form if it has one.

    Args:
        parts: The observations. One that declares `history` gets that of its own channels.
        sizes: The number of channels of each.
    """

    parts: Sequence[Observation]
    sizes: tuple[int, ...]

    def __init__(self, parts: Sequence[Observation], sizes: Sequence[int]) -> None:
        super().__init__()
        if isinstance(parts, Observation) or not len(parts):
            raise ValueError("parts is no list of observations; expected at least one in a list")
        if len(sizes) != len(parts):
            raise ValueError(f"sizes has {len(sizes)} entries; expected {len(parts)}, one a part")
        flat: list[tuple[Observation, int]] = []
        for k, (part, size) in enumerate(zip(parts, sizes, strict=True)):
            if not isinstance(part, Observation):
                raise ValueError(f"parts[{k}] is a {type(part).__name__}; expected an Observation")
            size = checks.require_count(f"sizes[{k}]", size)
            if part.channels not in (None, size):
                raise ValueError(
                    f"sizes[{k}] is {size}; expected {part.channels}, as that part has"
                )
            if type(part) is JointObservation:
                flat += zip(part.parts, part.sizes, strict=True)
            else:
                flat.append((part, size))
        self.parts = cast(Sequence[Observation], nn.ModuleList(part for part, _ in flat))
        self.sizes = tuple(size for _, size in flat)
        edges = [0, *itertools.accumulate(self.sizes)]
        self.slices = tuple(slice(*pair) for pair in itertools.pairwise(edges))
        self.channels = edges[-1]
        self.continuous = any(part.continuous for part in self.parts)
        self.history = max(_depth(part) for part in self.parts)
        self.check()

    def steps(self, step: Step) -> Iterator[tuple[Observation, slice, Step]]:
        """Each part, its channels, and the `step` as it sees that. `terms` has one for each."""
        for k, (part, channels) in enumerate(zip(self.parts, self.slices, strict=True)):
            own = step._replace(terms=None if step.terms is None else step.terms[k], history=None)
            if step.observed is not None:
                observed = step.observed.expand(
                    -1, -1, self.channels
                )  # A forecast has one channel.
                own = own._replace(observed=observed[..., channels])
            if step.history is not None and _depth(part):
                own = own._replace(history=step.history[:, :, -_depth(part) :, channels])
            if step.period is not None:
                has_angles = len(step.period) > channels.start
                own = own._replace(period=step.period[channels] if has_angles else None)
            yield part, channels, own

    def prepare(self, step: Step) -> tuple[object, ...]:
        return tuple(part.prepare(own) for part, _, own in self.steps(step))

    def tabulate(self, states: Tensor, step: Step) -> tuple[object, ...]:
        return tuple(part.terms_for_states(states, own) for part, _, own in self.steps(step))

    def log_prob(self, x: Tensor, y: Tensor, step: Step) -> Tensor:
        require_channels(y, sum(self.sizes))
        total = x.new_zeros(len(y), x.shape[1])
        for part, channels, own in self.steps(step):
            seen = own.observed.any(-1)
            if not rows.surely_none(seen):
                total = total + torch.where(seen, part.log_prob(x, y[..., channels], own), 0.0)
        return total

    def sample(self, x: Tensor, step: Step) -> Tensor:
        return self._side_by_side([part.sample(x, own) for part, _, own in self.steps(step)], x)

    def channel_moments(self, x: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        means = []
        variances = []
        for part, _, own in self.steps(step):
            if not short_cuts.holds(part, short_cuts.CHANNEL_MOMENTS):
                return super().channel_moments(x, step)
            mean, variance = part.channel_moments(x, own)
            mean, variance = torch.broadcast_tensors(mean, variance)
            means.append(mean)
            variances.append(variance)
        return self._side_by_side(means, x), self._side_by_side(variances, x)

    def _side_by_side(self, values: list[Tensor], x: Tensor) -> Tensor:
        for k, (own, size) in enumerate(zip(values, self.sizes, strict=True)):
            if own.shape[-1] != size:
                raise ValueError(
                    f"sizes[{k}] is {size}; expected {own.shape[-1]}, as that part gives"
                )
        batch = max(len(own) for own in (x, *values))
        return torch.cat([own.expand(batch, x.shape[1], -1) for own in values], dim=-1)

    def check(self) -> None:
        for k, part in enumerate(self.parts):
            part.check()
            if part.sharpness.noiseless:
                raise ValueError(
                    f"parts[{k}] has a singular cov; expected noise in every channel of a "
                    "JointObservation, so give known behaviour a small variance"
                )
        self.sharpness = Sharpness(
            resolution=min(part.sharpness.resolution for part in self.parts),
            varies=any(part.sharpness.varies for part in self.parts),
        )

    def check_data(self, y: Tensor) -> None:
        require_channels(y, sum(self.sizes))
        for part, channels in zip(self.parts, self.slices, strict=True):
            try:
                part.check_data(y[..., channels])
            except ValueError as error:
                where = f"channels {channels.start} to {channels.stop - 1}"
                raise ValueError(f"in {where}, counted from 0: {error}") from None

    def fill(self, y: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
        require_channels(y, sum(self.sizes))
        found = [
            part.fill(y[..., own], dt) for part, own in zip(self.parts, self.slices, strict=True)
        ]
        filled, observed = zip(*found, strict=True)
        return torch.cat(filled, dim=-1), torch.cat(observed, dim=-1)

    def asks_for(self, *context: str) -> bool:
        return any(part.asks_for(*context) for part in self.parts)

    @property
    def time_varying(self) -> bool:
        return any(part.time_varying for part in self.parts)

    def constants(self) -> Iterator[object]:
        yield self.sizes if short_cuts.is_exactly(self, JointObservation) else None
        for part in self.parts:
            yield from part.constants()

    @property
    def pitfall(self) -> str:
        return " ".join(part.pitfall for part in self.parts if part.pitfall)

    @property
    def needs_finite_state(self) -> bool:
        return any(part.needs_finite_state for part in self.parts)


def is_separable(observation: Observation) -> bool:
    """Whether it is a joint one whose parts a filter may take in turn."""
    if not isinstance(observation, JointObservation):
        return False
    return short_cuts.holds(observation, short_cuts.LINEAR_RESPONSE)


def parts_of(observation: Observation) -> Sequence[Observation]:
    """The observations that a filter takes in turn: those of a joint one, or else itself."""
    if is_separable(observation):
        return tuple(cast(JointObservation, observation).parts)
    return (observation,)


def _depth(part: Observation) -> int:
    return max(part.history, int(part.asks_for("history")))
