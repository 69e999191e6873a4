"""CIF files, read as they are written. What cannot be honoured is refused, and any choice noted."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pymatgen.core import Composition, Element, Lattice, Structure, get_el_sp
from pymatgen.io.cif import CifParser

from ...checks import at
from ...exceptions import InputError
from .cif_rows import Row, read_formula, read_rows
from .cif_setting import agrees, choose
from .cif_sites import MOST_OCCUPANCY, Crystal
from .cif_text import Block, measured, read_blocks, some

NOTES = "reader_notes"
"""The property of a disordered structure that holds what its reader would have the user know."""

ROWS = "cif_rows"
"""Its property with the "species", "occupancy" and "uncertainty" of each row, by the row's label.

The occupancy is that of the structure's sites. If different rows have one label, the later ones
are under the label with #2, #3 and so on after it.
"""

HYDROGEN = "cif_unplaced_hydrogen"
"""Its property if some hydrogen has no position: the labels of any rows said to bind it."""

_LONGEST_BOND = 1.3  # angstrom, from an atom to its hydrogen
_WHOLE_FORMULA = 0.005  # relative; an ordered crystal that is further from its formula lacks a row
_THINNEST = 0.01  # angstrom
_BARE_CHARGE = {"O": "-2", "N": "-3"}  # of the atoms that usually bind hydrogen, without it
_CELL_KIND = re.compile("-(standardized_unitcell|published_cell|niggli_reduced_cell)$")
_MODULATED = "_cell_(wave_vector|modulation)|_space_group_(symop_)?ssg"
_PARAMETERS = ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma")
# What a crystal system leaves no need to list: a value, or the place of the parameter it equals.
_IMPLIED: dict[str, tuple[Any, ...]] = {
    "cubic": (None, 0, 0, "90", "90", "90"),
    "tetragonal": (None, 0, None, "90", "90", "90"),
    "hexagonal": (None, 0, None, "90", "90", "120"),
    "rhombohedral": (None, 0, 0, None, 3, 3),
    "orthorhombic": (None, None, None, "90", "90", "90"),
    "monoclinic": (None, None, None, "90", None, "90"),
}


def parse_cif(path: Path, text: str) -> Structure:
    """The one crystal in a CIF, in its own cell, with `NOTES` among its properties.

    A site's label is those of its rows, joined by "/". A row's species has an oxidation state only
    if the file states one, by its label, its type or its element. A stated 0 is kept as 0.
    """
    notes: list[str] = []
    with at(str(path)):
        block = _only_block(read_blocks(text), notes)
        formula = read_formula(block)
        listed = read_rows(block, formula, notes)
        if not (rows := [row for row in listed if row.occupancy.value > 0 and row.place]):
            raise InputError("no atom has an occupancy above 0. Correct _atom_site_occupancy.")
        if empty := [row for row in listed if row.occupancy.value <= 0]:
            labels = some(row.label for row in empty)
            notes.append(f"These rows have no occupancy above 0, and are left out: {labels}.")
        lattice = _lattice(block)
        if block.mentions("_space_group_(symop_)?magn"):
            return _magnetic(text, rows, notes)
        crystal = choose(block, rows, lattice.matrix, formula)
        structure = _structure(crystal, lattice)
        if block.mentions("_atom_site_moment"):
            if len(crystal.group.operations) == 1 and structure.is_ordered:
                return _magnetic(text, rows, notes)
            notes.append("The magnetic moments are not read, as they have no magnetic group.")
        if block.mentions(_MODULATED):
            notes.append("The modulation is not read: this is the average structure.")
        excused = set() if structure.is_ordered else {"H", *(row.species.symbol for row in empty)}
        notes += crystal.notes + _against_formula(crystal, formula, excused, structure.is_ordered)

    bare = _without_hydrogen(crystal)
    counted = any(row.occupancy.value > 0 and not row.place for row in listed)
    if bare or counted or "H" in formula.keys() - crystal.amounts.keys():
        notes.append(f"{_hydrogen(bare)} has no position, and is left out.")
        if not structure.is_ordered:
            structure.properties[HYDROGEN] = bare
    structure.properties[NOTES] = notes
    if not structure.is_ordered or any(site.shares[1:] for site in crystal.sites):
        structure.properties[ROWS] = _by_label([x for site in crystal.sites for x in site.shares])
    return structure


def cautions(structure: Structure) -> list[str]:
    """The reader's notes, for a use in which no missing charge will be guessed."""
    notes = structure.properties.get(NOTES, [])
    plain = [str(kind) for kind in structure.composition if isinstance(kind, Element)]
    if ROWS in structure.properties and 0 < len(plain) < len(structure.composition):
        return [*notes, f"The file gives charges, but none to {some(plain)}, which will have 0."]
    return notes


