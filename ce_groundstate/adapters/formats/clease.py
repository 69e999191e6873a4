"""Cluster expansions from CLEASE, as objects and as files.

The settings hold diameters, not clusters, so CLEASE lists the clusters again. It does so in
settings of our own, since it changes the object that it works on, and writes to its database.

The files of settings and of ECIs are decoded here as plain numbers and names. CLEASE's own loader
would open the database that the settings name, and create it or write to it.
"""

from __future__ import annotations

import math
import os
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import numpy as np

from ...building import limits
from ...building.model import Model
from ...building.prototypes import make_lattice
from ...checks import at, number, quote
from ...exceptions import InputError
from ...model.hamiltonian import Table
from ...model.lattice import VACANCY
from ..format import CheckCell, UnknownFile, unreadable_json
from ..parsing.text import Node, PathLike, list_files, plain_name, read_json

if TYPE_CHECKING:
    from ase import Atoms

_ECI_NAME = re.compile(r"c0|c1_\d+|c\d+_d\d+_\d+_\d+")
_BASES = ("polynomial", "trigonometric", "binary_linear")

Ecis = Mapping[str, float] | PathLike

_TEST_CELL = 8.0  # angstrom along each vector: several sites, and not too skewed for CLEASE
_AGREEMENT = 1e-10  # of the sum of the ECIs
_LARGEST_SPHERE = 20_000  # sites within a cluster's diameter; real fits reach a thousand


@dataclass(frozen=True)
class Settings:
    """All that CLEASE's settings say about the energy.

    Attributes
    ----------
    prim
        The primitive cell. Each site holds the first of its elements.
    elements
        The elements of each kind of site, with ``X`` for a vacancy.
    diameters
        CLEASE's ``max_cluster_dia``.
    background
        Whether clusters include the sites that allow only one element.
    basis
        The site functions: a ``BasisFunction``, its dict, or its name.
    constrained
        Whether the settings restrict the concentrations.
    """

    prim: Atoms
    elements: list[list[str]]
    diameters: list[float]
    background: bool
    basis: Any
    constrained: bool


def is_settings(file: UnknownFile) -> bool:
    """Whether a file is what ``settings.save`` writes."""
    return isinstance(file.json, dict) and file.json.get("__clease_objtype__") == "ce_settings"


def is_ecis(file: UnknownFile) -> bool:
    """Whether a file is what ``Evaluate.save_eci`` writes. The reader refuses a misspelt name."""
    names = list(file.json) if isinstance(file.json, dict) else []
    return 2 * sum(bool(_ECI_NAME.fullmatch(name)) for name in names) > len(names)


def is_database(file: UnknownFile) -> bool:
    """Whether a file is an ASE database, such as the one that holds CLEASE's training set."""
    if file.name.endswith(".db"):
        with suppress(OSError), file.path.open("rb") as stream:
            return stream.read(6) == b"SQLite"
    return False


def is_clease_file(file: UnknownFile) -> bool:
    """Whether a file is any of the three."""
    return is_database(file) or is_settings(file) or is_ecis(file)


def files_in(folder: Path, test: Callable[[UnknownFile], bool]) -> list[Path]:
    """The JSON files of a folder that pass a test."""
    found = []
    for path in list_files(folder):
        with suppress(InputError):  # any file may lie in a folder
            if plain_name(path).endswith(".json") and test(UnknownFile(path)):
                found.append(path)
    return found


def fits_in(folder: Path) -> list[Path]:
    """The files of ECIs in a folder, each of which is a fit, or else the settings."""
    return files_in(folder, is_ecis) or files_in(folder, is_settings)


def partner_of(path: Path, test: Callable[[UnknownFile], bool], lacks: str, remedy: str) -> Path:
    """The one file beside `path` that passes a test, and so completes the fit."""
    found = files_in(path.parent, test)
    if len(found) == 1:
        return found[0]
    if not found and (broken := unreadable_json(path.parent)):
        raise InputError(f"{path} {lacks}, and a file beside it cannot be read. {broken}")
    names = ", ".join(other.name for other in found)
    beside = f"{len(found)} files beside it do ({names})" if found else "no file beside it does"
    raise InputError(f"{path} {lacks}, and {beside}. {remedy}")


