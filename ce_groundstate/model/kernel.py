"""Compiled functions.

Keep them to loops over numbers. Assigning to a slice, an expression of whole arrays and most of
NumPy's functions each take numba longer to compile than a whole kernel of loops.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pickle import UnpicklingError
from typing import Any

from numba import njit
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock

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
        dispatcher: Any = njit(nogil=True, no_cfunc_wrapper=True, **options)(function)
        with suppress(RuntimeError):  # numba finds no folder that it can write to
            dispatcher._cache = _OptionalCache(function)
        return dispatcher

    return decorate


@contextmanager
def before_compiling(action: Callable[[], None]) -> Iterator[None]:
    """Call this whenever a kernel is not in the cache."""

    class Listener(event.Listener):
        def on_start(self, _: object) -> None:
            action()

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


def finish_compiling() -> None:
    """Wait for another thread's kernel, and let it begin no more. LLVM must be idle at exit."""
    global_compiler_lock.acquire()
