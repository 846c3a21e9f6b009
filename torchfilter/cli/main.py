"""The `torchfilter` command."""

import importlib
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import tyro

from torchfilter.cli import arguments


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. A mistake in its input is one line on standard error, and status 2."""
    commands: dict[str, Any] = {"evaluate": arguments.Evaluate, "run": arguments.Run}
    options = tyro.extras.subcommand_cli_from_dict(
        commands, prog="torchfilter", args=argv, config=(tyro.conf.FlagCreatePairsOff,)
    )
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            name = type(options).__name__.lower()
            getattr(importlib.import_module(f"torchfilter.cli.{name}"), name)(options)
    except (ValueError, OSError) as error:
        _say("error", error)
        return 2
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130
    return 0


def _say(kind: str, message: object) -> None:
    print(f"torchfilter: {kind}: {' '.join(str(message).split())}", file=sys.stderr)