def read_ecis(given: Any) -> dict[str, float]:
    """The ECIs in a dict or a file."""
    if isinstance(given, Mapping):
        return {name: number(value, f"eci[{quote(name)}]") for name, value in given.items()}
    members = Node(read_json(given), str(given)).members()
    return {name: node.real() for name, node in members.items()}


def read_settings(path: Path) -> Settings:
    """The settings in a file."""
    from ase import Atoms
    from ase.data import chemical_symbols

    root = Node(read_json(path), str(path))
    prim = root.member("prim_cell")
    numbers = [node.integer() for node in _entries(prim.member("numbers"))]
    if not numbers or not set(numbers) <= set(range(len(chemical_symbols))):
        raise prim.error("these are not atomic numbers. Save the settings again.")
    positions = _reals(prim.member("positions"), 3 * len(numbers)).reshape(-1, 3)
    cell = _reals(prim.member("cell"), 9).reshape(3, 3)

    concentration = root.member("concentration")
    elements = [
        [node.text() for node in site.elements()]
        for site in concentration.member("basis_elements").elements()
    ]
    equations = _reals(concentration.member("b_eq"))
    inequalities = _reals(concentration.member("b_lb"))
    kinds = [list(site) for site in dict.fromkeys(map(tuple, elements))]  # as CLEASE groups them

    background = root.member("include_background_atoms")
    if not isinstance(background.value, bool):
        raise background.error("expected true or false. Save the settings again.")
    return Settings(
        prim=Atoms(numbers, positions, cell=cell, pbc=True),
        elements=kinds,
        diameters=_reals(root.member("max_cluster_dia")).tolist(),
        background=background.value,
        basis=_basis(root.member("basis_func_type")),
        constrained=len(inequalities) > 0 or len(equations) > len(kinds),
    )


def _basis(node: Node) -> str | dict[str, Any]:
    name = node if isinstance(node.value, str) else node.member("name")
    if name.text().lower() not in _BASES:
        raise name.error(
            f"the basis {quote(name.value)} is not one of {', '.join(_BASES)}. Give load the "
            "settings object itself."
        )
    if name is node:
        return name.text()
    return {key: value for key, value in node.value.items() if key != "__clease_objtype__"}


def _entries(node: Node, count: int | None = None) -> list[Node]:
    """The entries of a list, or of an array as ASE writes it: shape, type and flat values."""
    if isinstance(node.value, dict):
        array = node.get("array") or node  # an older ASE wraps the cell in an object
        node = array.member("__ndarray__").elements(3)[2]
    return node.elements(count)


def _reals(node: Node, count: int | None = None) -> np.ndarray:
    return np.array([entry.real() for entry in _entries(node, count)])


def from_clease(source: Any, *, eci: Ecis | None = None) -> Model:
    """The model of CLEASE's settings with their ECIs, or of its calculator, which has both."""
    if hasattr(source, "settings"):
        if hasattr(source, "eci_with_vol"):
            raise InputError(
                "The CLEASE calculator depends on the volume, so its energy is no sum over "
                "clusters. Fit again without the volume."
            )
        source, eci = source.settings, source.eci if eci is None else eci
    if eci is None:
        raise InputError("CLEASE's settings hold no ECIs. Add them: load(settings, eci=...).")
    concentration = source.concentration
    settings = Settings(
        prim=source.prim_cell,
        elements=source.basis_elements,
        diameters=list(source.max_cluster_dia),
        background=source.include_background_atoms,
        basis=source.basis_func_type,
        constrained=len(concentration.b_lb) > 0 or len(concentration.b_eq) > source.num_basis,
    )
    return _model(settings, eci, "The CLEASE fit")


