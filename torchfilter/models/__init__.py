"""Initial laws, signals, observations, tuning curves and simulation. Knows no filter."""

from functools import partial
from typing import TYPE_CHECKING

from torchfilter import _moved

if not TYPE_CHECKING:
    __getattr__ = partial(_moved.former_module, __name__)
