"""Orderings in the formats of other programs."""

from __future__ import annotations

import io
import math
import re
import warnings
from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from pymatgen.core import Composition, DummySpecies
from pymatgen.core import Lattice as Cell

from ..adapters.structures.atat import format_str_out
from ..crystal.species import LABEL_ARRAYS, mixture, names_of, stand_in_elements, symbol_of
from ..crystal.structures import needs_names, placed_atoms, require_geometry, species_by_name
from ..model.lattice import Lattice
from ..results.encoding import finite
from ..results.result import Certified
from ..results.state import State
from .kinds import listing
from .listing import Item, has_atoms
from .wording import fixed, status

if TYPE_CHECKING:
    from pymatgen.entries.computed_entries import ComputedStructureEntry

_Species = dict[str, Any]
"""The pymatgen species of each name."""

_CELL_TAGS = ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma")
_SITE_TAGS = ("type_symbol", "label", "symmetry_multiplicity", "fract_x", "fract_y", "fract_z")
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
    # pymatgen's writers take twenty times as long, which is a minute for a thousand orderings.
    periods, names, positions = placed_atoms(state.model, state.ordering, state.vectors)
    species = species_by_name(state.model.lattice, stand_ins=True)
    named = needs_names(species)
    title = _title(item) + _legend(state, names if named else [])
    species = {name: species[name] for name in dict.fromkeys(names)}
    if form == "vasp":
        return f"{title}\n{_poscar(periods, names, positions, species, named)}"
    return f"# {title}\n{_cif(periods, names, positions, species, state.model.lattice)}"


def _poscar(
    periods: np.ndarray, names: list[str], positions: np.ndarray, species: _Species, named: bool
) -> str:
    """Each atom's line ends with its species, or with its name where that says too little."""
    ends = {n: n if named and _PLAIN_NAME.fullmatch(n) else str(k) for n, k in species.items()}
    symbols = {name: kind.symbol for name, kind in species.items()}
    blocks = [(symbol, len(list(run))) for symbol, run in groupby(map(symbols.get, names))]
    numbers = "{:21.16f} {:21.16f} {:21.16f}".format
    lines = ["1.0", *(numbers(*row) for row in periods.tolist())]
    lines += [" ".join(map(str, row)) for row in zip(*blocks, strict=True)]
    atoms = zip(positions.tolist(), names, strict=True)
    return "\n".join([*lines, "direct", *(f"{numbers(*x)} {ends[n]}" for x, n in atoms), ""])


def _cif(
    periods: np.ndarray, names: list[str], positions: np.ndarray, species: _Species, host: Lattice
) -> str:
    """In P1, with an atom type for each charge. A site left disordered has a row for each."""
    held = {name: dict(mixture(name) or {kind: 1}) for name, kind in species.items()}
    written = names_of(kind for shares in held.values() for kind in shares)
    types = {kind: name.partition(",")[0] for kind, name in written.items()}
    atoms: Counter[str] = Counter()
    for name, count in Counter(names).items():
        for kind, share in held[name].items():
            atoms[kind.symbol] += count * share
    reduced, whole, units = _formulas(tuple(atoms.items()))
    cell = Cell(periods)
    lines = [f"data_{reduced}", "_symmetry_space_group_name_H-M   'P 1'"]
    for tag, value in zip(_CELL_TAGS, cell.parameters, strict=True):
        lines.append(f"_cell_{tag}   {value:.12f}")
    lines += [
        f"_cell_volume   {cell.volume:.12f}",
        "_symmetry_Int_Tables_number   1",
        f"_chemical_formula_structural   '{reduced}'",
        f"_chemical_formula_sum   '{whole}'",
        f"_cell_formula_units_Z   {units}",
        *_loop("symmetry_equiv_pos", ["site_id", "as_xyz"], ["1  'x, y, z'"]),
    ]
    charges = {name: getattr(kind, "oxi_state", None) for kind, name in types.items()}
    if host.charges or any(charges.values()):
        rows = [f"{kind}  {float(charge or 0)}" for kind, charge in charges.items()]
        lines += _loop("atom_type", ["symbol", "oxidation_number"], rows)
    starts = {n: [(f"{types[k]}  {k.symbol}", x) for k, x in held[n].items()] for n in held}
    rows = []
    for name, (x, y, z) in zip(names, positions.tolist(), strict=True):
        for start, share in starts[name]:  # an Ewald energy follows the coordinates' decimals
            rows.append(f"{start}{len(rows)}  1  {x:.12f}  {y:.12f}  {z:.12f}  {share:.12g}")
    return "\n".join([*lines, *_loop("atom_site", [*_SITE_TAGS, "occupancy"], rows), ""])


def _loop(category: str, tags: Iterable[str], rows: list[str]) -> list[str]:
    return ["loop_", *(f" _{category}_{tag}" for tag in tags), *(f"  {row}" for row in rows)]


@lru_cache(maxsize=64)
def _formulas(atoms: tuple[tuple[str, float], ...]) -> tuple[str, str, int]:
    """The reduced formula, the whole one, and the ratio of the two."""
    composition = Composition(dict(atoms))
    with warnings.catch_warnings(action="ignore"):  # such as on a noble gas's electronegativity
        reduced, units = composition.get_reduced_formula_and_factor()
        return reduced, composition.formula, int(units)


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
    stand_ins = {n: s for n, s in stand_in_elements(state.model.lattice).items() if not mixture(n)}
    legend = "".join(f"; {symbol} stands for {name!a}" for name, symbol in stand_ins.items())
    runs = ", ".join(f"{len(list(run))} {name!a}" for name, run in groupby(names))
    return legend + (f"; atoms in order: {runs}" if runs else "")


def to_entries(result: Certified) -> list[ComputedStructureEntry]:
    """An entry for each distinct ordering that has atoms. See `Certified.entries`."""
    from pymatgen.entries.computed_entries import ComputedStructureEntry  # which takes seconds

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
