"""What a model's species names mean, and which of them the atoms of a structure may be."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from ..exceptions import InputError
from ..model.lattice import VACANCY, Lattice, exact_charge

if TYPE_CHECKING:
    from pymatgen.core import Composition, DummySpecies, Element, PeriodicSite, Species

    AnySpecies = Element | Species | DummySpecies

ABSTRACT = "X"
"""The declared element of a species that has none, although its name reads like one."""

NAME_PROPERTY = "species_name"
"""The site property that tells apart species which pymatgen cannot, such as Fe_up and Fe_down."""

LABEL_ARRAYS = (NAME_PROPERTY, "oxi_states")
"""The arrays of ``Atoms`` that tell the species of one element apart. A database row drops them."""

EXACT = 1e-6
"""An occupancy this near to a fraction is that fraction, and has not been rounded."""

TOO_CLOSE = 0.6
"""No two atoms are this share of their covalent radii apart. The shortest bonds have over 0.65."""

_UNKNOWN_RADIUS = 0.8  # angstrom, for a species that is no element
_ROUNDED_SUM = 0.01  # several occupancies may fall this far short of 1: three times 0.33

# A symbol, then a label (Ti_sv, O1), a moment (Fe+2) or an oxidation state (Ni3+, Fe2+,spin=4).
_ELEMENT = re.compile(r"([A-Z][a-z]?)\d*(?:[_.,+\-].*)?")
_CHARGED = re.compile(r"([A-Za-z_]+)\d*\.?\d*[+-](?:,.*)?")
_ISOTOPE = re.compile(r"[DT](?![A-Za-z])")
_MIXTURE = re.compile(r"\{[^\s:]+:[\d.e-]+( [^\s:]+:[\d.e-]+)*\}")
_TAG = re.compile(r",site=\d+")
_SPIN = re.compile(r",spin=(?:np\.\w+\()?(-?\d+\.?\d*)\)?$")  # pymatgen writes the spin's repr

MOMENT_PROPERTIES = ("final_magmom", "magmoms", "magmom", "initial_magmoms")
"""Where pymatgen and ASE keep moments, calculated ones first."""

_AS_NAMED = 0.01
"""A charge or a spin that was read from a name has only two decimals."""

_AS_STORED = 1e-8
"""One that was stored as a number has at least the eight decimals of extended XYZ."""


def element_in(label: str) -> str | None:
    """The element that a label such as ``Ti_sv`` begins with, or None."""
    from ase.data import chemical_symbols

    match = _ELEMENT.fullmatch(label)
    return match[1] if match and match[1] in chemical_symbols[1:] else None


def covalent_radius(symbol: str | None) -> float:
    """An element's, in angstrom, or a middling one for anything else."""
    from ase.data import atomic_numbers, covalent_radii

    number = atomic_numbers.get(symbol or "X")
    return float(covalent_radii[number]) if number else _UNKNOWN_RADIUS


@lru_cache(maxsize=16)
def elements(lattice: Lattice) -> dict[str, str | None]:
    """The element, or None, of each name but the vacancy: active species, then spectators."""
    declared = dict(lattice.elements)
    found = {name: declared.get(name) or element_in(name) for name in lattice.atom_names}
    if None in found.values():
        # Letters that continue an abstract A, B, C are not boron and carbon. A lone O is oxygen.
        for letter in "BCFHIKNOPSUVWY":
            if letter in found and (letter == "B" or found.get(chr(ord(letter) - 1), "") is None):
                found[letter] = declared.get(letter)
    return {name: None if symbol == ABSTRACT else symbol for name, symbol in found.items()}


def with_elements(lattice: Lattice, symbols: Mapping[str, str]) -> Lattice:
    """The lattice with these elements for its species, stored only where a name misleads."""
    # One declaration can change how another name is read: A makes B abstract.
    while wrong := [
        (name, symbols[name])
        for name, read in elements(lattice).items()
        if name in symbols and symbols[name] != (read or ABSTRACT)
    ]:
        lattice = replace(lattice, elements=(*lattice.elements, *wrong))
    return lattice


@lru_cache(maxsize=16)
def stand_in_elements(lattice: Lattice) -> dict[str, str]:
    """For each abstract species an element the model does not use, for formats that need one."""
    from ase.data import chemical_symbols

    known = elements(lattice)
    # From scandium on, every viewer draws an ordinary atom.
    free = (s for s in chemical_symbols[21:] if s not in known.values() and s not in known)
    return dict(zip((name for name in known if known[name] is None), free, strict=False))


