"""The iterations of EM, with the extrapolation of Varadhan and Roland (SQUAREM)."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.engine.arguments import read_call
from torchfilter.estimation import ascent
from torchfilter.estimation.em import finite, linear
from torchfilter.estimation.em.blocks import Block, Division, refuse_rows
from torchfilter.estimation.em.steps import Steps
from torchfilter.filters.finite.hmm import HMMFilter
from torchfilter.filters.kalman.filter import KalmanFilter
from torchfilter.models.inputs import GivenInputs
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.terms.component import Values, adapt
from torchfilter.ops import checks, precision

Expect = Callable[[StateSpaceModel, Steps], tuple[list[Block], float]]
_VANISHED = 1e-15  # A variance that falls by this factor is rounding error.
# A value is raised so many times, tenfold in its scale, while that loses no more than so many nats.
_PLATEAU_STEPS, _LEVEL = 12, 1e-3


class EMResult(NamedTuple):
    """How `fit_em` went. The fitted values are in the model.

    Attributes:
        log_likelihood: That of all the data, under the fitted model.
        history: The same at the start and after each iteration. It never falls.
        converged: Whether the last two iterations gained less than the tolerance.
    """

    log_likelihood: float
    history: list[float]
    converged: bool


@torch.no_grad()
def fit_em(
    model: StateSpaceModel,
    y: Values,
    *,
    dt: Values | None = None,
    inputs: GivenInputs = None,
    lengths: Values | None = None,
    iterations: int = 300,
    tolerance: float = 1e-6,
    accelerate: bool = True,
) -> EMResult:
    """Fit a linear-Gaussian or finite-state model in place, by expectation-maximisation.

    It learns what an optimiser would: each `nn.Parameter`, `Covariance`, `Positive`,
    `Probabilities` and module that requires a gradient. Everything else is held fixed. Like any
    local search, it finds the maximum of the likelihood that lies uphill of the starting values.

    Args:
        model: One that `KalmanFilter` or `HMMFilter` serves.
        y: The data, with `dt`, `inputs` and `lengths`, as for a filter's call. The rows of a batch
            are independent trials that share the parameters.
        iterations: The most to take. A warning says if they were not enough.
        tolerance: Stop when two iterations in a row gain less than this many nats in all.
        accelerate: Whether an iteration is three steps of EM with a leap along the first two,
            which is undone if it does not pay. Otherwise it is one plain step.
    """
    expect = _choose(model)
    checks.require_count("iterations", iterations)
    checks.require_nonnegative("tolerance", torch.tensor(tolerance))
    with precision.full(model.anchor.device):
        data, _ = read_call(model, y, dt, inputs, lengths, validate=True)
        model.initial.require_batch(len(data.y))
        steps = Steps.of(model, data)
        if not steps.sensing.observed.any():
            raise ValueError("y has no observed value; expected data to fit the model to")
        search = _Search(model, steps, expect)
        history = [search.value]
        converged = False
        first = _variances(model)
        while len(history) <= iterations and not converged:
            search.iterate(accelerate)
            history.append(search.value)
            # One small gain may only mean that a leap was undone.
            converged = len(history) > 2 and history[-1] - history[-3] <= tolerance
            if converged and search.leave_plateau(tolerance):
                history[-1] = search.value
                converged = False
    vanished = (_variances(model) < _VANISHED * first).nonzero()[:, 0].tolist()
    if vanished:
        warnings.warn(
            f"fit_em drove the noise of channels {vanished} to 0, so the likelihood has no "
            "maximum. That happens to a channel that is constant or copies another: set it to "
            "NaN, or hold the observation's cov fixed.",
            RuntimeWarning,
            stacklevel=3,
        )
    if not converged:
        warnings.warn(
            f"fit_em still gained {history[-1] - history[-2]:.2g} nats in the last of its "
            f"{iterations} iterations. Call it again to go on, or raise `iterations`.",
            RuntimeWarning,
            stacklevel=3,
        )
    return EMResult(history[-1], history, converged)


def _variances(model: StateSpaceModel) -> Tensor:
    """Each channel's noise, if that is a constant term."""
    sensor = model.observation
    if "cov" not in sensor._signatures or (cov := sensor.known("cov")) is None:
        return torch.zeros(0)
    if cov.ndim > 1:
        return cov.diagonal(dim1=-2, dim2=-1).flatten()
    return cov.reshape(-1)


