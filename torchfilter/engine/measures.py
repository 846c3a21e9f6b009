"""The change of measure behind the Zakai equation.

Under the reference measure the data do not depend on the state: dY is pure noise, or events
come at a fixed rate.
"""

import torch
from torch import Tensor

from torchfilter.compiler import trees
from torchfilter.engine import arguments
from torchfilter.engine.step import make_frames
from torchfilter.models.inputs import GivenInputs
from torchfilter.models.observations.gaussian import has_additive_noise
from torchfilter.models.observations.point_process import has_poisson_counts
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.models.terms.component import Values, adapt
from torchfilter.models.timeline import make_stage
from torchfilter.ops import arrays, checks, gaussian, poisson, precision, sums


def log_radon_nikodym(
    model: StateSpaceModel,
    x: Values,
    y: Values,
    *,
    dt: Values | None = None,
    inputs: GivenInputs = None,
    lengths: Values | None = None,
    reference_rate: Values = 1.0,
) -> Tensor:
    """log L_t `[B, T]` after each step, for paths `x` `[B, T, D]` and data `y` `[B, T, L]`.

    With Gaussian noise, log L = ∫ h' Sy⁻¹ dY - ½ h' Sy⁻¹ h dt. With Poisson noise,
    log L = Σ ∫ log(h / r) dN - (h - r) dt, where r is `reference_rate`: a number or `[L]`.
    """
    return _accumulate(model, x, y, dt, inputs, lengths, reference_rate)


def reference_log_likelihood(
    model: StateSpaceModel,
    y: Values,
    *,
    dt: Values | None = None,
    inputs: GivenInputs = None,
    lengths: Values | None = None,
    reference_rate: Values = 1.0,
) -> Tensor:
    """The log-density `[B, T]` of the data up to each step, under the reference measure.

    Any filter's running log-likelihood less this is the log of the Zakai equation's normaliser.
    """
    return -_accumulate(model, None, y, dt, inputs, lengths, reference_rate)


def _accumulate(
    model: StateSpaceModel,
    x: Values | None,
    y: Values,
    dt: Values | None,
    inputs: GivenInputs,
    lengths: Values | None,
    reference_rate: Values,
) -> Tensor:
    """Σ log p(y | x) - log q(y), where the first term is left out if there is no `x`."""
    observation = model.observation
    like = precision.widen(model.anchor)
    counts = has_poisson_counts(observation)
    noisy = has_additive_noise(observation) and not observation.sharpness.noiseless
    if not (counts or noisy):
        raise ValueError(
            f"the model's {type(observation).__name__} has no reference measure; expected Poisson "
            "counts, or Gaussian noise in every channel that does not depend on the state"
        )
    adapt(model)
    data, single = arguments.read_call(model, y, dt, inputs, lengths, validate=True)
    y = data.y
    rate = arrays.as_tensor("reference_rate", reference_rate).to(like)
    if rate.shape not in ((), y.shape[-1:]):
        raise checks.shape_error("reference_rate", rate, f"a number or [{y.shape[-1]}]")
    checks.require_positive("reference_rate", rate)
    rate = rate.expand(1, 1, y.shape[-1])
    if x is not None:
        shape = (*y.shape[:2], model.state_size)
        x = arguments.read_states(x, shape[single:]).to(like).reshape(shape)
        if data.active is not None:
            x = arguments.repeat_last(x, data.active)
        checks.require_finite("x", x)
    terms = [like.new_zeros(len(y), 0)]
    if y.shape[1]:
        stage = make_stage(
            observation.prepare, observation.time_varying, data.dt, model.period(True), like.dtype
        )
        frames, _, _ = make_frames(model, data, data.dt.new_full((len(y),), model.start_time), None)
        for k, frame in enumerate(trees.unbind(frames)):
            seen = frame.history, None, frame.tick.end, frame.observed
            (step,) = stage.steps(observation.prepare, frame.tick, *seen)
            if counts:
                term = -poisson.log_prob(frame.y, rate, rate.log(), step.dt * step.observed)
            else:
                term = -gaussian.log_prob(frame.y, step.terms.cov, step.observed)
            terms.append(
                term if x is None else term + observation.log_prob(x[:, k, None], frame.y, step)
            )
    total = sums.running(torch.cat(terms, dim=1).double()).to(like.dtype)
    return total[0] if single else total
