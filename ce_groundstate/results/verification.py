"""`verify`: checking every claim of a result again."""

from __future__ import annotations

import math
import random
import time
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from os import PathLike
from typing import Any

import numpy as np

from ..adapters.parsing.text import read_json
from ..budget import Budget, OutOfTime, available_cores
from ..checks import check_arguments
from ..exceptions import InputError, VerificationError
from ..model.correlations import rounding_noise
from ..model.work import TooMuchWork, limited
from ..proof.check import Checked, check, ewald_allowance
from ..proof.counting import before_barred, check_barred
from ..proof.exact import Mapper
from ..proof.verdict import Gap, Verdict, check_allowed, check_distinct, energies_of, judge
from .ensemble import Ensemble
from .file import read, readable_keys, result_path
from .ground_state import Ranking
from .near_hull import NearHull
from .result import Certified, Result, geometry_of, parts_of

TIME_LIMIT = 3600.0

_TRIAL = 1.0  # seconds of a long task from which its whole time is estimated
_STEP = 5.0  # seconds of announced work in one step other than a scan, per `TIME_LIMIT`
_LARGE_STEP = 40.0  # more where a million orbits are named, or a cell of thousands is folded

_EWALD_SLACK = 1e-11
"""eV by which an Ewald sum may differ between machines. `proven` gets no such allowance."""

_RELEASED_ALLOWANCE = 1e-9  # eV times the Ewald factor: the least that release 0.1 took off a bound
_MOST_EXTRA_SLACK = 1e-8  # eV; a hundredth of the usual tolerance


def verify(result: Result | str | PathLike[str], *, time_limit: float = TIME_LIMIT) -> bool:
    """Check a result's certificates in exact arithmetic, and compare its claims with them.

    A result with an open gap passes too, if the gap it states is true.

    Parameters
    ----------
    result
        A result, its ``result.json``, or the folder that holds that. For an `Ensemble`, each
        hull is checked in turn, with its own `time_limit`. Of a `NearHull`, it is the hull and
        that each ordering belongs on the list, but not that the list is complete.
    time_limit
        Seconds. A result that would take longer is refused as soon as that is clear.

    Returns
    -------
    bool
        True. A claim that does not hold raises instead.

    Raises
    ------
    VerificationError
        With the first claim that is not proven, or if the result is too large to check.
    InputError
        If the file cannot be read as a result.
    """
    check_arguments(time_limit=time_limit)
    source = "The result"
    files: list[Any] = []
    if isinstance(result, str | PathLike):
        source = str(result_path(result))
        data = read_json(source)
        result = read(data, source)
        files = data["hulls"] if isinstance(result, Ensemble) else [data.get("hull", data)]
    if not isinstance(result, Result):
        raise InputError(f"result is a {type(result).__name__}. Give a result, or its path.")
    try:
        allowance = max(time_limit / TIME_LIMIT, 1)
        for saved, part in zip(files, parts_of(result), strict=False):
            _compare_readable(saved["states"], part)
        for part in parts_of(result):
            _verify(part, Budget(time_limit, available_cores()), allowance)
        if isinstance(result, Ranking):
            with limited(allowance * (_LARGE_STEP + _listing_seconds(result))):
                _verify_counts(result, files[0] if files else {})
        if isinstance(result, NearHull):
            _verify_near(result)
    except (OutOfTime, TooMuchWork):
        raise VerificationError(
            f"{source} is too large to check with a time_limit of {time_limit:g} s, so nothing in "
            "it is confirmed. If it comes from a long search, give a longer one."
        ) from None
    except (ValueError, IndexError, ArithmeticError) as error:
        raise VerificationError(f"{source} is rejected: {str(error).rstrip('.')}.") from None
    return True


def _verify(result: Certified, budget: Budget, allowance: float) -> None:
    """`allowance` multiplies the limits on work, for a caller who gave more than `TIME_LIMIT`."""
    model, question, count = result.model, result.question, len(result.certificates)
    # A large model, or a long list of facets and certificates, may take its time.
    step = allowance * (_STEP + 1e-4 * len(model.terms))
    step += allowance * _listing_seconds(result)
    energies = 1e-5 * len(model.terms) * len(result.state_orderings)
    geometry = 0.005 * len(result.verdict.facets) + 0.05 * count
    slack = _ewald_slack(result) if model.ewald else 0.0

    def checked(n: int, mapper: Mapper) -> Checked:
        certificate = result.certificates[n]
        try:
            large = bool(certificate.joint or certificate.tree)
            with limited(step + allowance * _LARGE_STEP * large):
                found = check(model, certificate, question, mapper)
        except TooMuchWork:
            raise
        except ValueError as error:
            raise ValueError(f"certificate {n + 1} fails, as {error}") from None
        _at_most(certificate.bound, found.bound, slack, f"the bound of certificate {n + 1}")
        return found

    def scan(kernel: Callable[[Any], Any], spans: Sequence[Any]) -> Iterator[Any]:
        mixed = random.Random(0).sample(spans, len(spans))  # so that the first ones are typical
        return _paced(budget.map(kernel, mixed), len(mixed), budget)

    # The scans can take long, so every other claim is tried first, as if they had passed.
    bounds = list(_paced((checked(n, lambda *_: ()) for n in range(count)), count, budget))
    with limited(step + allowance * (energies + geometry)):
        _compare(result.verdict, judge(model, question, result.state_orderings, bounds), slack)
    for n in range(count):
        if result.certificates[n].blocks or result.certificates[n].tree:
            checked(n, scan)


