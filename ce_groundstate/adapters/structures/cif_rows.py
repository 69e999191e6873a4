"""The rows of a CIF's list of atoms: each one's element, charge, place and occupancy."""

from __future__ import annotations

import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from ase.data import chemical_symbols
from pymatgen.core import Composition, DummySpecies, Element, Species

from ...checks import quote
from ...exceptions import InputError
from .cif_text import Block, Measured, measured, some

if TYPE_CHECKING:
    from ...crystal.species import AnySpecies

_SYMBOLS = {*chemical_symbols[1:], "D", "T", "X"}
_TOO_HEAVY = set(chemical_symbols[99:])  # for a crystal: NO3 is not nobelium, nor HS1 hassium
_VACANCY = re.compile(r"va(c\w*)?(?![a-z])", re.IGNORECASE)
# Mineralogists name a group of atoms by its formula, and list only the heavy one.
_WITH_HYDROGEN = {
    "O": re.compile(r"(?i:wat)|O-?H|H[23]O(?![A-Za-z])|O[Ww]"),
    "N": re.compile(r"NH[34]"),
}
_CHARGE = re.compile(r"[A-Za-z]+(?:(\d*\.?\d*)([+-])|([+-])(\d+\.?\d*))")
_PART = re.compile(r"(\d*\.\d+(?:\(\d+\))?)\s*([A-Za-z]+)")  # of a type such as 0.8Nb + 0.2Zr


@dataclass(frozen=True)
class Row:
    """One atom as the file lists it.

    Attributes
    ----------
    place
        Its fractional coordinates. Hydrogen may have none.
    multiplicity
        How many sites of the cell the file says that it has.
    has_hydrogen
        Whether the file says that hydrogen is bound to it, which may have no row of its own.
    """

    label: str
    species: AnySpecies
    place: tuple[Measured, ...]
    occupancy: Measured
    multiplicity: int | None = None
    has_hydrogen: bool = False


def read_formula(block: Block) -> dict[str, float]:
    """The amount of each element, with D as H. It is empty if there is no formula to be read."""
    text = block.text("_chemical_formula_sum", "_chemical_formula_structural")
    with suppress(ValueError, KeyError):
        formula = Composition(re.sub(r"(?<=\d)\(\d+\)", "", text), strict=True)
        return formula.get_el_amt_dict()
    return {}


def read_rows(block: Block, formula: dict[str, float], notes: list[str]) -> list[Row]:
    """Every row of an element, even those with no atoms in them."""
    records = _records(block)
    types = (_letters(name or "").title() for name in block.column("_atom_type_symbol"))
    expected = set(formula) or set(types) & _SYMBOLS
    labels = [record.get("label", "") for record in records]
    tungsten = "W" in map(_letters, [*labels, *(r.get("type_symbol", "") for r in records)])
    rows, kinds, guesses = [], [], []
    for record in records:
        name = record.get("type_symbol") or record.get("label", "?")
        label = record.get("label", name)
        occupancy = measured(record.get("occupancy", "1"), f"the occupancy of {label}")
        symbol = _element(name, expected, is_type="type_symbol" in record)
        if name.startswith(("H2O", "H3O")) and name.replace(name[1], "1", 1) in labels:
            symbol = "H"  # beside H1O, it is not water
        if symbol is None and occupancy.value <= 0:  # such as the centre of a ring
            continue
        if symbol is None:
            raise InputError(
                f"{quote(name)} is not an element, in the row of {label}. Give each atom's element "
                "as its _atom_site_type_symbol, and leave vacancies out."
            )
        if not re.match(f"{symbol}(?![A-Za-z])|{symbol}(?<=[a-z])[A-Z]", name) and (
            not formula or _letters(name) in _SYMBOLS
        ):
            guesses.append(f"{name} as {symbol}")
        place = [record.get(f"fract_{axis}") for axis in "xyz"]
        unplaced = None in place or record.get("calc_flag") == "dum"
        if symbol == "H" and (unplaced or place == ["."] * 3):  # only there to be counted
            rows.append(Row(label, Element(symbol), (), occupancy))
        elif unplaced and occupancy.value > 0:
            raise InputError(f"{label} has no position. Give its x, y and z, or delete its row.")
        else:
            rows.append(_row(record, label, symbol, occupancy, tungsten))
        kinds.append(record.get("type_symbol"))
    if guesses:
        notes.append(f"These names were read as elements: {some(guesses)}.")
    if len({record.get("disorder_group", "0") for record in records} - {"0"}) > 1:
        notes.append("The file's disorder groups are not kept together: each atom is on its own.")
    return _charged(rows, kinds, block)


def _records(block: Block) -> list[dict[str, str]]:
    """The values that each row gives, by the end of their tags."""
    size = len(block.values["_atom_site_fract_x"])
    columns = {}
    for tag, values in block.values.items():
        if tag.startswith("_atom_site_") and len(values) == size:
            columns[tag.removeprefix("_atom_site_")] = values
        elif tag in ("_atom_site_occupancy", "_atom_site_type_symbol"):
            raise InputError(f"{tag} is not in the loop of the atoms. Make it a column there.")
    return [
        part
        for values in zip(*columns.values(), strict=True)
        for part in _parts({k: v for k, v in zip(columns, values, strict=True) if v})
    ]