def check_hydrogen(structure: Structure, charges: Mapping[str, Any] | None) -> None:
    """Refuse a Coulomb energy that lacks hydrogen, unless the charges of other atoms include it."""
    if (bare := structure.properties.get(HYDROGEN)) is None:
        return
    given = charges if isinstance(charges, Mapping) else {}
    binders, waiting = [], []
    for label, row in structure.properties[ROWS].items():
        kind = get_el_sp(row["species"])
        if label in bare or (not bare and kind.symbol in _BARE_CHARGE):
            binders.append(label)
            keys = [key for key in (label, row["species"], kind.symbol) if key in given]
            charge = given[keys[0]] if keys else getattr(kind, "oxi_state", None)
            if str(charge).removesuffix(".0") in ("None", _BARE_CHARGE.get(kind.symbol)):
                waiting.append(label)
    # If the file does not say which atoms bind it, any one of them will do.
    if waiting if bare else (waiting == binders and (binders or not given)):
        among = f" ({some(waiting)})" if waiting else ""
        raise InputError(
            f"{_hydrogen(waiting if bare else [])} has no position. Add rows for H. Or, for "
            f"orderings without it, give charges= by label{among}, with the whole group's charge "
            "for each atom that binds it: -1 for OH, 0 for water and 1 for NH4."
        )


def _hydrogen(labels: list[str]) -> str:
    return f"The hydrogen on {some(labels)}" if labels else "The file's hydrogen"


def _only_block(blocks: list[Block], notes: list[str]) -> Block:
    """The block with atoms, and with whatever a global block says for all."""
    full = [block for block in blocks if block.column("_atom_site_fract_x")]
    full = [block for block in full if block.mentions("_atom_site_(label|type_symbol)")]
    if not full:
        raise InputError("it lists no atoms in fractional coordinates. Write the CIF again.")
    # The Pauling File gives one crystal in up to three cells.
    entries = {_CELL_KIND.sub("", block.name) for block in full}
    if len(entries) == 1 < len({block.name for block in full}):
        full = full[:1]
        notes.append(f"Of the file's cells of one crystal, data_{full[0].name} is read.")
    if len(full) > 1:
        names = some(f"data_{block.name}" for block in full)
        raise InputError(
            f"it holds {len(full)} structures ({names}). Save the one you want in its own file."
        )
    for block in blocks:
        if block.name.lower() == "global":
            full[0].values = block.values | full[0].values
    return full[0]


def _lattice(block: Block) -> Lattice:
    system = block.text("_space_group_crystal_system", "_symmetry_cell_setting").lower()
    values: list[float] = []
    for name, implied in zip(_PARAMETERS, _IMPLIED.get(system, [None] * 6), strict=True):
        text = block.text(f"_cell_{name}") or implied
        values.append(
            values[text] if isinstance(text, int) else measured(text, f"_cell_{name}").value
        )
    if (
        min(values) > 0
        and max(values[3:]) < min(180, sum(values[3:]) / 2)
        and sum(values[3:]) < 360
    ):
        lattice = Lattice.from_parameters(*values)
        if np.linalg.norm(lattice.inv_matrix, axis=0).max() < 1 / _THINNEST:
            return lattice
    raise InputError("its cell has no volume. Correct the cell's lengths and angles.")


