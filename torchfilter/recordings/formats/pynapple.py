"""pynapple's groups of spikes or traces, in memory or as its `save` writes them."""

from collections.abc import Mapping, Sequence

import numpy as np

from torchfilter.recordings import arrays, sources, tracking
from torchfilter.recordings.sources import Counts, Request, Source, SpikeTimes


def is_saved_group(variables: Mapping[str, np.ndarray]) -> bool:
    return np.ravel(variables.get("type", [])).tolist() == ["TsGroup"]


def read_saved_group(variables: Mapping[str, np.ndarray], request: Request) -> Source:
    request.lacks_behaviour("a saved TsGroup")
    missing = {"t", "index", "start", "end"} - variables.keys()
    if missing:
        raise ValueError(f"its TsGroup lacks {arrays.listing(sorted(missing))}; save it again")
    index = variables["index"]
    members = {key: index == key for key in variables.get("keys", np.unique(index)).tolist()}
    times = [variables["t"][own] / request.spike_clock.given for own in members.values()]
    if "d" in variables:
        values = [variables["d"][own] for own in members.values()]
    else:
        values = None
    support = np.c_[variables["start"], variables["end"]] / request.spike_clock.given
    continuous = request.features is not None
    return Source(group([*members], times, values, support, continuous))


def group(
    keys: Sequence[object],
    times: Sequence[np.ndarray],
    values: Sequence[np.ndarray] | None,
    support: np.ndarray,
    continuous: bool,
) -> SpikeTimes | Counts:
    """Members with `values` are traces if `continuous`, and else spikes with amplitudes."""
    if continuous:
        if values is None:
            raise ValueError("continuous is set for a TsGroup of spikes; expected one of traces")
        return _traces(keys, times, values)
    if values is not None and all(map(_is_even, times)):
        raise ValueError(
            "the members of the TsGroup are sampled evenly, as traces are and spikes are not; read "
            "them as features, with continuous=True or --features d"
        )
    spikes = sources.spike_trains(times, keys)
    # By default the support runs from the first spike to the last, which says nothing of its ends.
    support = np.array(support, np.float64).reshape(-1, 2)
    if len(spikes.times):
        support[support[:, 0] == spikes.times.min(), 0] = -np.inf
        support[support[:, 1] == spikes.times.max(), 1] = np.inf
    return spikes._replace(observed=[support] * len(keys))


def _is_even(times: np.ndarray) -> bool:
    steps = np.diff(times)
    return len(steps) > 10 and bool(np.mean(abs(steps / np.median(steps) - 1) < 0.2) > 0.9)


def _traces(
    keys: Sequence[object], times: Sequence[np.ndarray], values: Sequence[np.ndarray]
) -> Counts:
    """On the clock of the longest. Those of other planes are scanned a little later."""
    clock = max(times, key=len)
    table = np.full((len(clock), len(keys)), np.nan, np.float32)
    for column, (own, trace) in enumerate(zip(times, values, strict=True)):
        if len(own) > 1:
            table[:, column] = tracking.sample(own, np.reshape(trace, (-1, 1)), clock)[:, 0]
    return Counts(table, clock, None, arrays.unit_ids(keys), continuous=True)
