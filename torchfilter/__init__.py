"""Nonlinear filtering as batched, differentiable PyTorch modules."""

import importlib
from typing import TYPE_CHECKING, Any

from torchfilter import _moved

_moved.install()
_FOLDERS = "compiler", "decoding", "engine", "filters", "latent", "models", "ops", "recordings"

if TYPE_CHECKING:
    from torchfilter._api import *  # noqa: F403
else:
    # torch loads at the first use of a name, so that the command line's help need not wait for it.

    def __getattr__(name: str) -> Any:
        if name in _FOLDERS:
            return importlib.import_module(f"torchfilter.{name}")
        if name == "__all__" or not (name.startswith("_") or name in ("cli", "configs")):
            api = importlib.import_module("torchfilter._api")
            globals().update({key: getattr(api, key) for key in ("__all__", *api.__all__)})
        if name not in globals():
            raise AttributeError(f"module 'torchfilter' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
