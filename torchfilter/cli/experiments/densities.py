"""A signal's density with no data: simulated paths beside the Fokker-Planck equation."""

from dataclasses import dataclass, field
from typing import Any

import torch
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from torchfilter.cli.experiments.base import Context, Row, make_figure
from torchfilter.filters.finite.grid import GridFilter
from torchfilter.ops import checks


@dataclass
class Case:
    name: str
    model: str
    parameters: dict[str, Any] = field(default_factory=dict)


@dataclass
class Config:
    steps: int
    paths: int
    bounds: list[float]
    points: int
    case: list[Case]
    dt: float | None = None
    title: str = ""


def run(settings: Config, context: Context) -> tuple[list[Row], Figure]:
    steps = checks.require_count("steps", settings.steps)
    rows = []
    checks.require_count("paths", settings.paths, 2)
    filters = [
        GridFilter(context.model(case.model, case.parameters), [settings.bounds], settings.points)
        for case in settings.case
    ]
    figure, panels = make_figure(settings.title, 2 * len(filters), len(filters), (4.3, 3))
    times = (settings.dt or 1) * torch.arange(1, steps + 1)
    for case, f, top, bottom in zip(
        settings.case, filters, panels, panels[len(filters) :], strict=False
    ):
        x = f.model.simulate(steps, settings.paths, dt=settings.dt)[0][..., 0].cpu()
        out = f.forecast(steps, dt=settings.dt, keep="probs")
        line = f.points[:, 0].cpu()
        probs = out.probs[0].cpu()
        top.imshow(
            probs.T.numpy(),
            extent=(0, times[-1].item(), *settings.bounds),
            origin="lower",
            aspect="auto",
            cmap="Blues",
            norm=PowerNorm(0.5, 0, probs[steps // 4].max().item()),
        )
        top.plot(times, x[:3].T, lw=0.8)
        top.set(title=case.name, xlabel="time", ylabel="state", ylim=settings.bounds)
        bottom.plot(
            x[:, -1].sort().values,
            torch.linspace(0, 1, len(x)),
            "C1",
            lw=3,
            alpha=0.6,
            label=f"{len(x)} paths",
        )
        bottom.plot(line, probs[-1].cumsum(0), "k", lw=0.9, label="Fokker-Planck")
        bottom.set(xlabel="state at the end", ylabel="cumulative probability")
        bottom.legend(fontsize="small", frameon=False)
        rows.append(
            {
                "case": case.name,
                "mean, paths": x[:, -1].mean().item(),
                "mean, grid": out.mean[0, -1, 0].item(),
                "variance, paths": x[:, -1].var().item(),
                "variance, grid": out.variance[0, -1, 0].item(),
            }
        )
    return rows, figure
