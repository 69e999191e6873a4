"""Compiled functions."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from pickle import UnpicklingError
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache

_UNUSABLE = (OSError, EOFError, UnpicklingError)  # a full quota, or a file that one cut short


class _OptionalCache(FunctionCache):
    """numba's cache, whose faults cost only the time to compile again."""

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(*_UNUSABLE):
            return super().load_overload(*arguments)
        return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(*_UNUSABLE):
            super().save_overload(*arguments)


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """numba's `njit`, without the interpreter's lock, and cached if there is a place for that."""

    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher: Any = njit(nogil=True, **options)(function)
        with suppress(RuntimeError):  # numba finds no folder that it can write to
            dispatcher._cache = _OptionalCache(function)
        return dispatcher

    return decorate
