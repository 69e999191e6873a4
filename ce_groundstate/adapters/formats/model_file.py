"""Our own JSON model file: written by hand as clusters, or by `Model.save` as exact terms."""

from __future__ import annotations

import difflib
import json
import re
import warnings
from dataclasses import replace
from fractions import Fraction
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ...building import limits
from ...building.model import Model
from ...building.orbits import ClusterSum, Orbits, check_cluster_sites, shell_cluster_size
from ...building.prototypes import check_sites_apart
from ...checks import at, integer, names, number, numbers, quote, sequence
from ...crystal.species import ABSTRACT, element_in, with_elements
from ...exceptions import InputError
from ...model.basis import Monomial, anchor
from ...model.hamiltonian import Hamiltonian
from ...model.lattice import IDENTITY, VACANCY, Lattice, Site, charge, exact_charge
from ..format import UnknownFile
from ..parsing.text import read_json

FORMAT = "ce-groundstate-model"
VERSION = 2
"""Version 2 adds `_DECLARATIONS`. A model without them is written as 1, which all releases read."""

_COMMON = ("format", "version", "cell", "sites", "spectators", "source_cell", "ewald")
_MONTY = ("@module", "@class", "@version")
_ENERGIES = ("spin", "occupation", "table")
_DECLARATIONS = ("charges", "elements", "vacancy_label")  # what the species' names do not say
_FRACTION = re.compile(r"[+-]?\d{1,40}(/[1-9]\d{0,40})?", re.ASCII)
_NAME_ROUNDING = Fraction(1, 100)  # a name has two decimals


def model_data(model: Hamiltonian) -> dict[str, Any]:
    """A model as plain lists and dicts, from which `read_model_file` rebuilds it exactly."""
    lattice = model.lattice
    declared = _declarations_data(lattice)
    data: dict[str, Any] = {"format": FORMAT, "version": 2 if declared else 1}
    sites: list[dict[str, Any]] = [{"species": list(allowed)} for allowed in lattice.species]
    if lattice.cell is not None and lattice.positions is not None:
        data["cell"] = [list(vector) for vector in lattice.cell]
        for site, position in zip(sites, lattice.positions, strict=True):
            site["position"] = list(position)
    return data | {
        "sites": sites,
        "spectators": [{"species": name, "position": list(x)} for name, x in lattice.spectators],
        **declared,
        "source_cell": [list(row) for row in lattice.source_cell],
        "ewald": float(model.ewald),
        "terms": [
            [[[int(n) for n in factor] for factor in monomial], float(value)]
            for monomial, value in model.terms.items()
        ],
    }


def write_model_file(model: Hamiltonian, path: str | PathLike[str]) -> None:
    """Save a model with one site or term on each line, so that two files compare well."""
    entries = []
    for key, value in model_data(model).items():
        text = json.dumps(value)
        if isinstance(value, list) and value:
            text = "[\n    " + ",\n    ".join(map(json.dumps, value)) + "\n  ]"
        entries.append(f'  "{key}": {text}')
    try:
        Path(path).write_text("{\n" + ",\n".join(entries) + "\n}\n", encoding="utf-8")
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror}. Choose another path."
        ) from None


def is_model_file(file: UnknownFile) -> bool:
    """Whether a file says that it is one, or has the keys of one that was written by hand."""
    data = file.json
    return isinstance(data, dict) and (
        data.get("format") == FORMAT or {"sites", "clusters"} <= data.keys()
    )


def load_model_file(path: Path) -> Model:
    """The model in a model file."""
    return read_model_file(read_json(path), str(path))