@lru_cache(maxsize=16)
def pymatgen_species(lattice: Lattice) -> dict[str, AnySpecies]:
    """The pymatgen species of each name but the vacancy."""
    from pymatgen.core import DummySpecies, Element, Species

    species: dict[str, AnySpecies] = {}
    for name, element in elements(lattice).items():
        written = _CHARGED.fullmatch(name)
        state = float(lattice.charge(name))
        charged = bool(written or state)
        spin = None
        if match := _SPIN.search(name):  # pymatgen's hash tells a spin of 4 from one of 4.0
            spin = float(match[1]) if "." in match[1] else int(match[1])
        if element == "H" and _ISOTOPE.match(name):
            element = name[0]
        if element is None:
            symbol = written[1] if written else name
            while any(Element.is_valid_symbol(symbol[:n].title()) for n in (1, 2)):
                symbol = f"X{symbol}"  # pymatgen refuses a dummy that starts like an element
            species[name] = DummySpecies(symbol, state, spin=spin)
        elif charged or spin is not None:
            species[name] = Species(element, state if charged else None, spin=spin)
        else:
            species[name] = Element(element)
    return species


def tagged(name: str, number: int) -> str:
    """The name of a species on one set of sites, such as ``Li+,site=2``."""
    stem, comma, spin = name.partition(",spin=")
    return f"{stem},site={number}{comma}{spin}"


def without_tags(lattice: Lattice) -> Lattice:
    """The same sites, with the plain name for each species that is `tagged`."""
    plain = {name: _TAG.sub("", name) for name in (*lattice.names, *lattice.atom_names)}
    return replace(
        lattice,
        species=tuple(tuple(plain[name] for name in names) for names in lattice.species),
        charges=tuple((plain[name], charge) for name, charge in lattice.charges),
        elements=tuple((plain[name], symbol) for name, symbol in lattice.elements),
    )


def mixture_name(shares: Mapping[AnySpecies, float]) -> str:
    """The name of a spectator that keeps partial occupancies, such as ``{Li+:0.5 Mn4+:0.25}``."""
    return "{" + " ".join(f"{name_of(kind)}:{x:.12g}" for kind, x in shares.items()) + "}"


@lru_cache(maxsize=256)
def mixture(name: str) -> Composition | None:
    """The occupancies behind a `mixture_name`, or None for any other name."""
    from pymatgen.core import Composition

    if _MIXTURE.fullmatch(name):
        with suppress(ValueError):
            pairs = (word.split(":") for word in name[1:-1].split())
            return Composition({kind: float(x) for kind, x in pairs})
    return None


def has_mixtures(lattice: Lattice) -> bool:
    """Whether some site is left with its partial occupancies."""
    return any(mixture(name) for name, _ in lattice.spectators)


def symbol_of(species: AnySpecies) -> str:
    """A species' symbol, which is D or T for those isotopes. pymatgen's own is H for both."""
    name = getattr(species, "name", None)
    return name if name in ("D", "T") else species.symbol


def name_of(species: AnySpecies) -> str:
    """Our name for a pymatgen or smol species on its own. It may round the oxidation state."""
    from pymatgen.core import DummySpecies, Element

    if isinstance(species, Element):
        return symbol_of(species)
    if isinstance(species, DummySpecies):
        if type(species).__name__ == "Vacancy" or (species.symbol == "X" and not species.oxi_state):
            return VACANCY
        if not species.oxi_state and species.spin is None:
            return species.symbol
    return str(species)


def occupancies(site: PeriodicSite) -> dict[AnySpecies, float]:
    """A site's atoms, without any vacancy that it lists."""
    return {kind: share for kind, share in site.species.items() if name_of(kind) != VACANCY}


def may_be_vacant(site: PeriodicSite) -> bool:
    """Whether a site lists a vacancy, or its occupancies leave more room than rounding explains."""
    shares = occupancies(site)
    rounding = _ROUNDED_SUM if len(shares) > 1 else 0
    return len(shares) < len(site.species) or sum(shares.values()) < 1 - rounding - EXACT


def names_of(species: Iterable[AnySpecies]) -> dict[AnySpecies, str]:
    """`name_of` each species of a crystal, with more decimals where two charges round alike."""
    names = {kind: name_of(kind) for kind in species}
    namesakes: dict[str, list[AnySpecies]] = defaultdict(list)
    for kind, name in names.items():
        namesakes[name].append(kind)
    for name, kinds in namesakes.items():
        charges = set(map(charge_of, kinds))
        if name == VACANCY or len(charges) == 1:
            continue
        decimals = 3
        while len({f"{float(value):+.{decimals}f}" for value in charges}) < len(charges):
            decimals += 1
        for kind in kinds:
            size = f"{abs(float(charge_of(kind))):.{decimals}f}"
            names[kind] = re.sub(r"[\d.]*(?=[+-])", size, name, count=1)
    return names


def with_species(lattice: Lattice, names: Mapping[AnySpecies, str]) -> Lattice:
    """The lattice with the exact charge and the element of the species behind each name."""
    charges = tuple((name, charge_of(kind)) for kind, name in names.items())
    symbols = {name: kind.symbol for kind, name in names.items() if element_in(kind.symbol)}
    return with_elements(replace(lattice, charges=charges), symbols)