def read_clease(path: Path, *, eci: Ecis | None = None) -> Model:
    """The model of a file of settings or of ECIs. The other lies beside it, or is `eci`."""
    file = UnknownFile(path)
    if is_database(file):
        raise InputError(
            f"{path} is a database of structures, not a fit. If it is CLEASE's, save the fit with "
            'settings.save("settings.json") and Evaluate.save_eci(), and give one of those files.'
        )
    if not is_settings(file):
        eci = path if eci is None else eci
        path = partner_of(
            path,
            is_settings,
            "holds CLEASE's ECIs but does not have their lattice",
            'Put one such file there with settings.save("settings.json"), or in Python call '
            "load(settings, eci=...).",
        )
    elif eci is None:
        eci = partner_of(
            path,
            is_ecis,
            "holds CLEASE's settings but does not have the ECIs",
            "Give the path of a file that Evaluate.save_eci() wrote there, or in Python call "
            "load(settings, eci=...).",
        )
    return _model(read_settings(path), eci, str(path))


def _model(settings: Settings, given: Ecis, source: str) -> Model:
    if isinstance(given, str | os.PathLike):
        given = Path(os.path.expanduser(given))
    elif not isinstance(given, Mapping):
        raise InputError(
            f"eci is {quote(given)}. Give the dict of Evaluate.get_eci_dict(), or its JSON file."
        )
    ecis = read_ecis(given)
    with at(source), TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        _check_settings(settings, source)
        own = _rebuild(settings, Path(scratch) / "scratch.db")
        _check_names(own, ecis, str(given) if isinstance(given, Path) else "eci")

        prim = own.prim_cell
        by_first = {site[0]: site for site in own.basis_elements}
        symbols = [by_first[symbol] for symbol in prim.symbols]
        names = [[VACANCY if symbol == "X" else symbol for symbol in site] for site in symbols]
        real = [n for n, site in enumerate(names) if site != [VACANCY]]
        positions = prim.get_scaled_positions(wrap=False)
        lattice = make_lattice(prim.cell[:], positions[real], [names[n] for n in real], source)
        tables = list(limits.within_limits(_tables(own, ecis, symbols), source))
        _compare_with_clease(own, ecis, symbols, tables)
        model = Model.from_tables(lattice, tables)
    if settings.constrained:
        warnings.warn(
            f"{source} restricts the concentrations. The search does not apply that, so give "
            "constraints to stay within the fitted range.",
            stacklevel=4,
        )
    return model


def _check_settings(settings: Settings, source: str) -> None:
    """Refuse settings that contradict themselves, or that CLEASE would work on for hours."""
    limits.check_cell([max(map(len, settings.elements), default=0)] * len(settings.prim), source)
    limits.check_cluster_size(len(settings.diameters) + 1, source)
    first_elements = {site[0] for site in settings.elements if site}
    if not settings.prim.cell.volume or set(settings.prim.symbols) != first_elements:
        raise InputError(
            "its prim_cell has no volume, or does not hold the first of each basis_elements. Save "
            "the settings again."
        )
    diameter = max(settings.diameters, default=0.0)
    sphere = 4 / 3 * math.pi * diameter**3
    if sphere * len(settings.prim) > _LARGEST_SPHERE * settings.prim.cell.volume:
        raise InputError(
            f"more than {_LARGEST_SPHERE:,} sites lie within its max_cluster_dia of {diameter:g} "
            "A. Check that and the cell."
        )


