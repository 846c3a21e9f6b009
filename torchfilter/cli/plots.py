"""Figures of decodes. They are drawn without pyplot, so they need no screen."""

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from torchfilter.decoding import Decoded
from torchfilter.recordings import Recording

_MOST_AXES = 6
_CLOSE_UP_SECONDS = 40


def posterior_over_time(decoded: Decoded, test: Recording, start: float, title: str) -> Figure:
    """Each axis's posterior with the true path: the whole test part, and its start close up."""
    size = min(test.state.shape[1], _MOST_AXES)
    figure = Figure(figsize=(14, 1 + 3 * size), dpi=110, layout="constrained")
    panels = figure.subplots(
        size, 2, squeeze=False, sharex="col", sharey="row", width_ratios=(5, 2)
    )
    times = start + test.dt * (np.arange(len(test)) + 0.5)
    for axis, row in enumerate(panels):
        for panel, stop in zip(
            row, (len(test), round(_CLOSE_UP_SECONDS / test.dt) + 1), strict=True
        ):
            shown = times[:stop]
            image = panel.imshow(
                decoded.density[:stop, axis].T,
                extent=(start, shown[-1] + test.dt / 2, *decoded.edges[axis, [0, -1]]),
                origin="lower",
                aspect="auto",
                cmap="Blues",
                norm=PowerNorm(0.5, 0, 0.3),
            )
            panel.plot(shown, test.state[:stop, axis], "#d95f02", lw=1.1, label="true path")
        row[1].plot(shown, decoded.median[:stop, axis], "k", lw=0.7, label="posterior median")
        row[0].set_ylabel("behaviour" if size == 1 else f"behaviour, axis {axis}")
    for panel in panels[-1]:
        panel.set_xlabel("time (s)")
    panels[0, 0].set_title(title)
    panels[0, 1].set_title("the start, close up")
    figure.legend(*panels[0, 1].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.colorbar(image, ax=panels, label="posterior probability", pad=0.01, extend="max")
    return figure