def _structure(crystal: Crystal, lattice: Lattice) -> Structure:
    """The sites in pymatgen's order, with any slight excess of atoms taken off."""
    species, labels, scaled = [], [], []
    for site in crystal.sites:
        if site.is_overfull:
            raise InputError(
                f"the occupancies on the site of {site.label} sum to {site.total:.4g}. Make them "
                f"sum to at most 1 or, if they are different sites, check the space group."
            )
        if (total := site.total) > 1:
            site.shares = [(row, share / total) for row, share in site.shares]
            scaled += [site.label] if total > 1 + 1e-9 else []
        contents: dict[Any, float] = defaultdict(float)
        for row, share in site.shares:
            contents[row.species] += share
        species += [Composition(contents)] * len(site.points)
        labels += [site.label] * len(site.points)
    if scaled:
        crystal.notes.append(
            f"Occupancies that sum to more than 1 were scaled down to 1: {some(scaled)}."
        )
    points = np.vstack([site.points for site in crystal.sites])
    return Structure(lattice, species, points, labels=labels).get_sorted_structure()


def _magnetic(text: str, rows: list[Row], notes: list[str]) -> Structure:
    """gemmi has no magnetic groups, so pymatgen reads these files, with their moments."""
    parser = CifParser.from_str(text, frac_tolerance=0, occupancy_tolerance=MOST_OCCUPANCY)
    try:
        structure = parser.parse_structures(primitive=False, on_error="raise")[0]
    except NotImplementedError:
        raise InputError(
            "a magnetic structure that is modulated, or has shared sites, cannot be read. Give "
            "the CIF of the crystal without its moments."
        ) from None
    if {row.species.symbol for row in rows} != {kind.symbol for kind in structure.composition}:
        raise InputError("not all its atoms can be read. Give each an _atom_site_type_symbol.")
    structure.properties[NOTES] = notes
    if not structure.is_ordered:
        structure.properties[ROWS] = _by_label([(row, row.occupancy.value) for row in rows])
    return structure


def _without_hydrogen(crystal: Crystal) -> list[str]:
    """The labels of the rows that are said to bind hydrogen, and have none beside them."""
    held = [(row, site.points) for site in crystal.sites for row, _ in site.shares]
    hydrogen = np.vstack([np.empty((0, 3)), *(at for row, at in held if row.species.symbol == "H")])
    return [
        row.label
        for row, points in held
        if row.has_hydrogen and not (crystal.distances(hydrogen, points[0]) < _LONGEST_BOND).any()
    ]


def _against_formula(
    crystal: Crystal, formula: dict[str, float], excused: set[str], ordered: bool
) -> list[str]:
    """A file that was cut short shows in its formula. So does one whose occupancies were edited."""
    amounts = crystal.amounts
    missing = formula.keys() - amounts.keys() - excused
    close = agrees(crystal, formula, _WHOLE_FORMULA) if ordered else agrees(crystal, formula)
    if not formula or (close and not missing and amounts.keys() <= formula.keys()):
        return []
    has, says = (" ".join(f"{s}{n:.4g}" for s, n in sorted(x.items())) for x in (amounts, formula))
    if missing == {"H"}:
        raise InputError(
            f"its formula, {says}, has hydrogen, but no row gives H a position. Add rows for H or, "
            "to do without it, delete the _chemical_formula lines."
        )
    if missing or ordered:
        raise InputError(
            f"the atoms disagree with the file's chemical formula: the cell has {has}, and the "
            f"formula is {says}. Copy the whole file again or, if you changed its atoms, delete "
            "the _chemical_formula lines."
        )
    return [f"The occupancies give {has}, and disagree with the formula {says}, which is ignored."]


def _by_label(shares: list[tuple[Row, float]]) -> dict[str, dict[str, Any]]:
    rows: dict[str, dict[str, Any]] = {}
    for row, share in shares:
        entry = {
            "species": str(row.species),
            "occupancy": share,
            "uncertainty": row.occupancy.uncertainty,
        }
        key, number = row.label, 1
        while rows.setdefault(key, entry) != entry:
            number += 1
            key = f"{row.label}#{number}"
    return rows
