"""Figures of decodes. They are drawn without pyplot, so they need no screen."""

from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from torchfilter.decoding import Decoded, scores, tuning
from torchfilter.decoding.space import Period, read_period
from torchfilter.recordings import Recording

_MOST_AXES, _MOST_UNITS, _MOST_COLUMNS = 6, 12, 3000
_CLOSE_UP_SECONDS = 40
_TRUTH, _BLUE = "#d95f02", "#1f5fa8"


def _moving(state: np.ndarray) -> np.ndarray:
    axes = np.flatnonzero(np.nanmax(state, axis=0) > np.nanmin(state, axis=0))
    return axes[:_MOST_AXES] if len(axes) else np.arange(1)


def _label(axis: int, size: int) -> str:
    return "behaviour" if size == 1 else f"behaviour, axis {axis}"


def _path(values: np.ndarray, low: float, turn: float) -> np.ndarray:
    """An angle in the range of the picture, with the line broken where it wraps."""
    if not turn:
        return values
    values = (values - low) % turn + low
    return np.where(np.abs(np.diff(values, prepend=np.nan)) > turn / 2, np.nan, values)


def posterior_over_time(decoded: Any, test: Recording, period: Period, title: str) -> Figure:
    """Each axis's posterior with the true path: the whole test part, and its start close up."""
    axes, turns = _moving(test.state), read_period(period, test.state.shape[1])
    figure = Figure(figsize=(14, 1 + 3 * len(axes)), dpi=110, layout="constrained")
    panels = figure.subplots(
        len(axes), 2, squeeze=False, sharex="col", sharey="row", width_ratios=(5, 2)
    )
    times = test.times[0] + test.dt * np.arange(len(test))
    for axis, row in zip(axes, panels, strict=True):
        low, high = decoded.edges[axis, [0, -1]]
        truth, mean = (_path(x[:, axis], low, turns[axis]) for x in (test.state, decoded.mean))
        for panel, stop in zip(
            row, (len(test), round(_CLOSE_UP_SECONDS / test.dt) + 1), strict=True
        ):
            shown = times[:stop]
            image = panel.imshow(
                decoded.density[: stop : 1 + len(shown) // _MOST_COLUMNS, axis].T,
                extent=(shown[0] - test.dt / 2, shown[-1] + test.dt / 2, low, high),
                origin="lower",
                aspect="auto",
                cmap="Blues",
                norm=PowerNorm(0.5, 0, 0.1),
            )
            panel.plot(
                shown, truth[:stop], _TRUTH, lw=0.7 if panel is row[0] else 1.2, label="true path"
            )
        row[1].plot(shown, mean[:stop], "k", lw=0.7, label="posterior mean")
        row[0].set_ylabel(_label(axis, len(turns)))
    for panel in panels[-1]:
        panel.set_xlabel("time (s)" if len(test.starts) == 1 else "time without the gaps (s)")
    panels[0, 0].set_title(title)
    panels[0, 1].set_title("the start, close up")
    figure.legend(*panels[0, 1].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.colorbar(image, ax=panels, label="posterior probability", pad=0.01, extend="max")
    return figure


def tuning_curves(train: Recording, test: Recording, period: Period) -> Figure:
    """The most informative units' rates over the first one or two axes of the behaviour."""
    axes = _moving(train.state)[:2]
    turns = read_period(period, train.state.shape[1])[axes]
    edges = tuning.edges(train.state[train.tracked][:, axes], turns)
    rates, information = tuning.rate_maps(train, axes, edges, turns)
    later, _ = tuning.rate_maps(test, axes, edges, turns)
    best = np.argsort(-information)[:_MOST_UNITS]
    rows = -(-len(best) // 4)
    figure = Figure(figsize=(13, 0.9 + 2.5 * rows), dpi=110, layout="constrained")
    panels = figure.subplots(rows, 4, squeeze=False).ravel()
    for unit, panel in zip(best, panels, strict=False):
        panel.set_title(f"unit {train.units[unit] if train.units else unit}", fontsize=10)
        if len(axes) == 1:
            centres = (edges[0][1:] + edges[0][:-1]) / 2
            panel.plot(centres, rates[..., unit], _BLUE, label="training part")
            panel.plot(centres, later[..., unit], _TRUTH, ls="--", label="test part")
            panel.set_ylim(0)
        else:
            figure.colorbar(panel.pcolormesh(*edges, rates[..., unit].T, vmin=0), ax=panel)
    for panel in panels[len(best) :]:
        panel.remove()
    size = train.state.shape[1]
    figure.supxlabel(_label(axes[0], size))
    figure.supylabel("spikes a second" if len(axes) == 1 else _label(axes[1], size))
    if len(axes) == 1:
        panels[0].legend(frameon=False)
    figure.suptitle(
        "Tuning of the most informative units" + ", in spikes a second" * (len(axes) > 1)
    )
    return figure


def calibration(decodes: dict[str, Decoded], test: Recording, period: Period) -> Figure:
    """How often central intervals hold the truth, against how often they claim to."""
    levels, axes = np.linspace(0, 1, 41), _moving(test.state)
    figure = Figure(figsize=(4.6 * len(decodes), 4.6), dpi=110, layout="constrained")
    panels = figure.subplots(1, len(decodes), squeeze=False, sharey=True)[0]
    for panel, (name, decoded) in zip(panels, decodes.items(), strict=True):
        covered = scores.calibration(test.state, decoded, levels, period)
        panel.plot([0, 1], [0, 1], "0.6", ls=":", label="exact")
        for axis in axes:
            panel.plot(levels, covered[:, axis], label=_label(axis, test.state.shape[1]))
        panel.set(title=name, xlabel="level of the central interval", xlim=(0, 1), ylim=(0, 1))
    panels[0].set_ylabel("share of true values inside it")
    panels[0].legend(frameon=False)
    return figure
