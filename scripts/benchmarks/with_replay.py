"""The maze through replay_trajectory_classification, in the same time bins and with no graph."""

from collections.abc import Callable

import numpy as np
from replay_trajectory_classification import Environment, RandomWalk, SortedSpikesDecoder
from workloads import Arrays, median_error

# This many pixels give about as many states on the track as torchfilter's decoder has.
PLACE_BIN = 12.0


def maze(data: Arrays, variant: str, device: str) -> Callable[[], tuple]:
    cut, counts, state = int(data["cut"]), data["counts"].astype(float), data["state"].astype(float)
    counts = counts[:, counts[:cut].any(0)]
    decoder = SortedSpikesDecoder(
        environment=Environment(place_bin_size=PLACE_BIN),
        transition_type=RandomWalk(movement_var=50.0),
    )
    decoder.fit(state[:cut], counts[:cut])

    def run() -> tuple:
        out = decoder.predict(counts[cut:])
        places = np.stack(np.meshgrid(out.x_position, out.y_position, indexing="ij"), axis=-1)
        posteriors = out.causal_posterior, out.acausal_posterior
        paths = (np.tensordot(np.nan_to_num(p.values), places, 2) for p in posteriors)
        return tuple(median_error(data, path) for path in paths)

    return run
