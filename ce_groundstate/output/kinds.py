"""How each kind of result is shown: its tables, its words, its files and its JSON."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ..crystal.units import PER_SITE, Unit, given_unit, shown_unit
from ..results.encoding import finite
from ..results.ensemble import Ensemble
from ..results.ground_state import GroundState, Ranking
from ..results.hull import Hull
from ..results.near_hull import NearHull
from ..results.result import Result, geometry_of, parts_of
from . import summary as words
from . import tables
from .listing import Item, Row, itemised, record
from .tables import Captioned, Table
from .wording import printable

Groups = dict[str, Sequence[Row]]


class Kind(NamedTuple):
    """One row of `KINDS`.

    Attributes
    ----------
    groups
        The orderings that get files, by `Item.kind`.
    keys
        What ``--json`` adds to the keys of every result.
    pictures
        For each file, the result whose `plot` draws it.
    """

    tables: Callable[[Any, Unit, bool], Captioned]
    sentences: Callable[[Any, Unit], list[str]]
    groups: Callable[[Any], Groups]
    keys: Callable[[Any], dict[str, Any]]
    pictures: Callable[[Any], Mapping[str, Any]] = lambda result: {"hull.png": result}


def _rows(states: Sequence[Any]) -> list[Row]:
    return [(state, {}) for state in states]


def _ground_state_groups(result: GroundState) -> Groups:
    groups: Groups = {
        "state": [(state, {"amount": amount}) for state, amount in result.phases],
        "ordering": _rows(result.orderings),
    }
    if (supercell := result.question.supercell) is not None:
        (state,) = result.states
        groups["supercell"] = _rows([replace(state, ordering=state.ordering.on(supercell))])
    return groups


def _ensemble_groups(ensemble: Ensemble) -> Groups:
    keys = ("probability", "proven_probability")
    return {"state": [(r.state, {key: getattr(r, key) for key in keys}) for r in ensemble.states]}


def _hull_keys(hull: Hull) -> dict[str, Any]:
    facets = [
        {
            "states": list(members),
            "chemical_potentials": {k: finite(v) for k, v in facet.chemical_potentials.items()},
            "gap": finite(facet.gap),
            "proven": facet.proven,
        }
        for facet, (members, _) in zip(hull.facets, hull.verdict.facets, strict=True)
    ]
    return {"facets": facets}


def _minimum_keys(result: GroundState | Ranking) -> dict[str, Any]:
    bounds = {"energy": result.energy, "lower_bound": finite(result.lower_bound)}
    return {"scope": result.scope, **bounds, "complete_up_to": result.complete_up_to}


KINDS: dict[type, Kind] = {
    Hull: Kind(tables.of_hull, words.of_hull, lambda r: {"state": _rows(r.states)}, _hull_keys),
    GroundState: Kind(
        tables.of_ground_state, words.of_ground_state, _ground_state_groups, _minimum_keys
    ),
    Ranking: Kind(
        tables.of_ranking,
        words.of_ranking,
        lambda ranking: {"ordering": _rows(ranking.orderings), "sample": _rows(ranking.samples)},
        lambda ranking: _minimum_keys(ranking) | {"configurations": ranking.configurations},
        lambda _: {},
    ),
    NearHull: Kind(
        tables.of_near_hull,
        words.of_near_hull,
        lambda near: {"state": _rows(near.hull.states), "near": _rows(near.states)},
        lambda near: _hull_keys(near.hull) | {"complete_up_to": near.max_sites},
        lambda near: {"hull.png": near.hull, "near.png": near},
    ),
    Ensemble: Kind(
        tables.of_ensemble,
        words.of_ensemble,
        _ensemble_groups,
        lambda ensemble: {"fits": len(ensemble.hulls)},
        lambda ensemble: {"hull.png": ensemble} if len(ensemble.hulls[0].axes) in (1, 2) else {},
    ),
}


def kind_of(result: Result) -> Kind:
    """The row for a result."""
    return next(KINDS[own] for own in type(result).__mro__ if own in KINDS)


def _unit(result: Result, per: str | None) -> Unit:
    """A ranking is of one cell, so it has no formula unit unless one is given."""
    choose = given_unit if parts_of(result)[0].question.ranked else shown_unit
    return choose(geometry_of(result).space, per)


def summary(result: Result, per: str | None = None) -> str:
    """See `Result.summary`."""
    return printable(" ".join(kind_of(result).sentences(result, _unit(result, per))))


def table(result: Result, per: str | None = None, brief: bool = False) -> Table:
    """See `Result.table`."""
    return Table.of(kind_of(result).tables(result, _unit(result, per), brief), summary(result, per))


def listing(result: Result, formats: Sequence[str]) -> list[Item]:
    """Every ordering, numbered like the rows of the table."""
    return itemised(kind_of(result).groups(result), formats)


def report(
    result: Result, formats: Sequence[str], per: str | None, written: set[str]
) -> dict[str, Any]:
    """What ``--json`` prints, with null for whatever is not finite, and only files `written`."""
    parts, unit = parts_of(result), given_unit(geometry_of(result).space, per)
    groups = kind_of(result).groups(result)
    records: dict[str, list[Any]] = {kind: [] for kind in ("state", *groups)}
    for item in itemised(groups, formats):
        whole = set(item.files.values()) <= written
        records[item.kind].append(record(item if whole else replace(item, files={}), unit))
    data = {
        "proven": result.proven,
        "gap": finite(result.gap),
        "status": result.status,
        "exhaustive_up_to": min(part.exhaustive_up_to for part in parts),
        "scope": "lattice",
        "interrupted": any(part.interrupted for part in parts),
        "notes": list(dict.fromkeys(note for part in parts for note in part.notes)),
        "summary": summary(result, per or PER_SITE.name),
        "axes": list(parts[0].axes),
        **kind_of(result).keys(result),
    }
    for cell in records.pop("supercell", ()):
        data["supercell_files"] = cell["files"]
    return data | {kind if kind == "near" else f"{kind}s": rows for kind, rows in records.items()}
