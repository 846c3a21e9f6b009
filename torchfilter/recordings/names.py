"""Telling what a variable, series or column holds from its name."""

import re
from collections.abc import Iterable, Sequence

from torchfilter.recordings import arrays

# For each role, the names that it goes by, the likeliest first. Case and punctuation do not count.
SPIKE_TIMES = ("spiketimes", "spiketime", "spiketrains", "spktimes", "st", "cellts")
SPIKE_UNITS = ("spikeunits", "spikeunit", "spikeclusters", "spikeids", "clu")
UNITS = ("unitids", "unitid", "units", "unit", "clusterids", "clusterid", "clusters", "cluster",
         "neuronids", "neuronid", "neuron", "cellids", "cellid", "cell", "uid")  # fmt: skip
# What a sorter may number its clusters within.
GROUPS = ("probe", "probes", "probeid", "shank", "shanks", "shankid", "tetrode", "tetrodes",
          "tetrodeid", "tetrodeids", "spiketetrodes", "ntrode", "tt", "electrodegroup")  # fmt: skip
CHANNELS = ("channel", "channels", "channelid", "chan", "ch", "electrode", "electrodes",
            "electrodeid", "electrodeids", "spikechannels", "spikeelectrodes")  # fmt: skip
ANIMALS = ("track", "trackid", "individual", "animal", "animalid", "subject", "identity")
COUNTS = ("counts", "spikecounts", "binnedspikes", "neuraldata", "spikes")
TIMES = ("times", "time", "timestamps", "timestamp", "t", "ts", "seconds", "sec")
BIN_WIDTH = ("dt", "binwidth", "binsize")
FRAME_RATE = ("framerate", "fps")
FEATURES = ("features",)
STATE = ("state", "behaviour", "behavior")
TRIALS = ("spiketrials", "spiketrial", "trialids", "trialid", "trials", "trial", "trialindex",
          "trialidx", "trialnumber", "trialnum")  # fmt: skip
TRIAL_TABLES = ("trials", "trialintervals", "trialtimes", "trial")

# The ticks a second of each unit of time.
TICKS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds"), 1e3),
    **dict.fromkeys(("us", "μs", "usec", "microsecond", "microseconds"), 1e6),
    **dict.fromkeys(("ns", "nsec", "nanosecond", "nanoseconds"), 1e9),
}
_NO_UNIT = ("", "-", "--", "n/a", "na", "n.a.", "none", "unknown", "unspecified", "nan")


class NoBehaviour(ValueError):
    """A file holds nothing that could be decoded."""


def words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def key(name: str) -> str:
    """The last part of a path, without case, punctuation or a unit of time."""
    parts = words(re.split(r"[./](?![^(\[]*[)\]])", name)[-1])
    return "".join(parts[:-1] if len(parts) > 1 and parts[-1] in TICKS else parts)


def ticks(name: str) -> float:
    """The ticks a second that a name such as "time (ms)" states; 1 if it states none."""
    parts = words(name)
    return TICKS.get(parts[-1], 1.0) if len(parts) > 1 else 1.0


def find(names: Iterable[str], role: Sequence[str]) -> str | None:
    """The name that fits a role best, or None."""
    keys = {name: key(name) for name in names}
    for wanted in role:
        found = [name for name in keys if keys[name] == wanted]
        if len(found) > 1:
            raise ValueError(
                f"it has more than one {wanted!r} ({arrays.listing(found)}); expected one"
            )
        if found:
            return found[0]
    return None


def matching(names: Iterable[str], wanted: str) -> list[str]:
    """The names that the user may mean: exactly, or in another case, or by the end of the path."""
    every = list(names)
    parts = words(wanted)
    for matches in (
        lambda name: name == wanted,
        lambda name: "".join(words(name)) == "".join(parts),
        lambda name: words(unit_apart(name)[0]) == parts,
        lambda name: key(name) == "".join(parts) or words(name)[-len(parts) :] == parts,
    ):
        found = [name for name in every if matches(name)]
        if found:
            return found
    return []


def chosen(names: Iterable[str], wanted: str, option: str) -> str:
    """The one name that the user means."""
    every = list(names)
    found = matching(every, wanted)
    if len(found) != 1:
        found_or_all = arrays.listing(found or every)
        raise ValueError(f"{option} is {wanted!r}; expected one of {found_or_all}")
    return found[0]


def members(names: Iterable[str], wanted: str, option: str) -> list[str]:
    """The one name that the user means, or all those within the container of that name."""
    every = list(names)
    ends = [(name, mark.start()) for name in every for mark in re.finditer("[./]", name)]
    containers = dict.fromkeys(name[:end] for name, end in ends)
    found = matching([*every, *containers], wanted)
    own = [name for name in found if name in every]
    if len(own) == 1:
        return own
    if len(found) != 1:
        path = chosen(found if len(found) > 1 else every, wanted, option)
    else:
        path = found[0]
    return [name for name in every if name.startswith((f"{path}/", f"{path}."))]


def unit_apart(name: str) -> tuple[str, str]:
    """The name and the unit in "x (cm)"."""
    match = re.fullmatch(r"(.*\S)\s*[(\[](.*)[)\]]", name)
    return (match[1], unit(match[2])) if match else (name, "")


def unit(given: object) -> str:
    """A unit as the file spells it, or "" if that says that there is none."""
    text = "" if given is None else arrays.text(given).strip("()[] ")
    return "" if text.casefold() in _NO_UNIT else text


def of_axes(name: str, count: int, spatial: bool = False) -> tuple[str, ...]:
    """Names for the columns of one array: x, y and z for a place, and otherwise numbers."""
    if count == 1:
        return (name,)
    spatial = count <= 3 and (spatial or is_position(name))
    return tuple(f"{name}_{'xyz'[k] if spatial else k}" for k in range(count))


def is_position(name: str) -> bool:
    return any(_is_place(word) for word in words(name))


def behaviour(candidates: Sequence[str], holds: Iterable[str]) -> list[str]:
    """The candidates to decode when the user names none: all there is, or the position."""
    if not candidates:
        raise NoBehaviour(
            f"it has no behaviour (it holds {arrays.listing(holds)}); expected a tracked position "
            "or the like: name it with --state, or its file with --behaviour"
        )
    bare = {name: words(re.split("[./]", re.sub(r"[(\[].*", "", name))[-1]) for name in candidates}
    for found in (
        candidates if len(candidates) == 1 else [],
        [name for name in candidates if key(name) in STATE],
        _axes([name for name in candidates if _is_axis(bare[name])]),
        _alone([name for name in candidates if is_position(name)]),
    ):
        if found:
            others = [name for name in candidates if name not in found]
            if others:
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
