"""Tables that an online step would otherwise work out from the weights again for every bin."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torchfilter.ops import rows

Value = TypeVar("Value")
_TABLES = WeakIdKeyDictionary()


def remembered(make: Callable[[], Value], *sources: Tensor, kind: Any = None) -> Value:
    """`make()`, kept while no gradient is wanted and its `sources` stay as they are."""
    if torch.is_grad_enabled() or any(not rows.has_values(x) or x.is_inference() for x in sources):
        return make()
    stamp = kind, [(x._version, x.data_ptr(), x.dtype) for x in sources]
    if (found := _TABLES.get(sources[0])) is None or found[0] != stamp:
        _TABLES[sources[0]] = found = stamp, make()
    return found[1]
