"""The range of every numeric argument, stated once."""

from __future__ import annotations

import math
from numbers import Integral, Real
from typing import Any, NamedTuple

from .exceptions import InputError

MOST_ORDERINGS = 1000
"""On one list, since each is compared with all the others."""

_TINY, _HUGE = math.ulp(0), 1e100


class Range(NamedTuple):
    """The values from `least` to `most`, and what an error asks for in place of another."""

    kind: type
    least: float
    most: float
    wanted: str


_POSITIVE = Range(Integral, 1, math.inf, "a whole number of at least 1")
_LIST = Range(Integral, 0, MOST_ORDERINGS, f"a whole number from 0 to {MOST_ORDERINGS}")
_LENGTH = Range(Real, 0, 10, "a length in angstrom, or 0")
_RANGES = {
    "count": _POSITIVE,
    "coverage": Range(Real, _TINY, 1, "a share of the fits, such as 0.9"),
    "layers": _POSITIVE,
    "max_sites": _POSITIVE,
    "min_distance": _LENGTH,
    "orderings": _LIST,
    "return_ranked_list": _LIST,
    "seed": Range(Integral, 0, math.inf, "a whole number of at least 0"),
    "symprec": _LENGTH,
    "time_limit": Range(Real, 0, math.inf, "a number of seconds"),
    "tolerance": Range(Real, _TINY, _HUGE, "a positive number of eV"),
    "window": Range(Real, 0, _HUGE, "it in eV per active site, such as 0.005 for 5 meV"),
    "workers": _POSITIVE,
}
_OPTIONAL = {"layers", "max_sites", "min_distance", "orderings", "workers"}


def check_arguments(**given: Any) -> None:
    """Raise `InputError` for the first that is out of its range. True is no number."""
    for name, value in given.items():
        kind, least, most, wanted = _RANGES[name]
        if value is None and name in _OPTIONAL:
            continue
        if isinstance(value, bool) or not (isinstance(value, kind) and least <= value <= most):  # type: ignore[operator]
            raise InputError(f"{name} is {value!r}. Give {wanted}.", parameter=name)
