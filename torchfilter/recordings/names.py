"""Telling what a variable, series or column holds from its name."""

import re
from collections.abc import Iterable, Sequence

from torchfilter.recordings import arrays

# For each role, the names that it goes by, the likeliest first. Case and punctuation do not count.
SPIKE_TIMES = ("spiketimes", "spiketime", "spiketrains", "spktimes", "st")
SPIKE_UNITS = ("spikeunits", "spikeunit", "spikeclusters", "spikeids", "clu")
UNITS = ("unitids", "unitid", "units", "unit", "clusterids", "clusterid", "clusters", "cluster",
         "neuronids", "neuronid", "neuron", "cellids", "cellid", "cell", "uid")  # fmt: skip
COUNTS = ("counts", "spikecounts", "binnedspikes", "neuraldata", "spikes")
TIMES = ("times", "time", "timestamps", "timestamp", "t", "ts", "seconds", "sec")
BIN_WIDTH = ("dt", "binwidth", "binsize")

_SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "μs", "usec", "microseconds"), 1e-6),
}


def words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def key(name: str) -> str:
    """The last part of a path, without case, punctuation or a unit of time."""
    parts = words(re.split(r"[./](?![^(\[]*[)\]])", name)[-1])
    return "".join(parts[:-1] if len(parts) > 1 and parts[-1] in _SECONDS else parts)


def seconds(name: str) -> float:
    """The unit of time that a name such as "time (ms)" states; a second if it states none."""
    parts = words(name)
    return _SECONDS.get(parts[-1], 1.0) if len(parts) > 1 else 1.0


def find(names: Iterable[str], role: Sequence[str]) -> str | None:
    """The name that fits a role best, or None."""
    keys = {name: key(name) for name in names}
    for wanted in role:
        if len(found := [name for name in keys if keys[name] == wanted]) > 1:
            raise ValueError(
                f"it has more than one {wanted!r} ({arrays.listing(found)}); expected one"
            )
        if found:
            return found[0]
    return None


def chosen(names: Iterable[str], wanted: str, option: str) -> str:
    """The name that the user means: exactly, or in another case, or by the end of its path."""
    every, parts = list(names), words(wanted)
    for matches in (
        lambda name: name == wanted,
        lambda name: "".join(words(name)) == "".join(parts),
        lambda name: key(name) == "".join(parts) or words(name)[-len(parts) :] == parts,
    ):
        if len(found := [name for name in every if matches(name)]) == 1:
            return found[0]
    raise ValueError(f"{option} is {wanted!r}; expected one of {arrays.listing(found or every)}")


def behaviour(candidates: Sequence[str], holds: Iterable[str]) -> list[str]:
    """The candidates to decode when the user names none: all there is, or the position."""
    if not candidates:
        raise ValueError(
            f"it has no behaviour (it holds {arrays.listing(holds)}); expected a tracked position "
            "or the like: name it with --state, or its file with --behaviour"
        )
    bare = {name: words(re.sub(r"[(\[].*", "", name).split(".")[-1]) for name in candidates}
    for found in (
        candidates if len(candidates) == 1 else [],
        [name for name in candidates if key(name) in ("state", "behaviour", "behavior")],
        _axes([name for name in candidates if _is_axis(bare[name])]),
        _alone([name for name in candidates if any(_is_place(word) for word in words(name))]),
    ):
        if found:
            if others := [name for name in candidates if name not in found]:
                left = arrays.listing(others)
                arrays.notify(f"decoding {', '.join(found)} and not {left}; choose with --state")
            return list(found)
    found = arrays.listing(candidates)
    raise ValueError(f"it has several kinds of behaviour ({found}); choose with --state")


def _is_place(word: str) -> bool:
    return word.endswith("pos") or word.startswith("position") or word in ("xy", "location")


def _is_axis(parts: list[str]) -> bool:
    rest = [p for p in parts if not _is_place(p) and p not in ("cm", "mm", "m", "px", "pixels")]
    return "".join(rest).removeprefix("pos").removesuffix("pos") in ("x", "y", "z")


def _axes(found: list[str]) -> list[str]:
    """x before y, whatever their order in the file."""
    return sorted(
        found, key=lambda name: re.findall("[xyz]", name.casefold().replace("px", ""))[:1]
    )


def _alone(found: list[str]) -> list[str]:
    return found if len(found) == 1 else []