def read_model_file(data: dict[str, Any], source: str) -> Model:
    """The model in a parsed model file, which messages call `source`.

    Clusters are expanded and reduced to the primitive cell. Terms are taken as they stand.
    """
    with at(source):
        _check_version(data)
        if ("terms" in data) == ("clusters" in data):
            raise InputError('give either "clusters" or, as save() writes them, "terms".')
        own = ("terms",) if "terms" in data else ("clusters", "symmetry", "constant")
        _check_keys(data, (*_COMMON, *_DECLARATIONS, *own, *_MONTY), required=("sites",))
        if data["version"] == 1 and (newer := [key for key in _DECLARATIONS if key in data]):
            raise InputError(f'"{newer[0]}" is not part of version 1. Write "version": 2.')
        lattice = _read_declarations(data, _lattice(data, source))
        ewald = number(data.get("ewald", 0.0), '"ewald"')
        if ewald:
            _check_ewald(lattice, source)
        if "terms" in data:
            return Model(lattice, _terms(data["terms"], lattice, source), ewald)
        return Model.from_tables(lattice, _clusters(data, lattice, source).tables, ewald)


def _check_ewald(lattice: Lattice, source: str) -> None:
    if lattice.cell is None or not any(map(lattice.charge, lattice.atom_names)):
        raise InputError('"ewald" needs a "cell", and species with charges, such as "Li+".')
    for name in lattice.atom_names:
        if re.fullmatch(r"[A-Za-z]+[+-][\d.]+", name) and not lattice.charge(name):
            warnings.warn(
                f'{source}: {name} has no charge in the Ewald term. Write a charge as in "Fe3+", '
                'or give it under "charges".',
                stacklevel=2,
            )


def _check_version(data: object) -> None:
    if not isinstance(data, dict) or data.get("format") != FORMAT or "version" not in data:
        raise InputError(f'a model file begins {{"format": "{FORMAT}", "version": {VERSION}, ...')
    version = integer(data["version"], '"version"')
    if version > VERSION:
        raise InputError(
            f"this is a version {version} model file, and this release reads up to version "
            f"{VERSION}. Upgrade ce-groundstate."
        )
    if version < 1:
        raise InputError(f'there is no version {version}. Write "version": {VERSION}.')


def _check_keys(entry: object, allowed: tuple[str, ...], required: tuple[str, ...] = ()) -> None:
    if not isinstance(entry, dict):
        raise InputError(f"expected an object in braces, but found {quote(entry)}.")
    for key in entry:
        if key not in (*allowed, "comment"):
            known = [f'"{name}"' for name in (*allowed, "comment") if name not in _MONTY]
            close = difflib.get_close_matches(f'"{key}"'.lower(), known, 1, 0.75)
            remedy = f"Did you mean {close[0]}?" if close else f"Use {', '.join(known)}."
            raise InputError(f"unknown key {quote(key)}. {remedy}")
    for key in required:
        if key not in entry:
            raise InputError(f'"{key}" is missing. Add it.')


def _lattice(data: dict[str, Any], source: str) -> Lattice:
    cell = numbers(data["cell"], (3, 3), '"cell"') if "cell" in data else None
    species, positions, spectators = [], [], []
    for key in ("sites", "spectators"):
        for n, site in enumerate(sequence(data.get(key, []), f'"{key}"')):
            with at(f"{source}, {key}[{n}]"):
                _check_keys(site, ("species", "position"), required=("species",))
                allowed = names(site["species"], '"species"')
                for name in allowed if "clusters" in data else ():
                    if name != VACANCY and name.lower() in ("va", "vac", "vacancy"):
                        raise InputError(f'{name} is no element. Write a vacancy as "{VACANCY}".')
                if ("position" in site) != (cell is not None):
                    raise InputError('give a "cell" and every "position", or none of them.')
                position = tuple(numbers(site.get("position", (0, 0, 0)), (3,), '"position"'))
                if key == "sites":
                    if len(allowed) < 2:
                        raise InputError('a site with one species belongs under "spectators".')
                    species.append(allowed)
                    positions.append(position)
                elif len(allowed) > 1 or cell is None:
                    raise InputError('a spectator has one species and a "position".')
                else:
                    spectators.append((allowed[0], position))
    limits.check_cell([*map(len, species), *[1] * len(spectators)], source)
    source_cell = numbers(data.get("source_cell", IDENTITY), (3, 3), '"source_cell"', whole=True)
    if round(np.linalg.det(source_cell)) == 0:
        raise InputError('"source_cell" has no volume. Correct it, or leave it out.')
    return Lattice(
        species=tuple(species),
        cell=None if cell is None else tuple(cell),
        positions=None if cell is None else tuple(positions),
        spectators=tuple(spectators),
        source_cell=tuple(source_cell),
    )


