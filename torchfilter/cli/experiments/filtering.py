"""Simulate models, run filters on the same data, and compare them."""

import time
from dataclasses import dataclass, field
from typing import Any

import torch
from matplotlib.figure import Figure
from tqdm import tqdm

from torchfilter.cli import config
from torchfilter.cli.experiments.base import Context, Row, make_figure
from torchfilter.cli.experiments.panels import Panel, Trace, draw, picture_request
from torchfilter.decoding.scores import squared_errors
from torchfilter.engine import paths
from torchfilter.ops import checks


@dataclass
class Case:
    model: str
    filters: dict[str, Any]
    parameters: dict[str, Any] = field(default_factory=dict)
    name: str = ""
    reference: str | None = None


@dataclass
class Config:
    steps: int
    case: list[Case]
    dt: float | None = None
    trials: int = 1
    burn_in: int = 0
    title: str = ""
    columns: int = 1
    panel: list[Panel] = field(default_factory=list)


def run(settings: Config, context: Context) -> tuple[list[Row], Figure]:
    checks.require_count(
        "steps", settings.steps, checks.require_count("burn_in", settings.burn_in, 0) + 1
    )
    checks.require_count("trials", settings.trials)
    cases = {case.name or case.model: case for case in settings.case}
    if len(cases) < len(settings.case):
        raise ValueError("two cases have one name; give each a name of its own")
    panels = settings.panel or [Panel(case=name, title=name) for name in cases]
    for panel in panels:
        panel.case = panel.case or next(iter(cases))
        config.require_keys([panel.case], cases, "a panel's case")
        panel.filters = panel.filters or list(cases[panel.case].filters)
        config.require_keys(panel.filters, cases[panel.case].filters, "a panel's filters")
    # Everything is built first, so that a mistake shows before any long work.
    built = {}
    for name, case in cases.items():
        model = context.model(case.model, case.parameters)
        config.require_keys([case.reference] if case.reference else [], case.filters, "reference")
        if not case.filters or not all(isinstance(table, dict) for table in case.filters.values()):
            raise ValueError(
                f"filters of {name!r} is {case.filters}; expected a table for each filter"
            )
        tables = case.filters.items()
        built[name] = model, {k: context.filter(v, model, settings.steps) for k, v in tables}

    rows = []
    traces = {}
    for name, (model, filters) in built.items():
        x, y = model.simulate(settings.steps, settings.trials, dt=settings.dt)
        shown = [panel for panel in panels if panel.case == name]
        results = {}
        runs = {}
        for label, f in tqdm(filters.items(), desc=name, unit="filter"):
            start = time.perf_counter()
            with paths.recorded() as taken:
                results[label] = f(y, dt=settings.dt, keep=picture_request(shown, label, f, x))
            runs[label] = {"path": taken[0].name, "seconds": round(time.perf_counter() - start, 1)}
        reference = results.get(cases[name].reference or "")
        kept = slice(settings.burn_in, None)
        for label, out in results.items():
            errors = squared_errors(out.mean[:, kept], x[:, kept], model.period())
            row: Row = {
                "case": name,
                "filter": label,
                "MSE": errors.mean().item(),
                "RMSE": errors.sqrt().mean().item(),
            }
            if reference is not None:
                gaps = squared_errors(out.mean[:, kept], reference.mean[:, kept], model.period())
                row["distance"] = gaps.mean().sqrt().item()
            row["log-likelihood"] = out.log_likelihood.mean().item()
            row["failed"] = int(out.failed.any(1).sum())
            rows.append(row | runs[label])
        times = (settings.dt or 1) * torch.arange(1, settings.steps + 1)
        traces[name] = Trace(model, times, x, y, results, settings.dt)
    figure, axes = make_figure(
        settings.title, len(panels), settings.columns, (6.5 if settings.columns > 1 else 11, 3)
    )
    for panel, axis in zip(panels, axes, strict=True):
        draw(axis, panel, traces[panel.case])
    return rows, figure
