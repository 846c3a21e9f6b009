"""Gains of the feedback particle filter on a density with two modes, for h(x) = x."""

from dataclasses import dataclass
from typing import Any

import torch
from matplotlib.figure import Figure

from torchfilter.cli import config
from torchfilter.cli.experiments.base import Context, Row, make_figure
from torchfilter.filters.feedback import gain_solvers
from torchfilter.filters.feedback.gains import Gain
from torchfilter.models import examples
from torchfilter.ops import checks


@dataclass
class Config:
    particles: int
    gains: dict[str, Any]
    trials: int = 1
    separation: float = 1.0
    variance: float = 0.2
    title: str = ""


def run(settings: Config, context: Context) -> tuple[list[Row], Figure]:
    shape = (
        checks.require_count("trials", settings.trials),
        checks.require_count("particles", settings.particles, 2),
        1,
    )
    checks.require_positive("variance", torch.tensor(settings.variance))
    law = examples.two_bumps(settings.separation, settings.variance)
    reach = abs(settings.separation) + 7 * settings.variance**0.5
    line = torch.linspace(-reach, reach, 4001, dtype=torch.float64)
    density = law.log_prob(line).exp()
    exact = gain_solvers.exact(line, density, line)
    x = law.sample(torch.Size(shape)).sort(1).values
    truth = exact[torch.bucketize(x[..., 0], line).clamp_max(len(line) - 1)]
    figure, (panel,) = make_figure(settings.title, 1, 1, (8, 4.5))
    panel.fill_between(
        line,
        density * exact[500:-500].max() / density.max() / 3,
        color="0.9",
        label="density (scaled)",
    )
    panel.plot(line, exact, "k", label="exact")
    rows = []
    for label, table in settings.gains.items():
        if isinstance(table, dict):
            gain = config.build_typed(table, context.folder)
        else:
            gain = table
        if not isinstance(gain, Gain):
            raise ValueError(f"gains.{label} is {table!r}; expected a table whose type is a gain")
        points = x.to(context.device)
        found = gain.to(context.device)(points, points)(points)[..., 0, 0].cpu()
        error = ((found - truth).square().mean(1) / truth.square().mean(1)).sqrt()
        rows.append({"gain": label, "relative error": error.mean().item()})
        panel.plot(x[0, :, 0], found[0], ".", ms=4, label=label)
    panel.set(xlabel="x", ylabel="gain K(x)", xlim=(-0.6 * reach, 0.6 * reach))
    panel.legend(frameon=False, fontsize="small")
    return rows, figure
