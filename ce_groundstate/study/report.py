"""A study's table, summary, JSON and files."""

from __future__ import annotations

import math
import shutil
from collections.abc import Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..analysis.voltage import VoltageCurve
from ..crystal.structures import formula
from ..crystal.units import Unit, given_unit, shown_unit
from ..exceptions import InputError
from ..output.folder import draw, fill_items, fill_voltages
from ..output.listing import Item, checked_formats, itemised, record
from ..output.tables import Column, Table, state_columns
from ..output.wording import conditions, counted, gap_size, listed, printable
from ..proof.verdict import Gap, Verdict
from ..results.encoding import finite
from ..results.hull import Hull
from .log import FIT_HULL, Log, refuse_result
from .outlook import CONFIDENCE
from .review import FIRST_FIT, Review

_MOST_NAMED = 3  # structures in one sentence
_SHOWN = 1e-6  # eV per active site: a fall that is less is none


class Standing(NamedTuple):
    """Where a study stands."""

    review: Review
    converged: bool
    log: Log


def table(standing: Standing, per: str | None) -> Table:
    """See `Study.table`."""
    review, tables = standing.review, []
    if computed := review.computed:
        unit = shown_unit(computed.space, per)
        labels = [review.lowest[state.ordering].label for state in computed.states]
        columns = state_columns(computed.hull, computed.states, unit)
        tables.append(
            ("The hull of the computed energies:", [*columns, Column("from", "", labels, False)])
        )
    return Table.of(tables, summary(standing, per))


def summary(standing: Standing, per: str | None) -> str:
    """See `Study.summary`."""
    review = standing.review
    unit = shown_unit(review.subject.space, per)
    parts = [_count(standing), _risk(standing, unit), *_lost(review, unit), *_odd(review)]
    parts += _proof(standing, unit)
    return printable(" ".join(parts))


def _count(standing: Standing) -> str:
    records = standing.review.records
    states = standing.review.computed.states if standing.review.computed else ()
    moved = sum(r.energy is not None and r.start not in (None, r.ordering) for r in records)
    counts = {
        "relaxed into another ordering": moved,
        "set aside": sum(record.energy is None for record in records),
    }
    some = listed([f"{count} {what}" for what, count in counts.items() if count])
    text = f"The hull of {counted(len(records), 'calculation')}{f' ({some})' if some else ''} has "
    text = f"{text}{counted(len(states), 'state')}." if records else "Nothing is computed yet."
    pending = len(standing.log.pending)
    return f"{text} Pending: {pending}." if pending else text


def _conditions(review: Review) -> str:
    """The constraints, as the claims of a search word them."""
    subject = review.subject
    nothing = Verdict(Gap(math.inf, False), (), ())
    return conditions(Hull(subject.host, subject.question, (), (), nothing))


def _risk(standing: Standing, unit: Unit) -> str:
    review = standing.review
    subject, outlook = review.subject, review.outlook
    among = "the other given candidates"
    if subject.given is None:
        sites = counted(subject.max_sites, "active site")
        among = f"other orderings of up to {sites}{_conditions(review)}"
    if review.exhausted:
        return f"There are no {among.removeprefix('the ')} left to compute."
    if outlook.risk == math.inf:
        enough = f"{FIRST_FIT + len(subject.space.axes)} orderings"
        lacking = "the end members" if np.isinf(outlook.heights).any() else enough
        return f"Not converged: the risk cannot be estimated without the energies of {lacking}."
    assert review.fit is not None
    fall = f"by more than {gap_size(outlook.risk, unit)}" if outlook.risk > _SHOWN else "at all"
    tolerance, error = (1000 * unit.energy(e) for e in (subject.tolerance, review.fit.error))
    return (
        f"{'Converged' if standing.converged else 'Not converged'}, with a tolerance of "
        f"{tolerance:g} meV/{unit.name}. The risk is an estimate and no proof: in {CONFIDENCE:.0%} "
        f"of the fit's draws, {among} do not lower this hull {fall}. The fit's leave-one-out "
        f"error is {error:.2g} meV/{unit.name}."
    )