def _listing_seconds(result: Certified) -> float:
    """More time for a list, in proportion to the size of its file."""
    if not isinstance(result, Ranking):
        return 0.0
    orderings = [*result.state_orderings, *(sample.ordering for sample in result.drawn)]
    return sum(1e-3 + 1e-4 * len(ordering.occupation) for ordering in orderings)


def _verify_counts(result: Ranking, saved: dict[str, Any]) -> None:
    """Its split sites, its samples, and the counts that its file states."""
    model, question = result.model, result.question
    if drawn := [sample.ordering for sample in result.drawn]:
        check_allowed(model.lattice, question, drawn)
        check_distinct(model, question, drawn)
    every = [*result.state_orderings, *drawn]
    check_barred(model, question.barred)
    if len(before_barred(model.lattice, every, question.barred)) < len(every):
        raise ValueError("an ordering holds a pair of atoms that it bars")
    slack = _EWALD_SLACK if model.ewald else 0.0
    for n, (sample, energy) in enumerate(zip(result.drawn, energies_of(model, drawn), strict=True)):
        _same(sample.energy, float(energy), slack, f"the energy of sample {n + 1}")
    weights = [sample.weight for sample in result.drawn]
    if weights and not (min(weights) > 0 and math.isclose(math.fsum(weights), 1)):
        raise ValueError("the weights of its samples are not shares of a whole")
    for key, states in (("states", result.states), ("samples", result.samples)):
        for n, (entry, state) in enumerate(zip(saved.get(key, ()), states, strict=False), start=1):
            if entry.get("degeneracy", state.degeneracy) != state.degeneracy:
                raise ValueError(f"the degeneracy of {key[:-1]} {n} is {state.degeneracy}")
    if saved.get("configurations", result.configurations) != result.configurations:
        raise ValueError("its number of configurations is not that of its question")


def _verify_near(near: NearHull) -> None:
    geometry, model = geometry_of(near), near.hull.model
    highest = near.window + 2 * rounding_noise([model])
    for n, ordering in enumerate(near.orderings, start=1):
        x = ordering.fractions(model.lattice)
        excess = model.energy_of(ordering) - geometry.height(np.array(x, dtype=float))
        if excess > highest or not all(c.holds(x) for c in geometry.space.constraints):
            raise ValueError(f"ordering {n} of its list is outside the window")


def _ewald_slack(result: Certified) -> float:
    """Release 0.1 estimated the error of the sum, and the derived bound may be a little more."""
    model = result.model
    with limited(_STEP):
        allowances = [ewald_allowance(model, c) for c in result.certificates if not c.ewald_shape]
    extra = max(allowances, default=0.0) - _RELEASED_ALLOWANCE * abs(model.ewald)
    return _EWALD_SLACK + min(max(extra, 0.0), _MOST_EXTRA_SLACK)


def _paced(answers: Iterator[Any], count: int, budget: Budget) -> Iterator[Any]:
    """Pass `count` answers on, but give up once their pace shows that the time will run out."""
    start = math.inf
    for done, answer in enumerate(answers):
        yield answer
        start = min(start, time.monotonic())  # the first one may have compiled a kernel
        spent = time.monotonic() - start
        if spent > _TRIAL and done and spent / done * (count - 1 - done) > budget.remaining:
            raise OutOfTime


def _compare(claimed: Verdict, found: Verdict, slack: float) -> None:
    states = zip(claimed.energies, found.energies, claimed.states, found.states, strict=True)
    for n, (energy, true_energy, gap, true_gap) in enumerate(states, start=1):
        _same(energy, true_energy, slack, f"the energy of state {n}")
        _compare_gap(gap, true_gap, slack, f"state {n}")
    _compare_gap(claimed.overall, found.overall, slack, "the result")
    if [members for members, _ in claimed.facets] != [members for members, _ in found.facets]:
        raise ValueError("its facets are not those of its states")
    for n, ((_, gap), (_, true_gap)) in enumerate(
        zip(claimed.facets, found.facets, strict=True), start=1
    ):
        _compare_gap(gap, true_gap, slack, f"facet {n}")
    if not found.facets:
        _same(claimed.energy, found.energy, slack, "its energy")
        _at_most(claimed.lower_bound, found.lower_bound, slack, "its lower bound")
        for n, amounts in enumerate(zip(claimed.amounts, found.amounts, strict=True), start=1):
            _same(*amounts, slack, f"the amount of state {n}")
    if found.superfluous:
        raise ValueError(f"state {found.superfluous[0] + 1} is not on the hull")


def _compare_gap(claimed: Gap, found: Gap, slack: float, what: str) -> None:
    if (claimed.proven and not found.proven) or not claimed.gap >= found.gap - slack:
        claim = "is called proven" if claimed.proven else f"claims a gap of {claimed.gap:.6g}"
        raise ValueError(f"{what} {claim}, but the certificates leave a gap of {found.gap:.6g} eV")


def _compare_readable(listed: list[dict[str, Any]], result: Certified) -> None:
    for n, (entry, ordering) in enumerate(zip(listed, result.state_orderings, strict=True), 1):
        for key, value in readable_keys(result.model.lattice, ordering).items():
            if entry.get(key) != value:
                raise ValueError(f"the {key} of state {n} are not those of its occupation")


def _same(claimed: float, found: float, slack: float, what: str) -> None:
    if not abs(claimed - found) <= slack:
        raise ValueError(f"{what} is given as {claimed!r}, but it is {found!r}")


def _at_most(claimed: float, found: float | Fraction, slack: float, what: str) -> None:
    if not claimed - slack <= found:
        raise ValueError(f"{what} is given as {claimed!r}, but only {float(found)!r} is proven")
