"""Checks on values from a caller or a file, and the range of every numeric argument."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, NamedTuple

from .exceptions import InputError

if TYPE_CHECKING:  # the command line imports this module, and its --help must not wait for NumPy
    import numpy as np

MOST_ORDERINGS = 1000
"""On a list from cells of every shape, in which each takes milliseconds to compare and judge."""

MOST_RANKED = 100_000
"""On a list from one supercell. More would take gigabytes as states and files."""

_DAMAGE = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)
_TINY = math.ulp(0)
_LARGEST = 1e100
"""Beyond this, sums and squares of a value would overflow."""


class Range(NamedTuple):
    """The values from `least` to `most`, and what an error asks for in place of another."""

    kind: type
    least: float
    most: float
    wanted: str


_POSITIVE = Range(Integral, 1, math.inf, "a whole number of at least 1")
_WHOLE = Range(Integral, 0, math.inf, "a whole number of at least 0")
_SECONDS = Range(Real, 0, math.inf, "a number of seconds")
_LIST = Range(Integral, 0, MOST_ORDERINGS, f"a whole number from 0 to {MOST_ORDERINGS}")
_LENGTH = Range(Real, 0, 10, "a length in angstrom, or 0")
_RANGES = {
    "batch": _POSITIVE,
    "count": _POSITIVE,
    "coverage": Range(Real, _TINY, 1, "a share of the fits, such as 0.9"),
    "fmax": Range(Real, _TINY, _LARGEST, "a positive number of eV per angstrom"),
    "layers": _POSITIVE,
    "max_atoms": _POSITIVE,
    "max_calculations": _WHOLE,
    "max_sites": _POSITIVE,
    "min_distance": _LENGTH,
    "orderings": _LIST,
    "proof_time": _SECONDS,
    "random": Range(Integral, 0, MOST_RANKED, f"a whole number from 0 to {MOST_RANKED}"),
    "return_ranked_list": _LIST,
    "seed": _WHOLE,
    "suggest": _WHOLE,
    "symprec": _LENGTH,
    "time_limit": _SECONDS,
    "tolerance": Range(Real, _TINY, _LARGEST, "a positive number of eV"),
    "window": Range(Real, 0, _LARGEST, "it in eV per active site, such as 0.005 for 5 meV"),
    "workers": _POSITIVE,
}
_OPTIONAL = {"layers", "max_atoms", "max_sites", "min_distance", "orderings", "workers"}


def check_arguments(**given: Any) -> None:
    """Raise `InputError` for the first that is out of its range. True is no number."""
    for name, value in given.items():
        kind, least, most, wanted = _RANGES[name]
        if value is None and name in _OPTIONAL:
            continue
        if isinstance(value, bool) or not (isinstance(value, kind) and least <= value <= most):  # type: ignore[operator]
            raise InputError(f"{name} is {value!r}. Give {wanted}.", parameter=name)


@contextmanager
def at(place: str) -> Iterator[None]:
    """Begin the message of any `InputError` with the place it is about, if there is one."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(place):
            raise
        raise InputError(f"{place}: {error}", parameter=error.parameter) from None


def number(value: object, what: str) -> float:
    """A finite number. Neither ``true`` nor ``"1.0"`` is one."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{what} is {quote(value)}. Give a number, without quotes.")
    if not abs(value) <= _LARGEST or math.isnan(value):  # type: ignore[operator]
        raise InputError(f"{what} is {quote(value)}. Give a finite number; check the fit.")
    return float(value)


def integer(value: object, what: str) -> int:
    """A whole number that is small enough for array arithmetic."""
    real = number(value, what)
    if not real.is_integer() or abs(real) > 10**6:
        raise InputError(f"{what} is {quote(value)}. Give a whole number of at most a million.")
    return int(real)


def sequence(value: Any, what: str) -> list[Any]:
    """The items of a list, tuple or array."""
    import numpy as np

    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return list(value)
    raise InputError(f"{what} is {quote(value)}. Give a list.")


def numbers(value: object, shape: tuple[int, ...], what: str, whole: bool = False) -> np.ndarray:
    """Nested lists of finite numbers, as an array of exactly this shape."""
    import numpy as np

    items: list[Any] = [value]
    for length in shape:
        if not all(
            (isinstance(item, list | tuple) or np.ndim(item)) and len(item) == length
            for item in items
        ):
            size = " x ".join(map(str, shape))
            raise InputError(f"{what} is {quote(value)}. Give {size} numbers.")
        items = [entry for item in items for entry in item]
    check = integer if whole else number
    return np.reshape([check(item, f"an entry of {what}") for item in items], shape)


def names(value: object, what: str) -> tuple[str, ...]:
    """A list of species names. One name alone counts as a list."""
    found = [value] if isinstance(value, str) else sequence(value, what)
    if not found or not all(isinstance(n, str) and n and n == n.strip() for n in found):
        raise InputError(
            f"{what} is {quote(value)}. Give names in quotes, with no spaces around them."
        )
    return tuple(map(str, found))


def quote(value: object) -> str:
    """A piece of a file for an error message, cut short if it is long."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


@contextmanager
def reading(complaint: str, remedy: str, *more: type[Exception]) -> Iterator[None]:
    """Turn whatever goes wrong with the contents of a damaged file into one `InputError`."""
    try:
        yield
    except InputError:
        raise
    except _DAMAGE + more as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)[:200]
        raise InputError(f"{complaint}: {cause}. {remedy}") from None
