"""Binned counts or continuous features among a file's variables, with their clock and ids."""

import numpy as np

from torchfilter.recordings import arrays, clocks, names, stacks
from torchfilter.recordings.formats.variables import trials
from torchfilter.recordings.formats.variables.pool import Pool, Value, is_numeric, length
from torchfilter.recordings.sources import Counts, Request

_BIN_TIMES = ("bintimes", "bincenters", "bincentres", "frametimes", *names.TIMES)


def read(pool: Pool, name: str, value: Value, continuous: bool, request: Request) -> Counts:
    if isinstance(value, list) or value.ndim > 2:
        found = _by_trial(pool, name, value, request)
    else:
        found = _whole(pool, name, arrays.numbers(name, value, np.float32), request)
    if found.frames is None:
        shape = found.counts.shape
    else:
        shape = found.counts.shape[1:]
    units = pool.take(names.UNITS, pool.sized(*(size for size in shape if size > 1)))
    return found._replace(
        dt=_width(pool, found.times, request),
        units=None if units is None else arrays.unit_ids(np.ravel(units)),
        continuous=continuous,
    )


def _whole(pool: Pool, name: str, counts: np.ndarray, request: Request) -> Counts:
    fitting = pool.sized(*(size for size in counts.shape if size > 1))
    clock = _clock(pool, fitting, request)
    trial = request.trial_labels(fitting)
    if clock is None:
        times = None
    else:
        times = _seconds(clock, pool.free[clock], request)
    if trial is None:
        labels = None
    else:
        labels = stacks.of_rows(np.ravel(pool.free.pop(trial)))
    # Whatever shows which axis is time does so whether or not the behaviour is wanted.
    called = [n for wanted in request.state for n in names.matching(pool.free, wanted)]
    called += [n for n in pool.free if names.key(n) in names.STATE or names.is_position(n)]
    hints = [
        h for h in (times, labels, *(pool.free[n] for n in called)) if isinstance(h, np.ndarray)
    ]
    bins = next((max(h.shape) for h in hints if h.ndim and max(h.shape) in counts.shape), 0)
    if (bins) < 2:
        return Counts(counts)
    counts = arrays.time_first(name, counts, bins)
    return Counts(counts, times, trials=labels, frames=np.arange(bins))


def _by_trial(pool: Pool, name: str, value: Value, request: Request) -> Counts:
    counts, lengths = stacks.join(name, trials.time_second(pool, name, value, request))
    ids = trials.adopt(pool, len(lengths), request)
    pool.lengths = lengths
    stamps = {}
    for other, given in pool.free.items():
        if names.key(other) in _BIN_TIMES or other in names.matching(
            pool.free, request.times or "?"
        ):
            try:
                stack = stacks.read(other, given)
                if isinstance(stack, list) or stack.size >= max(lengths.max(), len(lengths) + 1):
                    stamps[other] = stacks.clock(stack, lengths, 1.0)
            except ValueError:
                continue  # It is the clock of something else.
    clock = _clock(pool, [*stamps], request)
    if clock is None:
        times = None
    else:
        times = _seconds(clock, stamps[clock], request)
    return Counts(counts, times, trials=np.repeat(ids, lengths), frames=stacks.places(lengths))


def _clock(pool: Pool, fitting: list[str], request: Request) -> str | None:
    if request.times and (name := names.chosen(pool.free, request.times, "--times")) in fitting:
        return name
    return names.find(fitting, _BIN_TIMES)


def _seconds(name: str, times: Value, request: Request) -> np.ndarray:
    return request.spike_clock.seconds(arrays.vector(name, times), name)


def _width(pool: Pool, times: np.ndarray | None, request: Request) -> float | None:
    """The bin width in seconds. A struct for each trial may repeat it."""
    single = [
        n for n, v in pool.free.items() if is_numeric(v) and length(v) and (v == v.flat[0]).all()
    ]
    name = names.find(pool.free, names.BIN_WIDTH)
    if name:
        given = pool.free.pop(name)
        width = arrays.positive(
            name, np.ravel(given)[0] if name in single else given, "the bin width"
        )
        # Beside times in ticks, the width may be in seconds all the same.
        if times is not None and len(times) > 1 and clocks.agree(np.median(np.diff(times)), width):
            return width
        return width / request.spike_clock.rate(names.ticks(name), name)
    if times is None and (rate := pool.take(names.FRAME_RATE, single)) is not None:
        return 1 / arrays.positive("the frame rate", rate.flat[0], "the frames in a second")
    return None
