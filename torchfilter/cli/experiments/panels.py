"""The panels of a filtering experiment. They show the first trial."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from torch import Tensor

from torchfilter.engine.filter import Filter
from torchfilter.engine.result import FilterResult, Summary
from torchfilter.filters.finite.belief import CategoricalBelief
from torchfilter.filters.finite.grid import GridView
from torchfilter.filters.finite.wonham import decision_log_odds
from torchfilter.filters.particles import ParticleBelief
from torchfilter.models.signals.chains import Chain
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.ops import moments

_BINS = 64


@dataclass
class Panel:
    show: Literal["means", "density", "observations", "log_odds"] = "means"
    case: str = ""
    filters: list[str] = field(default_factory=list)
    axis: int = 0
    steps: int | None = None
    title: str = ""


class Trace(NamedTuple):
    model: StateSpaceModel
    times: Tensor
    x: Tensor
    y: Tensor
    results: dict[str, FilterResult]
    dt: float | None


def _limits(x: Tensor, axis: int) -> tuple[float, float]:
    low = x[0, :, axis].min().item()
    high = x[0, :, axis].max().item()
    margin = 0.15 * (high - low) or 1.0
    return low - margin, high + margin


def picture_request(
    panels: list[Panel], label: str, f: Filter, x: Tensor
) -> dict[str, str | Summary]:
    """What the filter `label` must keep for the panels that show it."""
    keep: dict[str, str | Summary] = {}
    kind = f.view_type or f.belief_type
    for panel in panels:
        if not 0 <= panel.axis < x.shape[-1]:
            raise ValueError(f"a panel's axis is {panel.axis}; expected one in [0, {x.shape[-1]})")
        if panel.show == "log_odds" and label in panel.filters:
            if kind is not CategoricalBelief:
                raise ValueError(
                    f"a panel shows log_odds of {label!r}; expected a finite-state filter"
                )
            keep["log_odds"] = "log_odds"
        if panel.show == "density" and label == panel.filters[0]:
            if kind not in (ParticleBelief, GridView):
                raise ValueError(
                    f"a panel shows the density of {label!r}; expected particles or a grid"
                )

            def histogram(
                belief: Any, axis: int = panel.axis, limits: tuple = _limits(x, panel.axis)
            ) -> Tensor:
                if kind is GridView:
                    points = belief.points[None]
                else:
                    points = belief.particles
                return moments.histogram(
                    points[..., axis], belief.weights, limits[0], limits[1], _BINS
                )

            keep[f"density_{panel.axis}"] = histogram
    return keep


def draw(axes: Axes, panel: Panel, trace: Trace) -> None:
    shown = slice(panel.steps)
    times = trace.times[shown].numpy()
    truth = trace.x[0, shown, panel.axis].cpu().numpy()
    finite = isinstance(trace.model.signal, Chain)

    def first(values: Tensor) -> np.ndarray:
        return values[0, shown].cpu().numpy()

    if panel.show == "observations":
        _observations(axes, times, first(trace.y), trace)
    elif panel.show == "log_odds":
        for label in panel.filters:
            axes.plot(times, first(trace.results[label].log_odds), lw=3, alpha=0.6, label=label)
        _decision_equation(axes, times, trace, shown)
        axes.fill_between(
            times,
            0,
            1,
            truth > 0,
            color="0.9",
            lw=0,
            transform=axes.get_xaxis_transform(),
            label=f"in state {panel.axis}",
        )
        axes.set_ylabel("log-odds of state 0")
    else:
        if panel.show == "density":
            density = first(trace.results[panel.filters[0]].kept[f"density_{panel.axis}"])
            extent = (0, times[-1], *_limits(trace.x, panel.axis))
            axes.imshow(
                density.T,
                extent=extent,
                origin="lower",
                aspect="auto",
                cmap="Blues",
                norm=PowerNorm(0.7, 0, np.quantile(density, 0.98) or None),
            )
        axes.plot(
            times,
            truth,
            "k",
            lw=0.7,
            label="true state",
            drawstyle="steps-mid" if finite else "default",
        )
        for label in panel.filters if panel.show == "means" else ():
            axes.plot(times, first(trace.results[label].mean)[:, panel.axis], lw=1.1, label=label)
        axes.set_ylabel(f"probability of state {panel.axis}" if finite else "state")
    axes.set(title=panel.title, xlabel="step" if trace.dt is None else "time", xlim=(0, times[-1]))
    entries = len(axes.get_legend_handles_labels()[0])
    if entries:
        low, high = axes.get_ylim()
        axes.set_ylim(low, high + 0.17 * (high - low))
        axes.legend(loc="upper center", ncols=min(entries, 7), fontsize="small", frameon=False)


def _observations(axes: Axes, times: np.ndarray, y: np.ndarray, trace: Trace) -> None:
    if hasattr(trace.model.observation, "rates"):
        axes.eventplot([times[counts > 0] for counts in y.T], linelengths=0.7, linewidths=0.8)
        axes.set_ylabel("channel")
        axes.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    else:
        axes.plot(times, y, ".", ms=4)
        axes.set_ylabel("observation")


def _decision_equation(axes: Axes, times: np.ndarray, trace: Trace, shown: slice) -> None:
    """The scalar equation for α, where the model is the symmetric two-state click task."""
    model = trace.model
    if not (hasattr(model.signal, "rates") and hasattr(model.observation, "rates") and trace.dt):
        return
    rates = model.signal.known("rates")
    rate = model.observation.known("rate")
    start = model.initial.known("probs")
    if (
        rates is None
        or rate is None
        or start is None
        or rates.shape != (2, 2)
        or rates[0, 1] != rates[1, 0]
    ):
        return
    alpha = decision_log_odds(
        trace.y[0, shown], rates[0, 1], rate, dt=trace.dt, start=torch.logit(start[0])
    )
    axes.plot(times, alpha.cpu().numpy(), "k--", lw=0.9, label="log-odds equation")
