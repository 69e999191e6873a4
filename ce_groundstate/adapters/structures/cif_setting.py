"""Which crystal a CIF means, where its symmetry can be read in more than one way."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...checks import quote
from ...crystal.species import TOO_CLOSE, covalent_radius
from ...exceptions import InputError
from .cif_rows import Row
from .cif_sites import Crystal, Site, build
from .cif_symmetry import Group, in_pymatgen_order, listed_group, named_groups, names_given
from .cif_text import Block, measured, some

_EXACT_SHAPE = 1e-5
_STRAINED = 0.005  # a cell this far from its group's shape was not just rounded
_OTHER_SHAPE = 0.1  # and one this far was not just strained
_COLLISION = 0.5  # angstrom; far shorter than any bond
_SAME_AMOUNT = 0.03  # relative; formulas are rounded
_NO_SYMMETRY = Group("P 1", np.eye(4)[None])
_LIST_THEM = "List the operations under _space_group_symop_operation_xyz"


def choose(block: Block, rows: list[Row], cell: np.ndarray, formula: dict[str, float]) -> Crystal:
    """The rows in the one setting that the file states, or that the rest of the file bears out."""
    listed = listed_group(block)
    groups, conflict = _candidates(block, listed, cell)
    crystals = [build(rows, group, cell) for group in groups]
    if listed and groups[0] is listed:  # a file may name its group, and list every atom in P1
        crystals[1:] = [c for c in crystals[1:] if _size(c) != _size(crystals[0])]
    crystal = crystals[0]
    if len(crystals) > 1:
        crystal, reason = _by_evidence(crystals, block, formula, conflict)
        others = some(other.group.name for other in crystals if other is not crystal)
        crystal.notes.append(
            f"The symmetry is read as {crystal.group.name} and not as {others}, {reason}."
        )
    named = [group for group in named_groups(block)[0] if len(group.operations) > 1]
    if listed and named and not any(group.holds(listed.operations) for group in named):
        crystal.notes.append(
            f"The listed symmetry operations are used, and are not those of {named[0].name}."
        )
    elif listed and listed not in groups:
        crystal.notes.append(
            f"The list of symmetry operations is completed to {crystal.group.name}."
        )
    if crystal.group is not listed and crystal.group is not _NO_SYMMETRY:
        notes = crystal.notes
        crystal = build(rows, in_pymatgen_order(crystal.group, block), cell)
        crystal.notes = notes
    _check(crystal, block, formula)
    return crystal


def _candidates(block: Block, listed: Group | None, cell: np.ndarray) -> tuple[list[Group], bool]:
    """The groups that may be meant, the likeliest first, and whether they contradict each other."""
    named, conflict = named_groups(block)
    fitting = [group for group in named if group.misfit(cell) < _EXACT_SHAPE]
    fitting = fitting or [group for group in named if group.misfit(cell) < _STRAINED]
    if listed and listed.is_closed():
        # The list overrules the names, unless it may be the start of the named group's.
        larger = [
            g for g in fitting if g.holds(listed.operations) and not listed.holds(g.operations)
        ]
        return [listed, *larger], True
    if listed:
        if named := [group for group in named if group.holds(listed.operations)]:
            return named, conflict
        raise InputError(
            f"its {len(listed.operations)} symmetry operations are not a group. Copy the whole "
            "list again, or delete it and name the space group."
        )
    if named:
        return fitting or [min(named, key=lambda group: group.misfit(cell))], conflict
    if names_given(block) or block.mentions("_space_group_(symop_)?ssg"):
        raise InputError(
            f"the space group {quote(', '.join(names_given(block)))} is not known. {_LIST_THEM}, "
            "or write the crystal in P1."
        )
    return [_NO_SYMMETRY], False


def _by_evidence(
    crystals: list[Crystal], block: Block, formula: dict[str, float], conflict: bool
) -> tuple[Crystal, str]:
    """The crystal that passes the tests which the others fail, and why it is the one."""
    tests: dict[str, Callable[[Crystal], bool]] = {
        "multiplicities": lambda c: not c.miscounted,
        "formula and Z": lambda c: _fills_cell(c, block, formula),
        "formula": lambda c: agrees(c, formula),
        "distances between atoms": lambda c: not _is_crowded(c),
        "charges": _is_neutral,
        "list of atoms": lambda c: not c.repeated,
    }
    for name, test in tests.items():
        crystals = list(filter(test, crystals)) or crystals
        if len(crystals) == 1:
            return crystals[0], f"to agree with the file's {name}"
    first, second = crystals[:2]
    if conflict:
        raise InputError(
            f"its symmetry may be {first.group.name} or {second.group.name}, which give different "
            "crystals. Correct the space group's name or number, or list all its operations."
        )
    # Coordinates such as 0 and 1/4 are special in the setting that they were written for.
    fewest = min(crystals, key=_size)
    reason = "it is the usual one" if fewest is first else "it gives the fewest sites"
    return fewest, f"only because {reason}. If that is wrong, give the setting in the file's symbol"


def _check(crystal: Crystal, block: Block, formula: dict[str, float]) -> None:
    """Refuse, or note, what speaks against the symmetry that was chosen."""
    name, misfit = crystal.group.name, crystal.group.misfit(crystal.cell)
    if misfit > _OTHER_SHAPE:
        raise InputError(
            f"the cell's lengths and angles do not have the symmetry of {name}. Correct the cell, "
            "or the space group and its axes."
        )
    if misfit > _STRAINED:
        crystal.notes.append(f"The cell is strained by {misfit:.1%} from the symmetry of {name}.")
    if crystal.group is _NO_SYMMETRY:
        expected = _formula_units(block) * sum(formula.values())
        if crystal.miscounted or sum(crystal.amounts.values()) < expected * (1 - _SAME_AMOUNT):
            raise InputError(
                "it gives no symmetry, and lists fewer atoms than its multiplicities or Z call "
                "for. Name the space group under _space_group_name_H-M_alt."
            )
    if len(crystal.group.operations) > 1:
        _refuse_collisions(crystal)
    # Some programs write 1 for every atom.
    if wrong := [(row, n) for row, n in crystal.miscounted if row.multiplicity != 1]:
        listed = some(f"{row.label} has {n} and not {row.multiplicity}" for row, n in wrong)
        crystal.notes.append(
            f"The numbers of sites differ from the file's multiplicities: {listed}. Check the "
            "space group and its origin."
        )


def agrees(crystal: Crystal, formula: dict[str, float], within: float = _SAME_AMOUNT) -> bool:
    """Whether the elements that both have are in the proportions of the formula."""
    ratios = [n / formula[symbol] for symbol, n in crystal.amounts.items() if symbol in formula]
    return not ratios or max(ratios) - min(ratios) < within * max(ratios)


def _formula_units(block: Block) -> float:
    try:
        return measured(block.text("_cell_formula_units_z"), "Z").value
    except InputError:
        return 0


def _fills_cell(crystal: Crystal, block: Block, formula: dict[str, float]) -> bool:
    units = _formula_units(block)
    return all(
        math.isclose(n, units * formula.get(symbol, 0), rel_tol=_SAME_AMOUNT)
        for symbol, n in crystal.amounts.items()
    )


def _is_neutral(crystal: Crystal) -> bool:
    charges = [
        getattr(row.species, "oxi_state", math.nan) * share * len(site.points)
        for site in crystal.sites
        for row, share in site.shares
    ]
    return abs(sum(charges)) <= _SAME_AMOUNT * sum(map(abs, charges))


def _size(crystal: Crystal) -> int:
    return sum(len(site.points) for site in crystal.sites)


def _contacts(crystal: Crystal) -> Iterator[tuple[Site, np.ndarray]]:
    """Each site, and how far every position in the cell is from one of its own."""
    points = np.vstack([site.points for site in crystal.sites])
    own = 0
    for site in crystal.sites:
        distances = crystal.distances(points, points[own])
        distances[own] = math.inf
        own += len(site.points)
        yield site, distances


def _everywhere(crystal: Crystal, value: Callable[[Site], Any]) -> np.ndarray:
    return np.repeat(list(map(value, crystal.sites)), [len(site.points) for site in crystal.sites])


def _radius(site: Site) -> float:
    return min(covalent_radius(row.species.symbol) for row, _ in site.shares)


def _is_crowded(crystal: Crystal) -> bool:
    """Whether sites that are too close for two atoms hold more than one between them."""
    totals, radii = _everywhere(crystal, lambda site: site.total), _everywhere(crystal, _radius)
    for site, distances in _contacts(crystal):
        ratios = distances / (radii + _radius(site))
        # Two images of a half-filled site in one place are a split site, but three are too many.
        beside = max(
            totals[ratios < TOO_CLOSE].max(initial=0), totals[ratios < TOO_CLOSE / 2].sum()
        )
        if site.is_overfull or (beside and site.total + beside > 1 + _SAME_AMOUNT):
            return True
    return False


def _refuse_collisions(crystal: Crystal) -> None:
    """Two full sites in nearly one place are what a wrong group or origin makes."""
    spacing = np.cbrt(abs(np.linalg.det(crystal.cell)) / _size(crystal))
    limit = min(_COLLISION, spacing / 4)  # a model lattice may have any scale
    full = _everywhere(crystal, lambda site: site.total > 1 - _SAME_AMOUNT)
    for site, distances in _contacts(crystal):
        if site.total > 1 - _SAME_AMOUNT and (near := full & (distances < limit)).any():
            other = _everywhere(crystal, lambda site: site.label)[near][0]
            raise InputError(
                f"with {crystal.group.name}, full sites of {site.label} and {other} are only "
                f"{distances[near][0]:.2f} A apart. Check the space group, its origin and their "
                "coordinates or, if they are a split site, lower their occupancies."
            )
