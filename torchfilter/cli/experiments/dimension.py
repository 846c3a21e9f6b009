"""How many particles a filter needs as the dimension grows."""

import warnings
from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure
from tqdm import tqdm

from torchfilter.cli.experiments.base import Context, Row, make_figure
from torchfilter.decoding.scores import squared_errors
from torchfilter.ops import checks


@dataclass
class Config:
    model: str
    sizes: list[int]
    steps: int
    threshold: float
    filters: dict[str, Any]
    dt: float | None = None
    trials: int = 1
    burn_in: int = 0
    most_particles: int = 1024
    title: str = ""


def run(settings: Config, context: Context) -> tuple[list[Row], Figure]:
    checks.require_count(
        "steps", settings.steps, checks.require_count("burn_in", settings.burn_in, 0) + 1
    )
    if not settings.filters or not all(
        isinstance(table, dict) for table in settings.filters.values()
    ):
        raise ValueError(f"filters is {settings.filters}; expected a table for each filter")
    rows: list[Row] = []
    for size in tqdm(settings.sizes, desc="dimensions"):
        model = context.model(settings.model, {"size": size})
        x, y = model.simulate(settings.steps, settings.trials, dt=settings.dt)
        row: Row = {"D": size}
        for label, table in settings.filters.items():
            # More dimensions need more particles, so the search starts below the last answer.
            if rows:
                count = max(2, int((rows[-1][label] or settings.most_particles) * 0.8))
            else:
                count = 2
            row[label] = None
            before = None
            while count <= settings.most_particles:
                f = context.filter({**table, "num_particles": count}, model, settings.steps)
                with warnings.catch_warnings():  # Collapse is what this experiment measures.
                    warnings.filterwarnings("ignore", r"The weights of \w+ collapsed")
                    errors = squared_errors(f(y, dt=settings.dt).mean, x, model.period())
                error = errors[:, settings.burn_in :].mean().item()
                if error < settings.threshold:
                    if before:
                        share = (settings.threshold - error) / (before[1] - error)
                    else:
                        share = 0
                    row[label] = round(count * ((before[0] / count) ** share if before else 1), 1)
                    break
                before = (count, error)
                count = max(count + 1, round(count * 1.7))
        rows.append(row)
    figure, (panel,) = make_figure(settings.title, 1, 1, (7, 4))
    for label in settings.filters:
        panel.semilogy(
            settings.sizes, [row[label] or float("nan") for row in rows], "o-", label=label
        )
    panel.set(xlabel="dimension D", ylabel=f"particles for an MSE under {settings.threshold:g}")
    panel.legend(frameon=False, fontsize="small")
    return rows, figure