def _letters(name: str) -> str:
    return re.split("[^A-Za-z]", name)[0]


def _parts(record: dict[str, str]) -> list[dict[str, str]]:
    """A row for each element of a mixed type, as the Pauling File has them."""
    if not (parts := _PART.findall(re.sub("<sup>.*?</sup>", "", record.get("type_symbol", "")))):
        return [record] if set(record.values()) - {"."} else []
    site = record.get("label", "")
    total = measured(record.get("occupancy", "1"), f"the occupancy of {site}").value
    shares = {name: measured(share, f"{name} on {site}").value for share, name in parts}
    return [
        record | {"label": f"{name}_{site}", "type_symbol": name, "occupancy": str(total * share)}
        for name, share in shares.items()
    ]


def _element(name: str, expected: set[str], is_type: bool) -> str | None:
    """The element that a name starts with. Those that the file has elsewhere settle a doubt."""
    letters = _letters(name)
    for symbol, pattern in _WITH_HYDROGEN.items():
        if pattern.match(name):
            return symbol
    if letters in _SYMBOLS and is_type:
        return letters
    if _VACANCY.match(name):
        return None
    # A label T1 is a tetrahedral site far more often than tritium.
    possible = _SYMBOLS - _TOO_HEAVY - {"T", "X"} | {letters} & {"X"}
    starts = [s for s in (letters[:2].title(), letters[:1].upper()) if s in possible]
    # CO1 is carbon and Ho1 hydrogen if the file expects only those. Co1 is always cobalt.
    plain = letters in starts and letters[0] not in "HO"
    if not plain and (confirmed := [symbol for symbol in starts if symbol in expected]):
        return confirmed[0]
    # Tet1 is a word, and not tellurium. Oeq and Hw are oxygen and hydrogen.
    return next((s for s in starts if s in ("H", "O") or not letters[len(s) :].islower()), None)


def _row(
    record: dict[str, str], label: str, symbol: str, occupancy: Measured, tungsten: bool
) -> Row:
    place = {axis: record.get(f"fract_{axis}", ".") for axis in "xyz"}
    stated = (
        record.get("site_symmetry_multiplicity")
        or record.get("symmetry_multiplicity")
        or record.get("wyckoff_symbol", "")
    )
    count = re.match(r"\d+", stated)
    names = [  # in a tungstate, OW1 need not be water
        name
        for name in (label, record.get("type_symbol", ""))
        if not (tungsten and name.upper().startswith("OW"))
    ]
    attached = measured(record.get("attached_hydrogens", "0"), f"the hydrogen on {label}")
    named = symbol in _WITH_HYDROGEN and any(map(_WITH_HYDROGEN[symbol].match, names))
    return Row(
        label,
        DummySpecies("X") if symbol == "X" else Element(symbol),
        tuple(measured("0" if x == "." else x, f"{axis} of {label}") for axis, x in place.items()),
        occupancy,
        int(count[0]) if count else None,
        attached.value > 0 or named,
    )


def _written_charge(name: str | None) -> float | None:
    """The charge in a type such as Fe3+, Fe+3 or Cl-."""
    if not (match := _CHARGE.fullmatch(name or "")):
        return None
    return float((match[2] or match[3]) + ((match[1] or match[4] or "").rstrip(".") or "1"))


def _charged(rows: list[Row], types: list[str | None], block: Block) -> list[Row]:
    """The rows with the charges that the file lists by label, type or element, or has in types."""
    names, numbers = block.column("_atom_type_symbol"), block.column("_atom_type_oxidation_number")
    listed = {
        name: measured(number, f"the oxidation number of {name}").value
        for name, number in zip(names, numbers, strict=False)
        if name and number
    }
    by_element = defaultdict(set)
    for name, charge in listed.items():
        if name.isalpha() or _CHARGE.fullmatch(name):
            by_element[_letters(name).title()].add(charge)

    # A label such as O-1 is a numbering, and only one such as O2- a charge.
    written = [
        _written_charge(kind or (row.label if row.label[-1] in "+-" else None))
        for row, kind in zip(rows, types, strict=True)
    ]
    # In an ordered crystal such types name X-ray form factors, unless they tell two ions apart.
    ions = {(row.species, charge) for row, charge in zip(rows, written, strict=True) if charge}
    if len(ions) == len(dict(ions)) and all(row.occupancy.value >= 1 for row in rows):
        written = [None] * len(rows)

    charged = []
    for row, kind, own in zip(rows, types, written, strict=True):
        symbol = "X" if isinstance(row.species, DummySpecies) else row.species.name
        by_label = listed.get(row.label) if row.label != symbol else None
        only = next(iter(by_element[symbol])) if len(by_element[symbol]) == 1 else None
        choices = by_label, listed.get(kind or row.label), own, listed.get(symbol), only
        state = next((choice for choice in choices if choice is not None), None)
        make = DummySpecies if symbol == "X" else Species
        charged.append(row if state is None else replace(row, species=make(symbol, state)))
    return charged