def _rows(value: object, width: int, what: str, lattice: Lattice) -> list[Any]:
    """The distinct sites, or factors, of one cluster."""
    rows = [
        tuple(numbers(row, (width,), what, whole=True).tolist())
        for row in sequence(value, "the list of sites")
    ]
    for row in rows:
        if not 0 <= row[3] < lattice.size:
            raise InputError(
                f'{list(row)} names site {row[3]}, but "sites" are counted from 0 to '
                f"{lattice.size - 1}."
            )
    if len({row[:4] for row in rows}) < len(rows):
        raise InputError("a site appears twice. List each site of a cluster once.")
    return rows


def _terms(entries: object, lattice: Lattice, source: str) -> dict[Monomial, float]:
    terms: dict[Monomial, float] = {}
    checked: set[tuple[Site, ...]] = set()
    for n, entry in enumerate(sequence(entries, '"terms"')):
        with at(place := f"{source}, terms[{n}]"):
            if len(sequence(entry, "the term")) != 2:
                raise InputError("a term is [factors, coefficient]. Save the model again.")
            monomial = tuple(_rows(entry[0], 5, "a factor [i, j, k, site, function]", lattice))
            if not all(0 < a < lattice.radices[p] for *_, p, a in monomial):
                raise InputError("a site has no such site function. Save the model again.")
            if monomial in terms or monomial != anchor(monomial):
                raise InputError(
                    "the term is repeated, or its factors are not sorted and starting in cell "
                    '0, 0, 0. To write a model by hand, use "clusters".'
                )
            if (sites := tuple(factor[:4] for factor in monomial)) not in checked:
                checked.add(sites)
                check_cluster_sites(lattice, sites, place)
            terms[monomial] = number(entry[1], "the coefficient")
    return terms


def _clusters(data: dict[str, Any], lattice: Lattice, source: str) -> ClusterSum:
    symmetry = data.get("symmetry", False)
    if not isinstance(symmetry, bool):
        raise InputError(f'"symmetry" is {quote(symmetry)}. Give true or false, without quotes.')
    if lattice.cell is not None:
        check_sites_apart(np.array(lattice.cell), lattice.all_positions, source)
    elif symmetry:
        raise InputError('"symmetry" needs a "cell" and each site\'s "position". Add them.')
    if symmetry and len(set(lattice.species)) > len(set(map(frozenset, lattice.species))):
        raise InputError(
            "two sites list the same species in different orders, so symmetry cannot relate "
            "them. Use one order."
        )
    orbits, total = Orbits(lattice), ClusterSum(lattice, unique=symmetry)
    total.add_constant(number(data.get("constant", 0.0), '"constant"'))
    for n, entry in enumerate(sequence(data["clusters"], '"clusters"')):
        with at(place := f"{source}, clusters[{n}]"):
            _add_cluster(entry, total, orbits, symmetry, place)
    return total


