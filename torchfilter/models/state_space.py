"""The state-space model: an initial law, a signal and an observation."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce

import torch
from torch import Tensor, distributions, nn

from torchfilter.models import simulation
from torchfilter.models.initial import Categorical, Initial, as_initial
from torchfilter.models.inputs import GivenInputs, map_inputs, read_each
from torchfilter.models.observations.base import Observation
from torchfilter.models.observations.gaussian import GaussianObservation
from torchfilter.models.observations.joint import JointObservation, parts_of
from torchfilter.models.signals.base import Signal
from torchfilter.models.signals.chains import Chain
from torchfilter.models.step import Step
from torchfilter.models.terms.component import LAYER_OF_INPUTS, Values, adapt
from torchfilter.ops import arrays, checks
from torchfilter.ops.random import Generators
from torchfilter.ops.rows import has_values

Angles = Sequence[int] | Mapping[int, float]
_SWEEP = 64  # The steps in which an angle is taken round, to see which channels follow it.


class StateSpaceModel(nn.Module):
    """A hidden process and the way it is observed. Any number of filters can share one.

    Args:
        initial: The law of the state one step before the first observation.
        signal: How the state moves.
        observation: How the data depend on the state.
        angles: The entries of the state that are angles: indices for radians, or a mapping from
            index to period, such as `{0: 360}`. Estimates lie within half a period of 0.
        observed_angles: The same for the channels of a `GaussianObservation`. By default a
            channel is an angle if a full turn of the state takes it once round.
        substeps: Into how many parts a continuous signal splits each step.
        start_time: The time of the initial state, or the index of the first discrete step.
    """

    anchor: Tensor

    def __init__(
        self,
        initial: Initial | distributions.Distribution | Callable[[], distributions.Distribution],
        signal: Signal,
        observation: Observation,
        *,
        angles: Angles = (),
        observed_angles: Angles | None = None,
        substeps: int = 1,
        start_time: float = 0.0,
    ) -> None:
        super().__init__()
        for name, part, kind in (
            ("signal", signal, Signal),
            ("observation", observation, Observation),
        ):
            if not isinstance(part, kind):
                raise ValueError(f"{name} is a {type(part).__name__}; expected a {kind.__name__}")
        self.initial = as_initial(initial)
        self.signal = signal
        self.observation = observation
        if observation.continuous and not signal.continuous:
            raise ValueError(
                f"observation is a {type(observation).__name__}, but the signal is in discrete "
                "time; expected a continuous signal, or a GaussianObservation"
            )
        if isinstance(signal, Chain) and not isinstance(self.initial, Categorical):
            found = type(self.initial).__name__
            raise ValueError(f"initial is a {found}; expected a Categorical for a Markov chain")
        if observation.needs_finite_state and not isinstance(signal, Chain):
            raise ValueError(
                f"observation is a {type(observation).__name__} with a value for each state, but "
                f"the signal is a {type(signal).__name__}; expected a Markov chain, or an "
                "observation with a function of the state"
            )
        checks.require_finite("start_time", torch.tensor(start_time, dtype=torch.float64))
        self.state_size = self.initial.size
        for sensor in self._gaussian_parts():
            if sensor.layer_width("offset") not in (None, self.state_size):  # It cannot take x.
                sensor._signatures["offset"] = LAYER_OF_INPUTS
        self.substeps = self._read_substeps(substeps)
        self.start_time = float(start_time)
        # An empty tensor that follows `.to()`, even in a model made of functions alone.
        self.register_buffer("anchor", self._make_anchor(), persistent=False)
        self.angles = _read_angles("angles", angles, self.state_size)
        if self.angles and signal.regimes:
            raise ValueError("angles is given, but the signal switches; expected no angles")
        self.observed_angles = self._find_observed_angles(observation, observed_angles)

    @property
    def continuous(self) -> bool:
        return self.signal.continuous

    @property
    def history(self) -> int:
        """How many past steps of data the model's functions need."""
        asked = self.signal.asks_for("history") or self.observation.asks_for("history")
        return max(self.observation.history, int(asked))

    @property
    def hides_a_layer_of_inputs(self) -> bool:
        """Whether nothing takes `u`, while a sensor's offset is a layer that may be meant to."""
        if self.signal.asks_for("u") or self.observation.asks_for("u"):
            return False
        return any(sensor.layer_width("offset") for sensor in self._gaussian_parts())

    def _gaussian_parts(self) -> list[GaussianObservation]:
        return [x for x in parts_of(self.observation) if isinstance(x, GaussianObservation)]

    def period(self, observed: bool = False) -> Tensor | None:
        """The period of each state entry, or of each channel up to the last angle, or None."""
        angles = self.observed_angles if observed else self.angles
        if not angles:
            return None
        size = max(angles) + 1 if observed else self.state_size
        period = self.anchor.new_zeros(size, dtype=torch.float64)
        for index, value in angles.items():
            period[index].fill_(value)
        return period

    def _read_substeps(self, substeps: int) -> int:
        if checks.require_count("substeps", substeps) > 1 and not self.continuous:
            raise ValueError(f"substeps is {substeps}; expected 1 for a discrete-time signal")
        return int(substeps)

    def check(self) -> None:
        """Raise a `ValueError` if training has left a term with a value that it may not hold."""
        for part in (self.initial, self.signal, self.observation):
            part.check()

    def simulate(
        self,
        steps: int,
        batch: int | None = None,
        *,
        dt: Values | None = None,
        inputs: GivenInputs = None,
        generator: Generators = None,
        differentiable: bool = False,
        regimes: bool = False,
    ) -> tuple[Tensor, Tensor]:
        """Draw states `[B, T, D]` and observations `[B, T, L]`; without `batch`, one sequence.

        The results are data and carry no gradient, unless `differentiable` is set. With `regimes`,
        a switching signal's states are followed by their one-hot regime, `[B, T, D + K]`.
        """
        steps = checks.require_count("steps", steps, minimum=0)
        rows = 1 if batch is None else checks.require_count("batch", batch)
        if batch is None:
            sequence = read_each(arrays.as_tensor, inputs)
            inputs = map_inputs(lambda x: x[None, :, None] if x.ndim == 1 else x[None], sequence)
        adapt(self)
        self.check()
        with torch.set_grad_enabled(differentiable and torch.is_grad_enabled()):
            x, y = simulation.simulate(self, steps, rows, dt, inputs, generator)
        if not regimes:
            x = x[..., : self.state_size]
        return (x[0], y[0]) if batch is None else (x, y)

    def _make_anchor(self) -> Tensor:
        """Parameters decide the dtype; failing those, the widest buffer does."""
        tensors: list[Tensor] = [p for p in self.parameters() if p.is_floating_point()]
        tensors = tensors or [b for b in self.buffers() if b.is_floating_point()]
        if not tensors:
            return torch.empty(0)
        dtype = reduce(torch.promote_types, [t.dtype for t in tensors], torch.float32)
        devices = [t.device for t in tensors if t.device.type != "cpu"] or [tensors[0].device]
        return torch.empty(0, dtype=dtype, device=devices[0])

    def _joint_angles(self, joint: JointObservation, given: Angles | None) -> dict[int, float]:
        named = None if given is None else _read_angles("observed_angles", given, sum(joint.sizes))
        found: dict[int, float] = {}
        for part, channels in zip(joint.parts, joint.slices, strict=True):
            first, stop, _ = channels.indices(channels.stop)
            own = None
            if named is not None:
                own = {k - first: period for k, period in named.items() if first <= k < stop}
            angles = self._find_observed_angles(part, own)
            found |= {k + first: period for k, period in angles.items()}
        return found

    def _find_observed_angles(
        self, observation: Observation, given: Angles | None
    ) -> dict[int, float]:
        """The period of each channel that is an angle."""
        if isinstance(observation, JointObservation):
            return self._joint_angles(observation, given)
        sampled = isinstance(observation, GaussianObservation) and not observation.continuous
        if given and not sampled:
            raise ValueError("observed_angles is given; expected it only with GaussianObservation")
        if given is not None or not (sampled and self.angles):
            return _read_angles("observed_angles", given or (), math.inf)
        if observation.asks_for("u", "history") or not has_values(self.anchor):
            raise ValueError(
                "observed_angles is missing, and cannot be worked out from this observation; "
                "expected the channels that are angles, or [] if there are none"
            )
        one = self.anchor.new_ones(1, 1, 1)
        step = Step(
            one, t=torch.zeros_like(one, dtype=torch.float64 if self.continuous else torch.long)
        )
        starts = one.new_tensor([[0.1], [0.7], [-0.4]]).repeat(1, self.state_size)
        shares = torch.linspace(0, 1, _SWEEP + 1, dtype=one.dtype, device=one.device)
        found: dict[int, float] = {}
        for index, period in self.angles.items():
            sweeps = starts[:, None].repeat(1, len(shares), 1)
            sweeps[..., index] += period * shares
            with torch.no_grad():
                values = observation.response("h", sweeps.flatten(0, 1)[None], step)
            changes = values.unflatten(1, sweeps.shape[:2]).diff(dim=2) / period
            # Where h wraps its angle, one change is a whole turn more or less than the others.
            changes = changes - changes.round()
            smooth = (changes.abs() < 1 / 8).all(2)
            winds = ((changes.sum(2).abs() - 1).abs() < 1e-3) & smooth
            channels = winds.flatten(0, 1).all(0).nonzero()[:, 0]
            found.update(dict.fromkeys(channels.tolist(), period))
        return found


def _read_angles(name: str, angles: Angles, size: float) -> dict[int, float]:
    if isinstance(angles, Mapping):
        periods = angles
    else:
        periods = dict.fromkeys(angles, 2 * math.pi)
    for index, period in periods.items():
        if isinstance(index, bool) or not isinstance(index, int) or not 0 <= index < size:
            raise ValueError(f"{name} has index {index!r}; expected an integer in [0, {size})")
        if not 0 < period < math.inf:
            raise ValueError(f"{name}[{index}] is {period}; expected a positive period")
    return {index: float(period) for index, period in periods.items()}
