"""The posterior density of parameters, on a scale without constraints, for many chains at once."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping

import torch
from torch import Tensor
from torch.distributions import Distribution, biject_to

from torchfilter.engine.arguments import read_call
from torchfilter.engine.filter import Filter
from torchfilter.models.initial import map_law
from torchfilter.models.inputs import GivenInputs, map_inputs
from torchfilter.models.terms.component import Values
from torchfilter.ops import arrays, checks, precision


class Priors:
    """Named distributions, whose values are laid end to end as places `[..., P]` in float64."""

    def __init__(self, priors: Mapping[str, Distribution]) -> None:
        if not isinstance(priors, Mapping) or not priors:
            raise ValueError(f"priors is {priors!r}; expected a dict of torch distributions")
        self.laws = {name: _read_prior(name, law) for name, law in priors.items()}
        self.dtype = precision.working(_widest(priors.values()))
        self.maps = {name: biject_to(law.support) for name, law in self.laws.items()}
        self.shapes = {name: law.batch_shape + law.event_shape for name, law in self.laws.items()}
        self.free = {name: self.maps[name].inverse_shape(s) for name, s in self.shapes.items()}

    def draw(self, count: int, given: Mapping[str, Values]) -> Tensor:
        """Places from the priors, apart from the parameters that are `given`."""
        unknown = given.keys() - self.laws.keys()
        if unknown:
            raise ValueError(f"start has {min(unknown)!r}; expected one of {', '.join(self.laws)}")
        columns = []
        for name, law in self.laws.items():
            if name in given:
                value = self._given(name, given[name], count)
            else:
                value = law.sample((count,))
            columns.append(self.maps[name].inv(value).reshape(count, -1))
        return torch.cat(columns, 1)

    def _given(self, name: str, value: Values, count: int) -> Tensor:
        label = f"start[{name!r}]"
        shape = self.shapes[name]
        found = arrays.as_tensor(label, value, torch.float64).cpu()
        if found.shape not in ((), shape, (count, *shape)):
            raise checks.shape_error(label, found, f"{list(shape)} or {[count, *shape]}")
        found = found.expand(count, *shape)
        support = self.maps[name].codomain
        if not (support.check(found).all() and self.maps[name].inv(found).isfinite().all()):
            raise ValueError(f"{label} is not inside its prior's support; expected {support}")
        return found

    def spread(self) -> Tensor:
        """A first guess at each entry's scale, from quartiles, which heavy tails leave alone."""
        places = self.draw(200, {})
        return places.quantile(0.75, 0) - places.quantile(0.25, 0)

    def _parts(self, place: Tensor) -> dict[str, Tensor]:
        parts = place.split([shape.numel() for shape in self.free.values()], -1)
        pairs = zip(self.free.items(), parts, strict=True)
        return {name: part.reshape(*place.shape[:-1], *shape) for (name, shape), part in pairs}

    def values(self, place: Tensor) -> dict[str, Tensor]:
        return {name: self.maps[name](part) for name, part in self._parts(place).items()}

    def log_density(self, place: Tensor) -> Tensor:
        """That of places `[C, P]`, so with the Jacobian of their map to the values."""
        total = place.new_zeros(len(place))
        for name, part in self._parts(place).items():
            value = self.maps[name](part)
            change = self.maps[name].log_abs_det_jacobian
            for term in (self.laws[name].log_prob(value), change(part, value)):
                total = total + term.reshape(len(place), -1).sum(1)
        return total


def _widest(laws: Iterable[Distribution]) -> torch.dtype:
    return functools.reduce(torch.promote_types, [law.sample().dtype for law in laws])


def _read_prior(name: str, law: Distribution) -> Distribution:
    if not isinstance(law, Distribution):
        raise ValueError(f"priors[{name!r}] is a {type(law).__name__}; expected a distribution")
    try:
        biject_to(law.support)
    except NotImplementedError:
        raise ValueError(
            f"priors[{name!r}] is a {type(law).__name__}, whose support torch cannot map to real "
            "numbers; expected a continuous law, and LKJCholesky with scales for a covariance"
        ) from None
    shape = law.batch_shape + law.event_shape
    if len(shape) > 2:
        raise ValueError(f"priors[{name!r}] has shape {list(shape)}; expected at most a matrix")
    return map_law(law, lambda x: x.detach().to("cpu", torch.float64))


