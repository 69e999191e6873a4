"""Orderings in the formats of other programs."""

from __future__ import annotations

import io
import math
import re
import warnings
from collections.abc import Iterable
from itertools import groupby
from pathlib import Path
from typing import Any

from pymatgen.core import Composition, DummySpecies, Structure
from pymatgen.entries.computed_entries import ComputedStructureEntry
from pymatgen.io.cif import CifWriter
from pymatgen.io.vasp.inputs import Poscar

from ..adapters.structures.atat import format_str_out
from ..crystal.species import LABEL_ARRAYS, NAME_PROPERTY, names_of, stand_in_elements, symbol_of
from ..crystal.structures import require_geometry, to_structure
from ..results.encoding import finite
from ..results.result import Certified
from ..results.state import State
from .kinds import listing
from .listing import Item, has_atoms
from .wording import fixed, status

_DECIMALS = 12  # an Ewald energy follows the coordinates
_PLAIN_NAME = re.compile(r"[\w.,=+-]+", re.ASCII)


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
    structure = to_structure(state.model, state.ordering, stand_ins=True, vectors=state.vectors)
    title = _title(item) + _legend(state, structure.site_properties.get(NAME_PROPERTY, []))
    with warnings.catch_warnings(action="ignore"):  # such as on a noble gas's electronegativity
        if form == "vasp":
            return _poscar(structure, title)
        writer = CifWriter(structure, significant_figures=_DECIMALS)
        if state.model.lattice.charges:
            _list_charges(writer, structure)
        return f"# {title}\n{writer}"


def _poscar(structure: Structure, title: str) -> str:
    """pymatgen ends each atom's line with its species. Where that says too little, a name does."""
    lines = Poscar(structure, comment=title).get_str().splitlines()
    if NAME_PROPERTY in structure.site_properties:
        names = structure.site_properties[NAME_PROPERTY]
        for n, name in enumerate(names, start=len(lines) - len(names)):
            if _PLAIN_NAME.fullmatch(name):
                lines[n] = f"{lines[n].rpartition(' ')[0]} {name}"
    return "\n".join(lines) + "\n"


def _list_charges(writer: CifWriter, structure: Structure) -> None:
    """Give each charge an atom type. pymatgen merges those whose names round alike."""
    (block,) = writer.cif_file.data.values()
    types = {kind: name.partition(",")[0] for kind, name in names_of(structure.species).items()}
    charges = {types[kind]: float(getattr(kind, "oxi_state", None) or 0) for kind in types}
    loop = ["_atom_type_symbol", "_atom_type_oxidation_number"]
    if loop not in block.loops:  # it is left out if any atom has no oxidation state
        block.loops.append(loop)
    block.data["_atom_type_symbol"] = list(charges)
    block.data["_atom_type_oxidation_number"] = list(charges.values())
    block.data["_atom_site_type_symbol"] = [types[kind] for kind in structure.species]


def write_database(path: Path, items: Iterable[Item]) -> None:
    """An ASE database with a row for each item that has atoms."""
    from ase.db import connect

    with connect(path, type="db", use_lock_file=False) as database:
        for item in items:
            if has_atoms(item.state):
                atoms = item.state.atoms
                kept = (key for key in LABEL_ARRAYS if key in atoms.arrays)
                data = {key: atoms.arrays[key].tolist() for key in kept}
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
    if state.scope == "suggested":
        return f"{item.name}: to be computed"
    if state.scope == "sample":
        return f"{item.name}: {fixed(state.energy, 8)} eV per active site, drawn at random"
    claim = status(state.gap, state.proven, state.scope)
    source = {"ranking": "", "computed": " as computed"}.get(state.scope, " from the fit")
    return f"{item.name}: {fixed(state.energy, 8)} eV per active site{source}, {claim}"


def _legend(state: State, names: Iterable[str]) -> str:
    """What a CIF or a POSCAR cannot say itself: abstract species, and Fe_up beside Fe_down."""
    stand_ins = stand_in_elements(state.model.lattice)
    legend = "".join(f"; {symbol} stands for {name!a}" for name, symbol in stand_ins.items())
    runs = ", ".join(f"{len(list(run))} {name!a}" for name, run in groupby(names))
    return legend + (f"; atoms in order: {runs}" if runs else "")


def to_entries(result: Certified) -> list[ComputedStructureEntry]:
    """An entry for each distinct ordering that has atoms. See `Certified.entries`."""
    require_geometry(result.model)
    entries = {}
    for item in listing(result, ()):
        state = item.state
        if item.kind == "supercell" or state.ordering in entries or not has_atoms(state):
            continue
        structure = state.structure
        # A phase diagram would take Ni3+ and Ni4+ for two components.
        elements = Composition()
        for kind, count in structure.composition.items():
            abstract = isinstance(kind, DummySpecies)
            symbol = symbol_of(kind)
            elements += Composition({DummySpecies(symbol) if abstract else symbol: count})
        entries[state.ordering] = ComputedStructureEntry(
            structure,
            state.total_energy,
            composition=elements,
            parameters={"source": "cluster expansion"},
            data={"proven": state.proven, "gap": finite(state.gap), "sites": state.sites},
            entry_id=item.name,
        )
    return list(entries.values())
