"""What a model's species names mean in terms of atoms."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import TYPE_CHECKING

from ..model.hamiltonian import Hamiltonian
from ..model.lattice import VACANCY, Lattice, charge

if TYPE_CHECKING:
    from pymatgen.core import DummySpecies, Element, Species

# A symbol, then a label (Ti_sv, Fe-up, O1) or an oxidation state (Ni3+, Fe2+,spin=4).
_ELEMENT = re.compile(r"([A-Z][a-z]?)(?:[_.\-].*|\d*\.?\d*[+-]?(?:,.*)?)")
_CHARGED = re.compile(r"([A-Za-z_]+)\d*\.?\d*[+-](?:,.*)?")
_SPIN = re.compile(r",spin=(-?\d+\.?\d*)$")


def element_of(model: Hamiltonian, name: str) -> str | None:
    """The chemical element that one of a model's species stands for.

    Parameters
    ----------
    model
        The model, whose other names tell boron from the ``B`` of ``A``, ``B``, ``C``.
    name
        A species or a spectator, such as ``Ni3+`` or ``Ti_sv``.

    Returns
    -------
    str or None
        The element's symbol, or None for a vacancy or an abstract species.
    """
    return elements(model.lattice).get(name)


@lru_cache(maxsize=16)
def elements(lattice: Lattice) -> dict[str, str | None]:
    """The element, or None, of each name but the vacancy: active species, then spectators."""
    from ase.data import chemical_symbols

    found: dict[str, str | None] = {}
    for name in (*lattice.names, *(name for name, _ in lattice.spectators)):
        if name != VACANCY:
            match = _ELEMENT.fullmatch(name)
            found[name] = match[1] if match and match[1] in chemical_symbols[1:] else None
    if None in found.values():
        # Letters that continue an abstract A, B, C are not boron and carbon. A lone O is oxygen.
        for letter in "BCFHIKNOPSUVWY":
            if letter in found and (letter == "B" or found.get(chr(ord(letter) - 1), "") is None):
                found[letter] = None
    return found


@lru_cache(maxsize=16)
def stand_in_elements(lattice: Lattice) -> dict[str, str]:
    """For each abstract species an element the model does not use, for formats that need one."""
    from ase.data import chemical_symbols

    known = elements(lattice)
    # From scandium on, every viewer draws an ordinary atom.
    free = (s for s in chemical_symbols[21:] if s not in known.values() and s not in known)
    return dict(zip((name for name in known if known[name] is None), free, strict=False))


@lru_cache(maxsize=16)
def pymatgen_species(lattice: Lattice) -> dict[str, Element | Species | DummySpecies]:
    """The pymatgen species of each name but the vacancy."""
    from pymatgen.core import DummySpecies, Element, Species

    species: dict[str, Element | Species | DummySpecies] = {}
    for name, element in elements(lattice).items():
        charged, state = _CHARGED.fullmatch(name), float(charge(name))
        spin = float(match[1]) if (match := _SPIN.search(name)) else None
        if element is None:
            symbol = charged[1] if charged else name
            while any(Element.is_valid_symbol(symbol[:n].title()) for n in (1, 2)):
                symbol = f"X{symbol}"  # pymatgen refuses a dummy that starts like an element
            species[name] = DummySpecies(symbol, state, spin=spin)
        elif charged or spin is not None:
            species[name] = Species(element, state if charged else None, spin=spin)
        else:
            species[name] = Element(element)
    return species


def name_of(species: Element | Species | DummySpecies) -> str:
    """Our name for a pymatgen or smol species."""
    from pymatgen.core import DummySpecies

    if isinstance(species, DummySpecies):
        if type(species).__name__ == "Vacancy" or species.symbol == "X":
            return VACANCY
        if not species.oxi_state and species.spin is None:
            return species.symbol
    return str(species)
