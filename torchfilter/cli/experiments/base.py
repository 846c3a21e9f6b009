"""What the kinds of experiment share."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure

from torchfilter.cli import common, config
from torchfilter.cli.arguments import Run
from torchfilter.engine.filter import Filter
from torchfilter.models import examples
from torchfilter.models.state_space import StateSpaceModel

Row = dict[str, Any]
# Steps of one filter from which compiling it saves time on two cores.
_BREAK_EVEN = 20_000


class Context(NamedTuple):
    options: Run
    device: torch.device
    folder: Path  # That of the config, where a user's own modules are looked for.

    def model(self, name: str, parameters: dict[str, Any]) -> StateSpaceModel:
        model = config.build(config.resolve(name, self.folder, examples), parameters, self.folder)
        if not isinstance(model, StateSpaceModel):
            raise ValueError(
                f"model {name!r} returned a {type(model).__name__}; expected a StateSpaceModel"
            )
        return model.to(self.device)

    def filter(self, table: dict[str, Any], model: StateSpaceModel, steps: int) -> Filter:
        f = config.build_typed(table, self.folder, model)
        if not isinstance(f, Filter):
            raise ValueError(f"type is {table['type']!r}; expected a filter")
        f.to(self.device)
        if common.should_compile(self.options, steps, _BREAK_EVEN):
            return f.compile()
        return f


def make_figure(
    title: str, count: int, columns: int, size: tuple[float, float] = (6, 3.2)
) -> tuple[Figure, np.ndarray]:
    """A figure with `count` panels, each of `size` inches."""
    columns = max(1, min(columns, count))
    rows = -(-count // columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows + 0.3), dpi=90, layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    for spare in panels[count:]:
        spare.remove()
    figure.suptitle(title)
    return figure, panels[:count]
