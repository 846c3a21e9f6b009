"""One workload on one path: it is compared with the eager result on the CPU, and timed."""

import copy
import time
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.cli.workloads import Workload
from torchfilter.compiler import dynamo
from torchfilter.compiler.cuda import device as gpu
from torchfilter.engine import paths
from torchfilter.engine.filter import Filter
from torchfilter.engine.result import FilterResult
from torchfilter.engine.runners.gpu import Kernel

# Rounding can change an ancestor, after which a row agrees only as two sound runs do. So a row
# counts while its means are within `_CLOSE` standard deviations, and most must last `_FIRST` steps.
_CLOSE, _FIRST = 3e-3, 3
# The limits over the whole run: of the means in standard deviations, and of the gradient.
_MEANS, _GRADIENT = 0.5, 0.02
# The interpreter takes this many rows and steps only.
_INTERPRETED = 2, 3


class Finding(NamedTuple):
    """`verdict` is "reference", "agrees", "DIFFERS", "FAILS" or "not taken"; two gaps follow."""

    verdict: str
    means: float | None = None
    gradient: float | None = None
    first_seconds: float | None = None
    seconds: float | None = None
    note: str = ""


class Probe:
    """A workload's filter and data, which stay on the CPU."""

    def __init__(self, workload: Workload, seed: int, steps: int | None) -> None:
        torch.manual_seed(seed)
        self.f = workload.build()
        self.dt = workload.dt
        self.seed = seed
        self.y = workload.data(self.f, workload.batch, steps or workload.steps)
        self.trains = any(p.requires_grad for p in self.f.parameters())
        self._expected: dict[torch.Size, FilterResult] = {}

    def examine(self, path: str, device: torch.device) -> Finding:
        try:
            with warnings.catch_warnings(action="ignore"):  # The report gives their reasons.
                return self._examine(path, device)
        except Exception as error:  # The report matters most where something is broken.
            return Finding("FAILS", note=f"{type(error).__name__}: {dynamo.reason(error)}")

    def choice(self, device: torch.device) -> str:
        """What `compile()` takes by itself, after it has timed the kernel against the graphs."""
        try:
            f = copy.deepcopy(self.f).to(device).compile()
            path = f.explain(self.y.to(device), dt=self.dt)
        except Exception as error:
            return f"no path: {dynamo.reason(error)}"
        refusal = path.obstacles.get(Kernel.name)
        if refusal:
            return f"{path.name} (no kernel: {refusal})"
        return path.name

    def _examine(self, path: str, device: torch.device) -> Finding:
        interpreted = path == Kernel.name and device.type == "cpu"
        if interpreted:
            given = self.y[: _INTERPRETED[0], : _INTERPRETED[1]]
        else:
            given = self.y
        f = copy.deepcopy(self.f).to(device)
        y = given.to(device)
        if path not in ("eager", "sweep"):
            f.compile(**({"backend": "triton"} if path == Kernel.name else {}))

        def job() -> None:
            out = self._run(f, y)
            if self.trains:
                _gradient(f, out, torch.ones_like(out.step_log_likelihood))

        with paths.confined(path), paths.recorded() as taken:
            start = time.perf_counter()
            try:
                found = self._run(f, y)
            except paths.NoKernel as refusal:
                return Finding("not taken", note=refusal.reason)
            first = time.perf_counter() - start
        if taken[0].name != path:
            return Finding("not taken", note=taken[0].obstacles[path])
        own = path == "eager" and device.type == "cpu"
        if own:
            finding = Finding("reference")
        else:
            finding = self._compare(f, found, given)
        if interpreted:
            return finding._replace(note="interpreted on {} rows of {} steps".format(*y.shape))
        with paths.confined(path):
            finding = finding._replace(first_seconds=first, seconds=gpu.seconds(job, device))
        if path == Kernel.name and f.compilation is not None:
            major, minor = torch.cuda.get_device_capability(device)
            used = f.compilation.resources(10 * major + minor)
            return finding._replace(note="; backward: ".join(map(str, used)))
        return finding

    def _run(self, f: Filter, y: Tensor) -> FilterResult:
        return f(y, dt=self.dt, generator=torch.Generator().manual_seed(self.seed))

    def _compare(self, f: Filter, found: FilterResult, y: Tensor) -> Finding:
        if y.shape not in self._expected:
            with paths.confined("eager"):
                self._expected[y.shape] = self._run(self.f, y)
        expected = self._expected[y.shape]
        mean, evidence, variance = (
            x.detach() for x in (expected.mean, expected.step_log_likelihood, expected.variance)
        )
        squares = (found.mean.detach().cpu() - mean).square().mean(-1) / variance.mean()
        misfit = (found.step_log_likelihood.detach().cpu() - evidence).abs() / (1 + evidence.abs())
        alike = ((squares <= _CLOSE**2) & (misfit <= _CLOSE)).cumprod(1)
        means = float(squares.mean().sqrt())
        gradient = None
        sound = 2 * int(alike[:, :_FIRST].amin(1).sum()) > len(y) and means <= _MEANS
        if self.trains:
            own = _gradient(f, found, alike).cpu()
            eager = _gradient(self.f, expected, alike)
            gradient = float((own - eager).norm() / eager.norm())
            sound = sound and gradient <= _GRADIENT
        return Finding("agrees" if sound else "DIFFERS", means, gradient)


def _gradient(f: Filter, out: FilterResult, counted: Tensor) -> Tensor:
    terms = out.mean.square().mean(-1) - out.step_log_likelihood
    loss = (terms * counted.to(terms)).mean()
    wanted = list(f.parameters())
    found = torch.autograd.grad(loss, wanted, retain_graph=True, materialize_grads=True)
    return torch.cat([x.flatten() for x in found])