def _rebuild(settings: Settings, database: Path) -> Any:
    """CLEASE's settings, with their clusters, on a test cell and with a database of their own."""
    try:
        from clease.basis_function import basis_function_from_dict
        from clease.settings import ClusterExpansionSettings, Concentration
    except ImportError:
        raise InputError(
            "this is a CLEASE fit, and reading it needs CLEASE. "
            'Install it with: pip install "ce-groundstate[clease]"'
        ) from None
    repeats = np.ceil(_TEST_CELL / settings.prim.cell.lengths()).astype(int)
    try:
        basis = settings.basis
        if isinstance(basis, dict):
            basis = basis_function_from_dict(dict(basis))
        own = ClusterExpansionSettings.from_dict(
            {
                "prim_cell": settings.prim,
                "concentration": Concentration(settings.elements),
                "size": np.maximum(repeats, 2).tolist(),
                "supercell_factor": None,
                "db_name": str(database),
                "max_cluster_dia": settings.diameters,
                "include_background_atoms": settings.background,
                "basis_func_type": basis,
                "skew_threshold": math.inf,
                "kwargs": {},
            }
        )
        # CLEASE has wrapped the sites again, and a last digit can carry a cluster over its cutoff.
        if np.allclose(own.prim_cell.positions, settings.prim.positions):
            own.prim_cell.positions = settings.prim.positions
        own.ensure_clusters_exist()
    except Exception as error:  # CLEASE raises many kinds, and asserts
        raise InputError(
            f"CLEASE cannot rebuild its settings ({error!r}). Save them again."
        ) from None
    return own


def _check_names(settings: Any, ecis: dict[str, float], source: str) -> None:
    if not ecis:
        raise InputError(f"{source} is empty. Give the ECIs of a fit.")
    known = set(settings.all_cf_names)
    if unknown := [name for name in ecis if name not in known]:
        raise InputError(
            f"these settings have no correlation function {quote(unknown[0])}, which {source} "
            "names. Give the settings that the ECIs were fitted with."
        )


def _tables(settings: Any, ecis: dict[str, float], symbols: list[list[str]]) -> Iterator[Table]:
    """The clusters of one cell, whose energy is its number of sites times sum(ECI x correlation).

    A correlation is a mean over all figures of one name. CLEASE lists a figure once from each of
    its sites, and does not distinguish the decorations of sites that it finds equivalent.
    """
    from clease.tools import equivalent_deco

    basis = settings.basis_functions
    functions = [np.array([[f.get(s, 0.0) for s in site] for f in basis]) for site in symbols]
    active = [n for n, site in enumerate(symbols) if len(site) > 1]
    clusters = [cluster for cluster in settings.cluster_list.clusters if cluster.size]
    figures: Counter[str] = Counter()
    for cluster in clusters:
        figures[cluster.name] += len(cluster.figures)

    yield [], np.array(len(symbols) * ecis.get("c0", 0.0))
    for cluster in clusters:
        weights = np.zeros([len(basis)] * cluster.size)
        for name, eci in ecis.items():
            prefix, _, digits = name.rpartition("_")
            if prefix == cluster.name:
                decorations = equivalent_deco([int(n) for n in digits], cluster.equiv_sites)
                for decoration in decorations:
                    weights[tuple(decoration)] += eci / len(decorations)
        weights *= len(symbols) / figures[cluster.name]
        for figure in cluster.figures if weights.any() else ():
            points = figure.components
            # Each contraction takes the first axis and appends the new one, so order is kept.
            factors = (functions[point.sublattice] for point in points)
            table = reduce(lambda t, f: np.tensordot(t, f, (0, 0)), factors, weights)
            sites = [
                (point.ix, point.iy, point.iz, active.index(point.sublattice))
                for point in points
                if point.sublattice in active
            ]
            yield sites, table.squeeze()  # a background atom has an axis of length 1


def _compare_with_clease(
    settings: Any, ecis: dict[str, float], symbols: list[list[str]], tables: list[Table]
) -> None:
    """Check the tables on one ordering, since CLEASE's conventions are not part of its API."""
    from clease.calculator import attach_calculator

    repeats = np.diag(settings.size)
    check = CheckCell(settings.prim_cell, symbols, repeats)
    theirs = attach_calculator(settings, check.atoms, ecis).get_potential_energy() / repeats.prod()
    ours = check.energy(tables)
    if not abs(ours - theirs) <= _AGREEMENT * len(symbols) * sum(map(abs, ecis.values())):
        raise InputError(
            f"CLEASE gives {theirs:.9g} eV per cell for a test ordering, but its clusters give "
            f"{ours:.9g}. Use CLEASE 1.2, or give its calculator's energies to from_calculator."
        )
