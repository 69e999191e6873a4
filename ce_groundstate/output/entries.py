"""States as pymatgen entries."""

from __future__ import annotations

from pymatgen.core import Composition, DummySpecies
from pymatgen.entries.computed_entries import ComputedStructureEntry

from ..crystal.species import symbol_of
from ..crystal.structures import require_geometry
from ..results.encoding import finite
from ..results.result import Certified
from .kinds import listing
from .listing import has_atoms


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