def _add_cluster(
    entry: dict[str, Any], total: ClusterSum, orbits: Orbits, symmetry: bool, place: str
) -> None:
    lattice = total.lattice
    _check_keys(entry, ("sites", "shell", "species", *_ENERGIES))
    if ("sites" in entry) == ("shell" in entry):
        raise InputError('name the cluster by either "sites" or "shell".')
    kinds = [key for key in _ENERGIES if key in entry]
    if len(kinds) != 1:
        raise InputError('give the energy as exactly one of "spin", "occupation" and "table".')
    if ("species" in entry) != ("occupation" in entry):
        raise InputError('"occupation" and "species" go together. Give both or neither.')
    species = names(entry["species"], '"species"') if "species" in entry else None

    if "shell" in entry:
        if lattice.cell is None or "table" in entry:
            raise InputError('"shell" needs a "cell", and takes no "table". Give "sites".')
        given = entry["shell"] if isinstance(entry["shell"], list) else [entry["shell"]]
        shells = [integer(shell, '"shell"') for shell in given]
        total.check_species(species, shell_cluster_size(shells))
        orbit = orbits.in_shells(shells, species)
    else:
        sites = _rows(entry["sites"], 4, "a site [i, j, k, site]", lattice)
        if not sites:
            raise InputError('the cluster has no sites. Give a constant energy as "constant".')
        total.check_species(species, len(sites))
        check_cluster_sites(lattice, sites, place)
        orbit = orbits.images(sites) if symmetry else [sites]

    if species is not None:
        total.add_occupation(place, orbit, species, number(entry["occupation"], '"occupation"'))
    elif "spin" in entry:
        total.add_product(place, orbit, (1, -1), number(entry["spin"], '"spin"'))
    else:
        shape = tuple(len(lattice.species[site[3]]) for site in orbit[0])
        total.add_table(place, orbit, numbers(entry["table"], shape, '"table"'))


def _declarations_data(lattice: Lattice) -> dict[str, Any]:
    """The keys that a lattice needs. Fractions are text, which JSON cannot round."""
    data: dict[str, Any] = {}
    if lattice.charges:
        data["charges"] = {name: str(value) for name, value in lattice.charges}
    if lattice.elements:
        data["elements"] = dict(lattice.elements)
    if lattice.vacancy_label != VACANCY:
        data["vacancy_label"] = lattice.vacancy_label
    return data


def _read_declarations(data: dict[str, Any], lattice: Lattice) -> Lattice:
    """The lattice with what a model file declares about its species."""
    given = _by_species(data, "charges", lattice)
    charges = tuple((name, _charge(name, value)) for name, value in given.items())
    symbols = _by_species(data, "elements", lattice)
    for name, symbol in symbols.items():
        if not isinstance(symbol, str) or symbol not in (element_in(symbol), ABSTRACT):
            raise InputError(
                f'the element of {name} is {quote(symbol)}. Give a symbol, such as "Mn".'
            )
    label = data.get("vacancy_label", VACANCY)
    if not isinstance(label, str) or label.lower() not in ("va", "vac"):
        raise InputError(f'"vacancy_label" is {quote(label)}. Give "Va" or "Vac".')
    return with_elements(replace(lattice, charges=charges, vacancy_label=label), symbols)


def _by_species(data: dict[str, Any], key: str, lattice: Lattice) -> dict[str, Any]:
    entries = data.get(key, {})
    if not isinstance(entries, dict):
        raise InputError(f'"{key}" is {quote(entries)}. Give an object with species as its keys.')
    for name in entries:
        if name not in lattice.atom_names:
            raise InputError(
                f'"{key}" names {quote(name)}, which is no atom of this model. Use one of '
                f"{', '.join(lattice.atom_names)}."
            )
    return entries


def _charge(name: str, value: object) -> Fraction:
    what = f"the charge of {name}"
    if not isinstance(value, str):
        exact = exact_charge(number(value, what))
    elif _FRACTION.fullmatch(value):
        exact = Fraction(value)
    else:
        raise InputError(f'{what} is {quote(value)}. Give a number, or a fraction such as "-2/3".')
    if charge(name) and abs(exact - charge(name)) >= _NAME_ROUNDING:
        raise InputError(
            f"{what} is {quote(value)}, which its name contradicts. Correct it, or leave the "
            "charge out of the name."
        )
    return exact
