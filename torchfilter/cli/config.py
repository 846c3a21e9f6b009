"""Reading experiment configs into dataclasses, with errors that name the key."""

import dataclasses
import difflib
import importlib
import inspect
import sys
import tomllib
import types
import typing
from collections.abc import Callable, Iterable
from importlib import resources
from pathlib import Path
from typing import Any, Literal, TypeVar

import torchfilter

Schema = TypeVar("Schema")


def bundled() -> dict[str, Path]:
    folder = Path(str(resources.files("torchfilter.configs")))
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def locate(name: Path) -> Path:
    """A config file, or the name of one that comes with the package."""
    if name.is_file():
        return name
    known = bundled()
    if str(name) not in known:
        raise ValueError(f"{name} is no file or bundled config; {nearest(name.stem, known)}")
    return known[str(name)]


def read_toml(path: Path) -> dict[str, Any]:
    raw = path.read_bytes()
    if raw[:2] in (b"\xff\xfe", b"\xfe\xff"):
        encoding = "utf-16"
    else:
        encoding = "utf-8-sig"
    try:
        return tomllib.loads(raw.decode(encoding).replace("\r\n", "\n").replace("\r", "\n"))
    except UnicodeDecodeError as error:
        raise ValueError(
            f"{path} is not UTF-8 text at byte {error.start}; save it as UTF-8"
        ) from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None


def nearest(wrong: object, choices: Iterable[str]) -> str:
    names = list(choices)
    if not names:
        return "expected none"
    lowered = {name.lower(): name for name in names}
    best = lowered[difflib.get_close_matches(str(wrong).lower(), lowered, n=1, cutoff=0)[0]]
    return f"did you mean {best!r}?" + (
        f" (choose from {', '.join(names)})" if len(names) < 15 else ""
    )


def require_keys(table: Iterable[str], allowed: Iterable[str], where: str) -> None:
    names = list(allowed)
    for key in table:
        if key not in names:
            raise ValueError(f"{where} has an unknown key {key!r}; {nearest(key, names)}")


def parse(schema: type[Schema], table: dict[str, Any], where: str) -> Schema:
    """Fill the dataclass `schema` from a TOML table."""
    fields, hints = dataclasses.fields(schema), typing.get_type_hints(schema)  # type: ignore[arg-type]
    require_keys(table, hints, where)
    for field in fields:
        optional = (
            field.default is not dataclasses.MISSING
            or field.default_factory is not dataclasses.MISSING
        )
        if not optional and field.name not in table:
            raise ValueError(f"{where} lacks the key {field.name!r}")
    return schema(
        **{key: _convert(hints[key], value, f"{where}: {key}") for key, value in table.items()}
    )


def _convert(hint: Any, value: Any, where: str) -> Any:
    origin = typing.get_origin(hint)
    arguments = typing.get_args(hint)
    if origin in (types.UnionType, typing.Union):  # TOML has no null, so it is the other type.
        return _convert(arguments[0], value, where)
    if origin is Literal:
        if value not in arguments:
            raise ValueError(f"{where} is {value!r}; {nearest(value, arguments)}")
        return value
    nested = dataclasses.is_dataclass(hint)
    kind = dict if nested else origin or hint
    if type(value) is not kind and not (kind is float and type(value) is int):
        words = {dict: "a table", list: "a list", int: "an integer", float: "a number", str: "text"}
        raise ValueError(f"{where} is {value!r}; expected {words.get(kind, 'true or false')}")
    if isinstance(value, list):
        if not value:
            raise ValueError(f"{where} is empty; expected at least one entry")
        return [_convert(arguments[0], item, f"{where}[{i}]") for i, item in enumerate(value)]
    return parse(hint, value, where) if nested else value  # type: ignore[arg-type]


def resolve(name: str, folder: Path, home: Any = torchfilter) -> Callable[..., Any]:
    """A name in `home`, or "module:name", or "file.py:name" relative to the config's `folder`."""
    source, _, attribute = name.rpartition(":")
    module = _load(source, folder) if source else home
    public = [key for key in dir(module) if key[0] != "_" and callable(getattr(module, key))]
    if attribute not in public:
        own = [
            key
            for key in public
            if getattr(getattr(module, key), "__module__", "").startswith(module.__name__)
        ]
        raise ValueError(f"{module.__name__} has no {attribute!r}; {nearest(attribute, own)}")
    return getattr(module, attribute)


def _load(source: str, folder: Path) -> Any:
    # As `python file.py` does, let the user's code import its neighbours.
    place = folder
    name = source
    if source.endswith(".py"):
        place = (folder / source).parent
        name = Path(source).stem
    added = [str(place.resolve()), str(Path.cwd())]
    sys.path[:0] = added
    try:
        importlib.invalidate_caches()
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise ValueError(
            f"cannot import {source!r} ({error}); looked in {place} and Python's path"
        ) from None
    finally:
        for entry in added:
            sys.path.remove(entry)


def build(factory: Callable[..., Any], options: dict[str, Any], folder: Path, *given: Any) -> Any:
    """Call `factory`. An option that is a table with a `type` is built first, in the same way."""
    name = factory.__name__
    parameters = list(inspect.signature(factory).parameters.values())[len(given) :]
    named = [p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    if isinstance(factory, type) and issubclass(factory, torchfilter.Filter):
        require_keys(
            options,
            dict.fromkeys(
                [*(p.name for p in named), "substeps", "validate", "checkpoint", "truncate"]
            ),
            name,
        )
    elif not any(p.kind is p.VAR_KEYWORD for p in parameters):
        require_keys(options, [p.name for p in named], name)
    for parameter in named:
        if parameter.default is parameter.empty and parameter.name not in options:
            raise ValueError(f"{name} lacks the key {parameter.name!r}")
    values = {
        key: build_typed(v, folder) if isinstance(v, dict) and "type" in v else v
        for key, v in options.items()
    }
    try:
        return factory(*given, **values)
    except TypeError as error:
        raise ValueError(f"{name} cannot take {options}: {error}") from None


def build_typed(table: dict[str, Any], folder: Path, *given: Any) -> Any:
    """Build the class that the table's `type` names, from its other keys."""
    if not isinstance(table.get("type"), str):
        raise ValueError(
            f"the table with the keys {', '.join(table)} lacks the key 'type', a class name"
        )
    options = {key: value for key, value in table.items() if key != "type"}
    return build(resolve(table["type"], folder), options, folder, *given)
