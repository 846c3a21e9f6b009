"""The one place that decides whether a part of a model is exactly what a short cut assumes.

A closed form, a table or a cache reads a part's terms and skips some of its methods. That gives the
same answer only if the user has replaced none of those, in a subclass or on the object itself, and
has put no hook on a module that is then never called. Otherwise the caller takes its general path,
or refuses. It asks again on every call, since a part can change after a filter is built.
"""

import math
from typing import NamedTuple

from torch import nn
from torch.distributions import Distribution
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from torchfilter.ops import torch_private


class Assumption(NamedTuple):
    """The methods that a short cut skips. One may be replaced if `restated_by` is, to match."""

    skips: tuple[str, ...]
    restated_by: tuple[str, ...] = ()


# Observations. y is Gaussian about `moments`, or Poisson at the `rates`.
KNOWN_NOISE = Assumption(("log_prob",))
# The mean of y, or its log-rate, is a matrix times the state.
LINEAR_RESPONSE = Assumption(("log_prob", "moments", "rates", "response", "prepare"))
# A table that is made once for a fixed set of states stands for the states.
TABLE = Assumption(("log_prob", "moments", "rates", "prepare"), ("tabulate",))
OWN_RATES = Assumption(("rates", "response"))
CHANNEL_MOMENTS = Assumption(("log_prob",), ("channel_moments",))

# Signals. What `sample` draws has the law that these other methods describe.
_DRAW = "sample", "sample_weighted"
DENSITY = Assumption(_DRAW, ("log_prob",))
STATED_STEP = Assumption((*_DRAW, "log_prob"))
STEP_MOMENTS = Assumption((*_DRAW, "log_prob"), ("moments", "gaussian_part"))
MATCHED_MOMENTS = Assumption(_DRAW, ("transition_moments",))
WEIGHTED_DRAW = Assumption(("sample",), ("sample_weighted",))
OWN_NOISE = Assumption(("moments", "gaussian_part", "prepare"))  # It is that of the `cov` term.
PAIRWISE_DENSITY = Assumption(("log_prob",))
# The step is given by the signal's matrices, or by its drift, diffusion and jumps.
LINEAR_STEP = Assumption((*_DRAW, "log_prob", "moments", "gaussian_part", "prepare"))
CHAIN_STEP = Assumption((*_DRAW, "log_prob", "next_probs"))
DIFFUSION_STEP = Assumption((*LINEAR_STEP.skips, "drifted", "transition"))
CONSTANT_DIFFUSION = Assumption((*DIFFUSION_STEP.skips, "velocity", "diffusivity", "jumps"))

# Initial laws, which are read through their moments or probabilities, or through their density.
INITIAL_TERMS = Assumption(("sample", "log_density"))
INITIAL_MOMENTS = Assumption(("sample",), ("known_moments",))
INITIAL_DENSITY = Assumption(("sample",), ("log_density",))

# Tuning curves, torch's distributions, and any module that is not called.
_RATE = "log_rate", "drive"
TUNING_FORMULA = Assumption(_RATE)
TUNING_EXPECTATION = Assumption(_RATE, ("expected",))
_LAW = Assumption(("sample", "rsample", "log_prob"))
CALL = Assumption(("__call__", "forward"))


def replaced(part: object, assumption: Assumption) -> str | None:
    """A method of the user's that breaks the `assumption`, or None if it holds."""
    ours = type(part).__module__.startswith("torchfilter.")
    if ours and not any(name in part.__dict__ for name in assumption.skips):
        return None
    restated = min([math.inf, *[_depth(part, name) for name in assumption.restated_by]])
    for name in assumption.skips:
        if name == "sample_weighted" and not getattr(part, "_sample_calls_weighted", False):
            continue  # Its weights make up for any change in its draws.
        if _depth(part, name) < restated:
            return name
    return None


def holds(part: object, assumption: Assumption) -> bool:
    return replaced(part, assumption) is None


def obstacle(role: str, part: object, assumption: Assumption) -> str | None:
    """The reason to refuse a `part` that breaks the `assumption`, for a filter's `obstacle`."""
    name = replaced(part, assumption)
    if name is None:
        return None
    return f"would ignore the replaced `{name}` of the {role}, a {type(part).__name__}"


def is_patched(part: nn.Module) -> bool:
    """Whether any method is replaced on the object itself."""
    kind = type(part)
    return any(callable(x) and hasattr(kind, name) for name, x in part.__dict__.items())


def is_exactly(part: object, *kinds: type[nn.Module]) -> bool:
    """Whether `part` is one of the `kinds` and no subclass, with no patch and no hook."""
    if not isinstance(part, nn.Module) or type(part) not in kinds:
        return False
    return not is_patched(part) and not torch_private.has_hooks(part)


def is_plain_call(module: nn.Module) -> bool:
    """Whether calling `module` runs the library's `forward`, and nothing else."""
    if torch_private.has_global_hooks() or torch_private.has_hooks(module):
        return False
    return holds(module, CALL)


def is_linear_layer(term: object) -> bool:
    """Whether `term` is known to compute weight x + bias, and nothing else."""
    if not isinstance(term, nn.Module):
        return False
    kind = type(term)
    is_linear = kind.forward is nn.Linear.forward or getattr(kind, "is_linear_layer", False)
    return is_linear and is_plain_call(term)


def is_torch_law(*laws: Distribution) -> bool:
    """Whether the distributions draw and score as torch's own classes do."""
    return all(holds(law, _LAW) for law in laws)


def refresh_terms(part: nn.Module) -> None:
    """Work out a term that is pruned or normalised. torch does so on a call, which no part gets."""
    for hook in torch_private.forward_pre_hooks(part):
        if isinstance(hook, (BasePruningMethod, WeightNorm, SpectralNorm)):
            hook(part, ())


def _depth(part: object, name: str) -> float:
    """Where the user's method is: 0 on the object, 1 in its class, and so on; inf if nowhere."""
    kind = type(part)
    if name in part.__dict__ and hasattr(kind, name):
        return 0
    for depth, owner in enumerate(kind.__mro__, 1):
        if name in owner.__dict__:
            if owner.__module__.startswith(("torchfilter.", "torch.")):
                return math.inf
            return depth
    return math.inf
