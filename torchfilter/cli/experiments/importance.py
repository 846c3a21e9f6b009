"""Importance sampling of a Beta law from the uniform one."""

from dataclasses import dataclass

import torch
from matplotlib.figure import Figure
from torch import distributions

from torchfilter.cli.experiments.base import Context, Row, make_figure
from torchfilter.models.importance import importance_sample
from torchfilter.ops import checks


@dataclass
class Config:
    alpha: float
    beta: float
    samples: int
    title: str = ""


def run(settings: Config, context: Context) -> tuple[list[Row], Figure]:
    shapes = torch.tensor(
        [settings.alpha, settings.beta], dtype=torch.float64, device=context.device
    )
    checks.require_positive("[alpha, beta]", shapes)
    target = distributions.Beta(*shapes)
    uniform = distributions.Uniform(0 * shapes[0], 1.0)
    sample = importance_sample(target, uniform, checks.require_count("samples", settings.samples))
    rows: list[Row] = [
        {"estimate": "exact", "mean": target.mean.item(), "variance": target.variance.item()}
    ]
    for name, normalised in (("plain", False), ("self-normalised", True)):
        mean = sample.expectation(self_normalised=normalised)
        variance = sample.expectation(lambda x: (x - target.mean) ** 2, self_normalised=normalised)
        rows.append(
            {
                "estimate": name,
                "mean": mean.item(),
                "variance": variance.item(),
                "ESS": sample.ess.item(),
            }
        )
    figure, panels = make_figure(settings.title, 2, 2)
    line = torch.linspace(0.002, 0.998, 250).to(shapes)
    x = sample.samples.cpu().numpy()
    ratios = sample.log_ratios.exp().cpu().numpy()
    for panel, weights, title in zip(
        panels,
        (1 + 0 * ratios, ratios),
        ("a. Draws from q", "b. The same draws, weighted by p / q"),
        strict=True,
    ):
        panel.hist(
            x, 20, range=(0, 1), weights=weights, density=True, color="0.85", label="histogram"
        )
        panel.plot(line.cpu(), target.log_prob(line).exp().cpu(), "C0", label="target p")
        panel.plot([0, 1], [1, 1], "C3", label="proposal q")
        panel.scatter(
            x[:50],
            0 * x[:50] - 0.15,
            25 * weights[:50],
            "C3",
            alpha=0.5,
            lw=0,
            label="50 of the draws",
        )
        panel.set(title=title, xlabel="x", ylabel="density")
    panels[0].legend(fontsize="small", frameon=False)
    return rows, figure
