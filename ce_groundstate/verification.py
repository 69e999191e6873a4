"""`verify`: checking every claim of a result again."""

from __future__ import annotations

import math
from os import PathLike
from typing import Any

from . import result_file
from .adapters.text import read_json
from .budget import Budget, available_cores
from .exceptions import VerificationError
from .proof.check import check
from .proof.verdict import Gap, Verdict, judge
from .result import Result


def verify(result: Result | str | PathLike[str]) -> bool:
    """Check a result's certificates in exact arithmetic, and compare its claims with them.

    A result with an open gap passes too, if the gap it states is true.

    Parameters
    ----------
    result
        A result, its ``result.json``, or the folder that holds that.

    Returns
    -------
    bool
        True. A claim that does not hold raises instead.

    Raises
    ------
    VerificationError
        With the first claim that is not proven.
    InputError
        If the file cannot be read as a result.
    """
    source, listed = "The result", None
    if not isinstance(result, Result):
        source = str(result_file.result_path(result))
        data = read_json(source)
        result, listed = result_file.decode(data, source), data["states"]
    try:
        _compare(result.verdict, _verdict(result))
        if listed is not None:
            _compare_listing(listed, result_file.encode(result)["states"])
    except (ValueError, IndexError, ArithmeticError) as error:
        raise VerificationError(f"{source} is rejected: {error}.") from None
    return True


def _verdict(result: Result) -> Verdict:
    bounds, budget = [], Budget(workers=available_cores())
    for n, certificate in enumerate(result.certificates, start=1):
        try:
            bounds.append(check(result.model, certificate, result.question.constraints, budget.map))
        except ValueError as error:
            raise ValueError(f"certificate {n} fails, as {error}") from None
        _at_most(certificate.bound, float(bounds[-1].bound), f"the bound of certificate {n}")
    return judge(result.model, result.question, result.state_orderings, bounds)


def _compare(claimed: Verdict, found: Verdict) -> None:
    states = zip(claimed.energies, found.energies, claimed.states, found.states, strict=True)
    for n, (energy, true_energy, gap, true_gap) in enumerate(states, start=1):
        _same(energy, true_energy, f"the energy of state {n}")
        _compare_gap(gap, true_gap, f"state {n}")
    _compare_gap(claimed.overall, found.overall, "the result")
    if [members for members, _ in claimed.facets] != [members for members, _ in found.facets]:
        raise ValueError("its facets are not those of its states")
    for n, ((_, gap), (_, true_gap)) in enumerate(
        zip(claimed.facets, found.facets, strict=True), start=1
    ):
        _compare_gap(gap, true_gap, f"facet {n}")
    if found.amounts:
        _same(claimed.energy, found.energy, "its energy")
        _at_most(claimed.lower_bound, found.lower_bound, "its lower bound")
        for n, amounts in enumerate(zip(claimed.amounts, found.amounts, strict=True), start=1):
            _same(*amounts, f"the amount of state {n}")


def _compare_gap(claimed: Gap, found: Gap, what: str) -> None:
    if (claimed.proven and not found.proven) or not claimed.gap >= found.gap - _rounding(found.gap):
        claim = "is called proven" if claimed.proven else f"claims a gap of {claimed.gap:.6g}"
        raise ValueError(f"{what} {claim}, but the certificates leave a gap of {found.gap:.6g} eV")


def _compare_listing(listed: list[dict[str, Any]], true: list[dict[str, Any]]) -> None:
    for n, (entry, true_entry) in enumerate(zip(listed, true, strict=True), start=1):
        for key in ("fractions", "sites"):
            if entry.get(key) != true_entry[key]:
                raise ValueError(f"the {key} of state {n} are not those of its occupation")


def _same(claimed: float, found: float, what: str) -> None:
    if not abs(claimed - found) <= _rounding(found):
        raise ValueError(f"{what} is given as {claimed:.12g}, but it is {found:.12g}")


def _at_most(claimed: float, found: float, what: str) -> None:
    if not claimed <= found + _rounding(found):
        raise ValueError(f"{what} is given as {claimed:.12g}, but only {found:.12g} is proven")


def _rounding(value: float) -> float:
    """What an Ewald sum may differ by between machines. `proven` gets no such allowance."""
    return 1e-11 + 1e-14 * abs(value) if math.isfinite(value) else 0.0