def _lost(review: Review, unit: Unit) -> list[str]:
    """What the risk leaves out."""
    failed = {o for r in review.records if r.energy is None for o in (r.start, r.ordering)}
    if not (lost := [o for o in review.lost if o in failed]):
        return []
    text = f"The risk leaves out {counted(len(lost), 'ordering')} that gave no energy"
    if review.outlook.posterior is None:
        return [f"{text}."]
    pool = review.subject.candidates.pool(lost)
    falls = review.height(pool.fractions) - pool.correlations @ review.outlook.posterior.mean
    named = [
        f"{formula(review.subject.host, lost[n])} "
        + (f"{gap_size(falls[n], unit)} below" if falls[n] < math.inf else "outside")
        for n in np.argsort(-falls)[:_MOST_NAMED]
        if falls[n] > review.subject.tolerance
    ]
    return [f"{text}; the fit puts {listed(named)} the hull." if named else f"{text}."]


def _odd(review: Review) -> list[str]:
    """A wrong energy that is too low would make the whole hull wrong."""
    if review.outlook.posterior is None or not (review.fit and review.computed):
        return []
    on_hull = {review.lowest[state.ordering].label for state in review.computed.states}
    odd = [label for label in review.fit.outliers if label in on_hull][:_MOST_NAMED]
    text = f"On the hull, but far from what the others predict: {'; '.join(odd)}."
    return [f"{text} Check each, and skip it if it is wrong."] if odd else []


def _proof(standing: Standing, unit: Unit) -> list[str]:
    if not (bound := standing.log.bound):
        return []
    rivals = f"ordering of any size{_conditions(standing.review)}"
    text = f"The search gave no lower bound for the fit, so nothing is proven of every {rivals}."
    if bound.depth < math.inf:
        text = (
            f"By the fit, and not counting its error, no {rivals} lies more than "
            f"{gap_size(bound.depth, unit)} below this hull, at the compositions that it spans."
        )
    found = "The search found none below it."
    if bound.found > _SHOWN:
        found = (
            f"The lowest that the search found, with {counted(bound.sites, 'site')}, lies "
            f"{1000 * unit.energy(bound.found):.2g} meV/{unit.name} below it by the fit."
        )
    return [text, found]


def _items(review: Review, formats: Sequence[str]) -> list[Item]:
    states = review.computed.states if review.computed else ()
    return itemised({"state": [(state, {}) for state in states]}, checked_formats(formats))


def as_json(standing: Standing, formats: Sequence[str], per: str | None) -> dict[str, Any]:
    """What the command prints with ``--json``."""
    review, subject = standing.review, standing.review.subject
    space = subject.space
    return {
        "calculations": len(review.records),
        "pending": len(standing.log.pending),
        "converged": standing.converged,
        "risk": finite(review.risk),
        "tolerance": subject.tolerance,
        "error": review.fit and finite(review.fit.error),
        "bound": standing.log.bound and finite(standing.log.bound.depth),
        "axes": [space.names[n] for n in space.axes],
        "states": [record(item, given_unit(space, per)) for item in _items(review, formats)],
        "set_aside": [
            {"label": r.label, "reason": r.reason} for r in review.records if r.energy is None
        ],
        "history": [[count, finite(risk)] for count, risk in sorted(standing.log.history.items())],
        "summary": summary(standing, per),
    }


def write(
    standing: Standing,
    folder: str | PathLike[str] | None,
    formats: str | Sequence[str],
    per: str | None,
    curve: VoltageCurve | None = None,
) -> list[Path]:
    """See `Study.write`."""
    from .plots import plot_hull, plot_risk

    review, log = standing.review, standing.log
    if (computed := review.computed) is None:
        raise InputError("The study has no energy yet. Run it, or add some calculations.")
    unit, formats = shown_unit(computed.space, per), checked_formats(formats)
    with log.locked(folder) as held:
        refuse_result(held)
        stage = held.stage
        stage.mkdir()
        try:
            fill_items(stage, _items(review, formats), formats, given_unit(computed.space, per))
            draw(stage / "hull.png", lambda ax: plot_hull(computed, review.outlook, ax, True, unit))
            draw(
                stage / "risk.png",
                partial(plot_risk, standing.log.history, review.subject.tolerance),
            )
            (stage / "summary.txt").write_text(f"{table(standing, per)}\n", encoding="utf-8")
            if curve is not None:
                fill_voltages(stage, curve)
            if review.fit is not None:
                review.fit.save(stage / "fit.json")
            names = sorted(path.name for path in stage.iterdir())
            held.refuse_foreign(names)
            held.exchange(names)
            if held.path == log.folder and not standing.log.bound:  # it was of an earlier fit
                (held.path / FIT_HULL).unlink(missing_ok=True)
        except OSError as error:
            raise InputError(
                f"{held.path} cannot be written to: {error}. Check its permissions and space."
            ) from error
        finally:
            shutil.rmtree(stage, ignore_errors=True)
    return [held.path / name for name in names]
