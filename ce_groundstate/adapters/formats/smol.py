"""Cluster expansions from smol, as objects and as parsed ``.mson`` files.

A file lists each orbit's cluster, symmetry operations and site functions as plain numbers. They
are read as such, so smol need not be installed and no class that a file names is ever imported.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from functools import reduce
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...building import limits
from ...building.model import Model
from ...building.prototypes import make_lattice
from ...checks import at, number, numbers, quote, reading
from ...crystal.species import names_of, with_species
from ...exceptions import InputError
from ...model.basis import anchor
from ...model.geometry import snap_to_sites
from ...model.hamiltonian import Table
from ...model.lattice import VACANCY, Lattice, Site
from ..format import UnknownFile, WithEcis
from ..parsing.text import read_json

if TYPE_CHECKING:
    from smol.cofe import ClusterExpansion

    from ...crystal.species import AnySpecies

_FULL = 0.99
"""smol adds a vacancy to a site whose occupancies sum to less than this."""

_SITE_TOLERANCE = 0.1
"""Angstrom. Far above the noise that smol's own symmetry check lets through."""


def from_smol(ce: ClusterExpansion) -> WithEcis:
    """A fit in any basis, with its ``coefs``. It may be pruned, and may have an `EwaldTerm`."""
    source, subspace = "The smol fit", ce.cluster_subspace
    with at(source):
        for term in subspace.external_terms:  # one of the user's own may not serialise
            _check_term_class(type(term).__name__)
    data = {"cluster_subspace": subspace.as_dict(), "coefs": list(ce.coefs)}
    return read_smol({"@class": "ClusterExpansion", **data}, source)


def with_coefs(ce: ClusterExpansion, coefs: np.ndarray) -> ClusterExpansion:
    """A new fit with the same clusters and metadata."""
    new = type(ce)(ce.cluster_subspace, coefs)
    # Not through the constructor, which refuses the regression data of a pruned fit.
    for name in ("regression_data", "_feat_matrix", "metadata"):
        if hasattr(ce, name):
            setattr(new, name, deepcopy(getattr(ce, name)))
    return new


def is_smol_file(file: UnknownFile) -> bool:
    """Whether a file has smol's suffix, or holds one of its objects at or just below the top."""
    data = file.json
    values = (data, *data.values()) if isinstance(data, dict) else ()
    modules = (str(value.get("@module")) for value in values if isinstance(value, dict))
    return file.name.endswith(".mson") or any(module.startswith("smol.") for module in modules)


def load_smol(path: Path) -> WithEcis:
    """The fit in a ``.mson`` file."""
    # A workspace may hold NaN in its training data, which is never read.
    return read_smol(read_json(path, allow_nan=True), str(path))


@contextmanager
def _reading(source: str) -> Iterator[None]:
    complaint = "this is not a whole smol cluster expansion"
    with at(source), reading(complaint, "Save it again from smol."):
        yield


def _expansion(data: dict[str, Any]) -> dict[str, Any]:
    objects = [data] if "@class" in data else [v for v in data.values() if isinstance(v, dict)]
    found = [entry for entry in objects if entry.get("@class") == "ClusterExpansion"]
    if len(found) != 1:
        classes = quote([entry.get("@class") for entry in objects])
        raise InputError(
            f"it holds {classes}, not one ClusterExpansion. Save the fitted expansion, alone or "
            "with save_work."
        )
    return found[0]


def read_smol(data: dict[str, Any], source: str) -> WithEcis:
    """The fit in a `ClusterExpansion` as a dict, or in what `save_work` wrote with one inside.

    Its species are in smol's order, with the vacancy last. Messages call it `source`.
    """
    with _reading(source):
        return _read(_expansion(data), source)


def _read(expansion: dict[str, Any], source: str) -> WithEcis:
    subspace = expansion["cluster_subspace"]
    if subspace["@class"] not in ("ClusterSubspace", "PottsSubspace"):
        raise InputError(
            f"the subspace class {quote(subspace['@class'])} is not supported. Use smol's "
            "ClusterSubspace or PottsSubspace."
        )
    external = subspace["external_terms"]
    for term in external:
        _check_ewald_term(term)
    coefs = [number(value, f"coefficient {n}") for n, value in enumerate(expansion["coefs"])]
    orbits = [o for size in sorted(subspace["orbits"], key=int) for o in subspace["orbits"][size]]
    lattice = _lattice(subspace["structure"], source)

    entries, expanded = 0, []
    for orbit in orbits:
        clusters, orders = _clusters(orbit, lattice, source)
        entries += len(clusters) * math.prod(len(lattice.species[s[3]]) for s in clusters[0])
        limits.check_table_entries(entries, source)
        radices = lattice.radices[[site[3] for site in clusters[0]]].tolist()
        bases = [_basis(*pair) for pair in zip(orbit["site_bases"], radices, strict=True)]
        functions = [_places(choices, bases) for choices in _functions(orbit, orders)]
        expanded.append((clusters, bases, functions))
    count = 1 + sum(len(functions) for *_, functions in expanded)
    if len(coefs) != count + len(external):
        raise InputError(
            f"it has {len(coefs)} coefficients for {count} correlation functions and "
            f"{len(external)} external terms. Both must come from the same fit."
        )

    @_reading(source)
    def model_for(given: Sequence[float]) -> Model:
        values = iter(given)
        tables: list[Table] = [([], np.array(next(values)))]
        for clusters, bases, functions in expanded:
            if any(own := [next(values) for _ in functions]):
                table = _table(bases, functions, own) / len(clusters)
                tables += [(sites, table) for sites in clusters]
        return Model.from_tables(lattice, tables, ewald=sum(values))

    return coefs, model_for


