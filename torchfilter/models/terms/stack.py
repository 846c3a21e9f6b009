"""A term that is written as a list, some of whose entries are learned."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from torchfilter.ops import arrays, precision


def holds_learned(value: object) -> bool:
    """Whether `value` is a list with a parameter or a module in it, however deep."""
    return isinstance(value, (list, tuple)) and any(
        isinstance(entry, (nn.Parameter, nn.Module)) or holds_learned(entry) for entry in value
    )


class Stack(nn.Module):
    """Stacks its entries at each call. A copy that was made once would not follow an optimiser."""

    def __init__(self, name: str, entries: Sequence[object]) -> None:
        super().__init__()
        self.length = len(entries)
        for k, entry in enumerate(entries):
            if isinstance(entry, (nn.Parameter, nn.Module)):
                setattr(self, str(k), entry)
            elif holds_learned(entry):
                self.add_module(str(k), Stack(f"{name}[{k}]", entry))  # type: ignore[arg-type]
            else:
                self.register_buffer(str(k), arrays.as_floats(f"{name}[{k}]", entry))
        try:
            values = self._values()
        except TypeError:
            raise ValueError(
                f"{name} is a list with a module that takes arguments; expected numbers, "
                "parameters, or modules such as Covariance"
            ) from None
        arrays.as_tensor(name, values)  # Refuses entries of unequal shape.

    def _values(self) -> list[Tensor]:
        entries = [getattr(self, str(k)) for k in range(self.length)]
        values = [precision.widen(x() if isinstance(x, nn.Module) else x) for x in entries]
        # Beside a number, a parameter of shape [1] is a number too.
        numbers = any(x.ndim == 0 for x in values)
        return [x[0] if numbers and x.shape == (1,) else x for x in values]

    def forward(self) -> Tensor:
        return torch.stack(self._values())

    def entries_of(self, stacked: Tensor, prefix: str) -> Iterator[tuple[str, Tensor]]:
        """Its `state_dict`, from the one tensor that format 1 saved for such a list."""
        for k, value in enumerate(stacked):
            entry = getattr(self, str(k), None)
            if isinstance(entry, Stack):
                yield from entry.entries_of(value, f"{prefix}{k}.")
            else:
                yield f"{prefix}{k}", value.reshape(getattr(entry, "shape", value.shape))