class Target:
    """Runs the filter with a copy of the data for each chain.

    Parameters take the dtype of their priors, and go to the device of `y` if it is a tensor.
    """

    def __init__(
        self,
        build: Callable[..., Filter],
        priors: Priors,
        first: Tensor,
        y: Values,
        dt: Values | None,
        inputs: GivenInputs,
        lengths: Values | None,
    ) -> None:
        self.build = build
        self.priors = priors
        if isinstance(y, Tensor):
            self.device = y.device
        else:
            self.device = torch.device("cpu")
        self.dtype = priors.dtype
        self.trials = 1
        model = self._filter(torch.zeros_like(first[:1])).model
        data, _ = read_call(model, y, dt, inputs, lengths, validate=True)
        self.trials = len(data.y)
        chains = len(first)

        def copies(x: Tensor) -> Tensor:
            return x.repeat(chains, *[1] * (x.ndim - 1)) if x.ndim else x

        self.y = copies(data.y)
        self.call = {
            "dt": copies(data.dt) if model.continuous else None,
            "inputs": map_inputs(copies, data.inputs),
            "lengths": None if data.active is None else copies(data.active.sum(1)),
        }

    def _filter(self, place: Tensor) -> Filter:
        values = {}
        for name, x in self.priors.values(place).items():
            x = x.reshape(len(x), *[1] * (3 - x.ndim), *x.shape[1:])
            values[name] = x.to(self.device, self.dtype).repeat_interleave(self.trials, 0)
        try:
            f = self.build(**values)
        except ValueError as error:
            given = ", ".join(f"{name} {list(x.shape)}" for name, x in values.items())
            raise ValueError(
                f"{error}. build was given {given}, with a value for each row; each prior must "
                "allow only what its term does, such as positive values for a variance"
            ) from error
        if not isinstance(f, Filter):
            raise ValueError(
                f"build returned a {type(f).__name__}; expected a filter, such as "
                "ParticleFilter(model, 256)"
            )
        return f

    def _is_moderate(self, place: Tensor) -> Tensor:
        least = torch.finfo(self.dtype).tiny ** 0.5
        values = [x.reshape(len(place), -1) for x in self.priors.values(place).values()]
        sizes = torch.cat(values, dim=1).abs()
        return ((sizes == 0) | ((sizes > least) & (sizes < 1 / least))).all(1)

    def __call__(self, place: Tensor) -> tuple[Tensor, Tensor]:
        """The log-likelihood and the log prior of each chain, `[C]`. Neither is NaN."""
        log_prior = self.priors.log_density(place)
        valid = log_prior.isfinite()
        # For one value that has overflowed, or rounded to 0, a model would refuse the whole batch.
        for name, x in self.priors.values(place).items():
            back = self.priors.maps[name].inv(x.to(self.dtype).double())
            valid &= back.isfinite().reshape(len(x), -1).all(1)
        try:
            f = self._filter(torch.where(valid[:, None], place, 0.0))
        except ValueError:  # `build` may have overflowed on a value's square or reciprocal.
            valid &= self._is_moderate(place)
            f = self._filter(torch.where(valid[:, None], place, 0.0))
        # A poor proposal is expected to fail or collapse, and is refused without a warning.
        validate = f.validate
        f.validate = False
        try:
            out = f(self.y, **self.call)
        finally:
            f.validate = validate
        total = out.step_log_likelihood.double().masked_fill(out.failed, -math.inf)
        total = total.reshape(len(place), -1).sum(1).cpu()
        valid &= total.isfinite()
        return total.masked_fill(~valid, -math.inf), log_prior.masked_fill(~valid, 0.0)