def _choose(model: StateSpaceModel) -> Expect:
    if not isinstance(model, StateSpaceModel):
        raise ValueError(f"model is a {type(model).__name__}; expected a StateSpaceModel")
    if HMMFilter.obstacle(model) and (reason := KalmanFilter.obstacle(model)):
        raise ValueError(
            f"fit_em needs a Markov chain or a model for the Kalman filter, which {reason}. Train "
            "any other model on likelihood_loss, or use sample_parameters"
        )
    if model.angles or model.observed_angles:
        raise ValueError("the model has angles, and wrapping them is not linear; expected none")
    if model.substeps > 1 and model.signal.time_varying:
        raise ValueError(f"substeps is {model.substeps}; expected 1 for terms that vary in time")
    for name, value in model.named_buffers():
        if value.grad_fn is not None:
            raise ValueError(
                f"{name} was computed from parameters, and would not follow them; expected a "
                "function that computes it, or a detached tensor"
            )
    adapt(model)
    refuse_rows("the signal", model.signal)
    refuse_rows("the observation", model.observation)
    return linear.expect if HMMFilter.obstacle(model) else finite.expect


class _Search:
    """Moves the model's parameters uphill. `blocks` and `value` are those where they stand."""

    def __init__(self, model: StateSpaceModel, steps: Steps, expect: Expect) -> None:
        self.model = model
        self.steps = steps
        self.expect = expect
        self.longest = 4.0
        self.look()
        self.division = Division.of(self.blocks, model.state_size)
        self.parameters = self.division.parameters
        if not self.parameters:
            raise ValueError(
                "the model has nothing to learn; expected a term that is an nn.Parameter, "
                "Covariance, Positive or Probabilities, such as cov=Covariance(1.0)"
            )
        if any(p.layout != torch.strided or p.dtype in precision.HALVES for p in self.parameters):
            raise ValueError("a parameter is sparse or half; expected dense float32 or float64")

    def look(self) -> None:
        self.model.check()
        self.blocks, self.value = self.expect(self.model, self.steps)

    def improve(self) -> Tensor:
        self.division.maximise(self.blocks)
        return ascent.read(self.parameters)

    def iterate(self, accelerate: bool) -> None:
        start = ascent.read(self.parameters)
        before = (self.blocks, self.value)
        try:
            first = self.improve()
            self.look()
            if accelerate:
                self.leap(start, first)
        except BaseException:  # Such as Ctrl-C, which should not leave the model in mid-leap.
            ascent.write(self.parameters, start)
            raise
        if self.value < before[1]:  # Rounding can do that at the top.
            ascent.write(self.parameters, start)
            self.blocks, self.value = before

    def leave_plateau(self, tolerance: float) -> bool:
        """Whether it gains to make small variances, rates or probabilities far larger.

        EM changes such a value in proportion to itself, so near 0 it stands still on a slope.
        """
        for parameter, entries, is_log in self._small_values():
            start = parameter.clone()
            before = (self.blocks, self.value)
            best = start, *before
            for _ in range(_PLATEAU_STEPS):
                raised = parameter + math.log(10) if is_log else parameter * 100
                parameter.copy_(torch.where(entries, raised, parameter))
                try:
                    self.look()
                except (ValueError, torch.linalg.LinAlgError):
                    break
                if not self.value > best[2] - _LEVEL:
                    break
                if self.value > best[2]:
                    best = parameter.clone(), self.blocks, self.value
            gained = best[2] > before[1] + max(tolerance, _LEVEL)
            if gained:
                values, self.blocks, self.value = best
            else:
                values, self.blocks, self.value = (start, *before)
            parameter.copy_(values)
            if gained:
                return True
        return False

    def _small_values(self) -> Iterator[tuple[Tensor, Tensor, bool]]:
        """Parameters, the entries to raise together, and whether they hold logarithms."""
        learned = set(self.parameters)
        for name, parameter in self.model.named_parameters():
            kind = name.rpartition(".")[2]
            if parameter not in learned or kind not in ("log_scale", "log_value", "cov"):
                continue
            is_log = kind != "cov"
            everything = torch.ones_like(parameter, dtype=torch.bool)
            yield parameter, everything, is_log
            logs = parameter if is_log else parameter.abs().log() / 2
            small = logs < logs.max() - math.log(100)
            if not is_log and parameter.ndim > 1:
                small = small & torch.eye(parameter.shape[-1], device=small.device).bool()
            if small.any():
                yield parameter, small, is_log

    def leap(self, start: Tensor, first: Tensor) -> None:
        """Follow the parabola through three iterates, and take one more step from there."""
        floor = self.value
        second = self.improve()
        speed = first - start
        bend = second - 2 * first + start
        length = (speed.norm() / bend.norm()).nan_to_num(1).clamp(1, self.longest).item()
        ascent.write(self.parameters, start + 2 * length * speed + length**2 * bend)
        try:
            self.look()
            self.improve()
            self.look()
        except (ValueError, torch.linalg.LinAlgError):  # The leap left the valid models.
            self.value = -math.inf
        if self.value >= floor:
            self.longest *= 4 if length == self.longest else 1
        else:
            self.longest = max(1.0, length / 4)
            ascent.write(self.parameters, second)
            self.look()