def charge_of(species: AnySpecies) -> Fraction:
    """Its exact oxidation state, or 0."""
    return exact_charge(getattr(species, "oxi_state", None) or 0)


@dataclass(frozen=True)
class AtomKind:
    """What a structure says about one atom. Whatever it leaves open is None."""

    symbol: str
    charge: float | None = None
    spin: float | None = None
    name: str | None = None
    isotope: str | None = None

    def __str__(self) -> str:
        return self.symbol + (f" ({self.charge:+g})" if self.charge else "")


def read_atoms(structure: Any) -> tuple[np.ndarray, np.ndarray, list[AtomKind]]:
    """The cell, the Cartesian positions and the kind of each atom. ``X`` is left in."""
    from ase import Atoms
    from pymatgen.core import IStructure

    if isinstance(structure, IStructure):
        if not structure.is_ordered:
            raise InputError("The structure has partly occupied sites. Give an ordered one.")
        cell, positions = structure.lattice.matrix, [site.coords for site in structure]
        kinds = [atom_kind(site.specie, site.properties.get(NAME_PROPERTY)) for site in structure]
    elif isinstance(structure, Atoms):
        cell, positions = structure.cell[:], list(structure.positions)
        charges, names = (
            structure.arrays[key].tolist() if key in structure.arrays else [None] * len(structure)
            for key in ("oxi_states", NAME_PROPERTY)
        )
        rows = zip(structure.get_chemical_symbols(), charges, names, strict=True)
        kinds = [AtomKind(symbol, charge, name=name) for symbol, charge, name in rows]
    else:
        raise InputError(
            f"Expected a pymatgen Structure or ASE Atoms, not {type(structure).__name__}. Read a "
            "file with Structure.from_file or ase.io.read first."
        )
    if not (np.isfinite(cell).all() and np.isfinite(positions).all()):
        raise InputError("The structure has a coordinate that is not finite. Check its source.")
    if abs(np.linalg.det(cell)) < 1e-6:
        raise InputError("The structure's cell has no volume. Give it three cell vectors.")
    return np.array(cell), np.reshape(positions, (-1, 3)), kinds


def read_moments(structure: Any) -> np.ndarray:
    """Each atom's magnetic moment, or NaN. A calculated one is preferred to a starting one.

    A vector gives its length, with the sign of its part along the longest vector.
    """
    from ase import Atoms

    if isinstance(structure, Atoms):
        found = dict(structure.arrays)
        results = getattr(structure.calc, "results", {})
        # A calculator that is shared holds the results of the last structure that it saw.
        if "magmoms" in results and not structure.calc.check_state(structure):
            found[MOMENT_PROPERTIES[0]] = results["magmoms"]
    else:
        found = structure.site_properties
    key = next((key for key in MOMENT_PROPERTIES if key in found), None)
    vectors = np.full((len(structure), 3), np.nan)
    for n, value in enumerate(found[key] if key else ()):
        with suppress(TypeError, ValueError):
            moment = np.array(getattr(value, "global_moment", value), dtype=float)
            vectors[n] = moment if moment.size == 3 else (0, 0, moment.item())
    vectors[~np.isfinite(vectors).all(axis=1)] = np.nan
    lengths = np.linalg.norm(vectors, axis=1)
    axis = vectors[np.nan_to_num(lengths).argmax()]
    return np.copysign(lengths, vectors @ axis * axis[np.abs(axis).argmax()])


def atom_kind(species: Any, name: str | None) -> AtomKind:
    """What a pymatgen species, and the name that its site may carry, say about an atom."""
    symbol = "X" if type(species).__name__ == "Vacancy" else species.symbol
    charge, spin = getattr(species, "oxi_state", None), getattr(species, "spin", None)
    return AtomKind(symbol, charge, spin, name, symbol_of(species) if symbol == "H" else None)


def possible_names(lattice: Lattice, kind: AtomKind) -> list[str]:
    """The model's species, spectators included, that nothing about an atom contradicts."""
    species, stand_ins = pymatgen_species(lattice), stand_in_elements(lattice)
    names = []
    for name, own in species.items():
        theirs = atom_kind(own, name)
        alike = kind.name == name or kind.symbol in (theirs.symbol, stand_ins.get(name))
        if alike and all(
            a is None or b is None or abs(a - b) < _AS_NAMED
            for a, b in ((kind.charge, theirs.charge), (kind.spin, theirs.spin))
        ):
            names.append(name)
    if kind.name is not None and kind.name in names:
        return [kind.name]
    if kind.isotope:  # another will do only if the model lacks this one
        names = [name for name in names if symbol_of(species[name]) == kind.isotope] or names
    if not kind.charge:
        return names
    # Of charges that round alike, one that the atom has exactly rules out the others.
    exact = [name for name in names if abs(lattice.charge(name) - kind.charge) < _AS_STORED]
    return [name for name in names if name in exact or not (exact and lattice.charge(name))]
