"""Writes docs/api.md from the docstrings, and adds new names to the record of the public API.

The public API is what this lists: the names in each module's `__all__`, and `MEMBERS`. Entries of
the record are never changed here, so that a break of the API fails its test.
"""

import dataclasses
import importlib
import inspect
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tyro

from torchfilter.cli import arguments

ROOT = Path(__file__).resolve().parents[1]
PAGE, RECORD = ROOT / "docs" / "api.md", ROOT / "tests" / "release" / "api.json"
MODULES = (
    "torchfilter",
    "torchfilter.models.examples",
    "torchfilter.decoding",
    "torchfilter.recordings",
)
MEMBERS = {
    "CategoricalBelief": "probs log_odds",
    "Decoded": "numpy to_csv to_pynapple",
    "AutoDecoder": "shares",
    "BenesSDE": "prior",
    "Decoder": "fit adapt predict score step reset forward gives_rates compile compiled save load",
    "Filter": "forward smooth sample_paths forecast reset step predict correct state initial_state "
    "explain compile compiled obstacle initial_belief predict_belief correct_belief",
    "FilterState": "detach",
    "Gain": "forward",
    "GridFilter": "points zakai viterbi",
    "HMMFilter": "viterbi",
    "ImportanceSample": "weights ess log_normaliser expectation",
    "Intensity": "features log_rate log_intensity sample_marks",
    "KalmanBucyFilter": "riccati steady_state",
    "GaussianReadout": "forward covariance log_density loss",
    "LatentDynamics": "start forward reset step session",
    "Localisation": "from_taper ring",
    "MarkovChain": "stationary",
    "Motion": "size",
    "ParameterDraws": "r_hat numpy",
    "MarkedDecoder": "pack step_spikes",
    "MarkedObservation": "pack unpack",
    "NeuralGain": "weak_loss",
    "Observation": "log_prob sample",
    "OneStep": "forward",
    "ParticleBelief": "weights ess",
    "ParticleFilter": "smoother",
    "Proposal": "forward",
    "Recording": "features tracked starts trial_starts split describe",
    "Signal": "sample log_prob sample_weighted",
    "StateSpaceModel": "simulate",
    "SwitchingBelief": "regime",
    "Tuning": "log_rate",
}
INTRODUCTION = """# API reference

`python scripts/reference.py` builds this page from the docstrings. What it lists is kept from
release to release. All other modules, methods and attributes are private.
"""


def public() -> Iterator[tuple[str, str, Any]]:
    """The module, name and object of each entry."""
    for path in MODULES:
        module = importlib.import_module(path)
        for name in sorted(module.__all__):
            yield path, name, (found := getattr(module, name))
            for member in MEMBERS.get(name, "").split():
                yield path, f"{name}.{member}", getattr(found, member)


def parameters(found: Any) -> list[str] | None:
    """The parameters as they would be written, without annotations; None for a property."""
    if isinstance(found, property):
        return None
    written, named = [], False
    for p in inspect.signature(found).parameters.values():
        if p.kind is p.KEYWORD_ONLY and not named:
            written.append("*")
        named |= p.kind in (p.KEYWORD_ONLY, p.VAR_POSITIONAL)
        written += [str(p.replace(annotation=p.empty))] * (p.name != "self")
    return [] if written == ["*args", "**kwargs"] else written


def flags() -> dict[str, str]:
    """The type and default of each command's arguments."""
    found = {}
    for command in arguments.COMMANDS:
        for field in dataclasses.fields(command):
            marks = getattr(field.type, "__metadata__", ())
            positional = tyro.conf.Positional in marks
            name = field.name.upper() if positional else "--" + field.name.replace("_", "-")
            kind = field.type.__origin__ if marks else field.type
            kind = re.sub(r"<class '|'>|(\w+\.)+", "", str(kind))
            default = "" if field.default is dataclasses.MISSING else f" = {field.default!r}"
            found[f"{command.__name__.lower()} {name}"] = kind + default
    return found


def markdown(docstring: str) -> str:
    """Google's sections become lists."""
    text = re.sub(r"(?m)^(Args|Attributes):$", r"\1:\n", docstring)
    text = re.sub(r"(?m)^ {4}([*\w]+(?:, \w+)*): ", r"- `\1`: ", text)
    return re.sub(r"(?m)^ {4,}", "  ", text)


def page() -> str:
    parts, last = [INTRODUCTION], None
    for path, name, found in public():
        if path != last:
            parts.append(f"## {(last := path)}\n")
        written = parameters(found)
        call = name if written is None else f"{name}({', '.join(written)})"
        head = f"**`{call}`**" if "." in name else f"### {name}\n\n`{call}`"
        if not found.__doc__:
            raise ValueError(f"{name} has no docstring")
        parts.append(f"{head}\n\n{markdown(inspect.cleandoc(found.__doc__))}\n")
    return "\n".join(parts)


def record() -> dict[str, dict[str, Any]]:
    names = {f"{path}:{name}": parameters(found) for path, name, found in public()}
    return {"python": names, "commands": flags()}


def main() -> None:
    PAGE.write_text(page(), encoding="utf-8")
    old = json.loads(RECORD.read_text(encoding="utf-8")) if RECORD.exists() else {}
    groups = []
    for group, entries in record().items():
        merged = sorted({**entries, **old.get(group, {})}.items())
        lines = ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in merged)
        groups.append(f'"{group}": {{\n{lines}\n}}')
    RECORD.write_text("{\n" + ",\n".join(groups) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    main()
