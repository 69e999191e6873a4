"""A limit on work, so that a few lines of a file cannot ask for days of it.

Costly steps announce an estimate before they start. It comes from sizes and not from a clock, so
whether a file is refused does not depend on the machine. Outside `limited`, nothing is refused.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_left: ContextVar[float | None] = ContextVar("seconds left", default=None)


class TooMuchWork(ValueError):
    """The work announced so far is over the limit."""


@contextmanager
def limited(seconds: float) -> Iterator[None]:
    """Allow this thread about this many seconds of announced work."""
    token = _left.set(seconds)
    try:
        yield
    finally:
        _left.reset(token)


def spend(seconds: float) -> None:
    """Announce work that is about to be done."""
    if (left := _left.get()) is not None:
        if seconds > left:
            raise TooMuchWork("it is too large to check")
        _left.set(left - seconds)
