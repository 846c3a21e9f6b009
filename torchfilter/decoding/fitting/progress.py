"""Telling a listener, such as a progress bar, how far a long stage of a fit has come."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
# Gets a stage's name and its number of steps, and is iterated once for each step.
Listener = Callable[[str, int], Iterable[object]]
_LISTENER: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def shown(listener: Listener) -> Iterator[None]:
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)


def steps(stage: str, items: Sequence[Item]) -> Iterable[Item]:
    listener = _LISTENER.get()
    if listener is None:
        return items
    return (item for _, item in zip(listener(stage, len(items)), items, strict=True))