def _check_term_class(name: object) -> None:
    if name != "EwaldTerm":
        raise InputError(
            f"the external term {quote(name)} is not supported; only EwaldTerm is. Fit again "
            "without it."
        )


def _check_ewald_term(term: dict[str, Any]) -> None:
    _check_term_class(term["@class"])
    if (part := term.get("use_term", "total")) != "total":
        raise InputError(
            f"its EwaldTerm has use_term={quote(part)}, a part of the sum that depends on the "
            "supercell. Fit again with use_term='total'."
        )
    for key in ("real_space_cut", "recip_space_cut"):
        if term.get(key) is not None:
            raise InputError(
                f"its EwaldTerm has {key}={quote(term[key])}, and only the converged sum is "
                f"supported. Fit again with {key}=None."
            )


def _lattice(structure: dict[str, Any], source: str) -> Lattice:
    sites = structure["sites"]
    limits.check_cell([len(site["species"]) for site in sites], source)
    named = names_of(_species(entry) for site in sites for entry in site["species"])
    allowed = [_allowed(site["species"], named) for site in sites]
    positions = np.array([numbers(site["abc"], (3,), "a position") for site in sites])
    cell = numbers(structure["lattice"]["matrix"], (3, 3), "the cell")
    return with_species(make_lattice(cell, positions, allowed, source), named)


def _species(entry: dict[str, Any]) -> AnySpecies:
    from pymatgen.core import DummySpecies, Element, Species

    symbol, state = entry["element"], entry.get("oxidation_state")
    if state is not None:
        number(state, "an oxidation state")
    spin = entry.get("spin", (entry.get("properties") or {}).get("spin"))
    if not Element.is_valid_symbol(symbol):
        return DummySpecies(symbol, state, spin=spin)
    if state is None and spin is None:
        return Element(symbol)
    return Species(symbol, state, spin=spin)


def _allowed(entries: list[dict[str, Any]], named: dict[AnySpecies, str]) -> tuple[str, ...]:
    """A site's species in the order of smol's codes: pymatgen's order, then the vacancy."""
    names = [named[kind] for kind in sorted(map(_species, entries))]
    if sum(number(entry["occu"], "an occupancy") for entry in entries) < _FULL:
        names.append(VACANCY)
    return tuple(names)


def _clusters(
    orbit: dict[str, Any], lattice: Lattice, source: str
) -> tuple[list[list[Site]], list[list[int]]]:
    """An orbit's clusters, and the orders in which symmetry can put the first one's sites."""
    cell = np.array(lattice.cell)
    points = numbers(orbit["sites"], (len(orbit["sites"]), 3), "a cluster")
    limits.check_cluster(points @ cell, source)
    operations = np.array([np.eye(4), *(op["matrix"] for op in orbit["structure_symops"])], float)
    moved = points @ operations[:, :3, :3].transpose(0, 2, 1) + operations[:, None, :3, 3]
    images, distances = snap_to_sites(lattice, moved @ cell)
    if not distances.max() <= _SITE_TOLERANCE:
        raise InputError(
            f"a cluster has a point {distances.max():.3g} A from the nearest active site. "
            "Save the fit again from smol."
        )

    clusters: dict[tuple, list[Site]] = {}
    orders = []
    for image in images.tolist():
        sites: list[Site] = list(map(tuple, image))
        first = clusters.setdefault(anchor((*site, 0) for site in sites), sites)
        if first is next(iter(clusters.values())):
            ranked = sorted(first)
            orders.append([first.index(ranked[sorted(sites).index(site)]) for site in sites])
    return list(clusters.values()), orders


def _functions(orbit: dict[str, Any], orders: list[list[int]]) -> list[list[Any]]:
    """For each correlation function, the choices of site functions that it averages over."""
    if "_bit_combos" in orbit:
        return list(orbit["_bit_combos"])
    # Early files leave them out, unpruned: every choice, grouped by symmetry.
    groups: dict[tuple[int, ...], list[Any]] = {}
    for bits in product(*orbit["bits"]):
        group = sorted({tuple(bits[n] for n in order) for order in orders})
        groups.setdefault(group[0], group)
    return list(groups.values())


def _places(choices: list[Any], bases: list[np.ndarray]) -> np.ndarray:
    """Where choices of site functions lie in a flat table of them all."""
    bits = numbers(choices, (len(choices), len(bases)), "a correlation function", whole=True)
    return np.ravel_multi_index(tuple(bits.T), [len(basis) for basis in bases])


def _table(bases: list[np.ndarray], functions: list[np.ndarray], coefs: list[float]) -> np.ndarray:
    """An orbit's energy per cell if all its clusters held the same species."""
    weights = np.zeros([len(basis) for basis in bases])
    for places, coef in zip(functions, coefs, strict=True):
        weights.flat[places] += coef / len(places)
    return reduce(lambda table, basis: np.tensordot(table, basis, (0, 0)), bases, weights)


def _basis(basis: dict[str, Any], radix: int) -> np.ndarray:
    """A site's functions, without the constant, by species."""
    if isinstance(basis, list):
        raise InputError(
            "it was saved by an early version of smol, from about 2020, which names each site "
            "basis but leaves out its values. Build the expansion again in a current smol, and "
            "save that."
        )
    if basis["@class"] == "IndicatorBasis":
        return np.eye(radix)
    if basis["@class"] not in ("StandardBasis", "SiteBasis"):
        raise InputError(
            f"the site basis {quote(basis['@class'])} is not supported. Use one of smol's own."
        )
    return numbers(basis["func_array"], (radix, radix), "a site basis")[1:]
