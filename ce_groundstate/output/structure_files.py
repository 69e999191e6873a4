"""Orderings in the formats of other programs."""

from __future__ import annotations

import io
import math
import warnings
from collections.abc import Iterable
from itertools import groupby
from pathlib import Path
from typing import Any

from pymatgen.io.cif import CifWriter
from pymatgen.io.vasp.inputs import Poscar

from ..adapters.atat import format_str_out
from ..adapters.species import stand_in_elements
from ..adapters.structures import NAME_PROPERTY, to_structure
from ..state import State
from .listing import Item, has_atoms
from .wording import fixed, status

_DECIMALS = 12  # an Ewald energy follows the coordinates


def file_text(item: Item, form: str) -> str:
    """The content of one of an item's files."""
    state = item.state
    if form == "pattern":
        return f"# {_title(item)}\n{state.pattern}\n"
    if form == "atat":
        return format_str_out(state.model, state.ordering)
    if form == "extxyz":
        from ase.io.extxyz import write_xyz

        atoms, text = state.atoms, io.StringIO()
        atoms.info.update(_facts(item))
        write_xyz(text, [atoms])
        return text.getvalue()
    structure = to_structure(state.model, state.ordering, stand_ins=True)
    title = _title(item) + _legend(state, structure.site_properties.get(NAME_PROPERTY, []))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # such as that a noble gas has no electronegativity
        if form == "vasp":
            return Poscar(structure, comment=title).get_str()
        return f"# {title}\n{CifWriter(structure, significant_figures=_DECIMALS)}"


def write_database(path: Path, items: Iterable[Item]) -> None:
    """An ASE database with a row for each item that has atoms."""
    from ase.db import connect

    with connect(path, type="db", use_lock_file=False) as database:
        for item in items:
            if has_atoms(item.state):
                atoms = item.state.atoms
                # A row drops the arrays that ASE does not know.
                kept = (NAME_PROPERTY, "oxi_states")
                data = {key: atoms.arrays[key].tolist() for key in kept if key in atoms.arrays}
                database.write(atoms, _facts(item), data=data)


def _facts(item: Item) -> dict[str, Any]:
    """No key is ``energy``, which ASE would present as a calculator's result."""
    state = item.state
    energies = {
        "energy_per_site": state.energy,
        "formation_energy": state.formation_energy,
        "energy_above_hull": state.energy_above_hull,
        "gap": state.gap,
    }
    known = {k: v for k, v in energies.items() if v is not None and math.isfinite(v)}
    labels = {"name": item.name, "kind": item.kind, "sites": state.sites, "proven": state.proven}
    return labels | known


def _title(item: Item) -> str:
    state = item.state
    claim = status(state.gap, state.proven)
    return f"{item.name}: {fixed(state.energy, 8)} eV per active site from the fit, {claim}"


def _legend(state: State, names: Iterable[str]) -> str:
    """What a CIF or a POSCAR cannot say itself: abstract species, and Fe_up beside Fe_down."""
    stand_ins = stand_in_elements(state.model.lattice)
    legend = "".join(f"; {symbol} stands for {name!a}" for name, symbol in stand_ins.items())
    runs = ", ".join(f"{len(list(run))} {name!a}" for name, run in groupby(names))
    return legend + (f"; atoms in order: {runs}" if runs else "")
