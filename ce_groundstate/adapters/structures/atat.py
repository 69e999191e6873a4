"""ATAT's format for crystals, which lat.in and str.out share."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...checks import quote
from ...crystal.cell_matching import common_supercell
from ...crystal.species import NAME_PROPERTY, pymatgen_species
from ...crystal.structures import occupied_sites, require_geometry
from ...exceptions import InputError
from ...model.hamiltonian import Hamiltonian
from ...model.lattice import VACANCY, Lattice
from ...model.ordering import Ordering, hermite_normal_form
from ...model.symmetry import shorten
from ..parsing.text import Line, PathLike, is_number, read_lines

if TYPE_CHECKING:
    from pymatgen.core import Structure

_SEPARATORS = re.compile(r"[\s,;/]+")
_LABEL = re.compile(r"[^\W\d][\w.+\-]*")


@dataclass(frozen=True)
class Crystal:
    """What a lat.in or a str.out holds.

    Attributes
    ----------
    axes
        The coordinate system as rows, in angstrom. The points of clusters.out refer to it.
    cell
        The cell vectors as rows, in angstrom.
    positions
        The sites, as fractions of `cell`.
    species
        The labels on each site, in the file's order.
    lines
        The line that gives each site.
    """

    axes: np.ndarray
    cell: np.ndarray
    positions: np.ndarray
    species: list[tuple[str, ...]]
    lines: list[Line]

    @property
    def vacancy_labels(self) -> list[str]:
        """The ways in which the file spells a vacancy."""
        labels = (label for line in self.lines for label in _labels(line))
        return list(dict.fromkeys(filter(_is_vacancy, labels)))


def parse_crystal(lines: list[Line]) -> Crystal:
    """Read a coordinate system, three cell vectors, and then one site from each line."""
    first = lines[0].reals((3, 6), "a coordinate system: a b c alpha beta gamma, or a vector")
    start = 1 if len(first) == 6 else 3
    if len(lines) <= start + 3:
        raise lines[-1].error(
            "the file ends before its first site. It needs a coordinate system, three cell "
            "vectors, and a line for each site."
        )
    if len(first) == 6:
        axes = _axes_from_parameters(first, lines[0])
    else:
        axes = _basis(lines[:3], "a vector of the coordinate system")
    vectors = _basis(lines[start : start + 3], "a cell vector")
    sites = lines[start + 3 :]
    points, species = zip(*map(_site, sites), strict=True)
    positions = np.array(points) @ np.linalg.inv(vectors)
    return Crystal(axes, vectors @ axes, positions, list(species), sites)


def _axes_from_parameters(parameters: list[float], line: Line) -> np.ndarray:
    """ATAT puts a along x and b in the xy plane."""
    lengths, angles = np.array(parameters[:3]), np.array(parameters[3:])
    alpha, beta, gamma = np.cos(np.radians(angles)).round(15)
    cosines = np.array([[1, gamma, beta], [gamma, 1, alpha], [beta, alpha, 1]])
    if min(parameters) <= 0 or angles.max() >= 180 or np.linalg.det(cosines) < 1e-5:
        raise line.error(
            "these lengths and angles describe no cell. Give a b c in angstrom, then alpha beta "
            "gamma in degrees."
        )
    return lengths[:, None] * np.linalg.cholesky(cosines)


def _basis(lines: list[Line], what: str) -> np.ndarray:
    what += " (three numbers)"
    rows = np.array([line.reals((3,), what) for line in lines])
    if not 1e-6 * np.linalg.norm(rows, axis=1).prod() < abs(np.linalg.det(rows)) < 1e18:
        raise lines[0].error(
            "this vector and the next two span no usable volume. Give three independent vectors."
        )
    return rows


def _labels(line: Line) -> list[str]:
    listed = "".join(line.text.split(maxsplit=3)[3:])
    return [label for label in _SEPARATORS.split(listed) if label]


def _is_vacancy(label: str) -> bool:
    return label.lower() in ("vac", "va")


def _site(line: Line) -> tuple[list[float], tuple[str, ...]]:
    point = [line.real(token, "a coordinate of a site") for token in line.fields[:3]]
    labels = _labels(line)
    if not labels or max(map(abs, point)) > 1e6:
        raise line.error(
            f"expected three coordinates and then species, but found {quote(line.text)}. "
            "Write a site as: 0.5 0.5 0 Li,Vac"
        )
    for label in labels:
        if "=" in label:
            raise line.error(
                f"{quote(label)} gives an occupancy, as in rndstr.in. Use the lat.in of the fit, "
                "which lists species alone."
            )
        if is_number(label) or not _LABEL.fullmatch(label):
            raise line.error(
                f"{quote(label)} is not the name of a species. After three coordinates, list "
                "names such as Li,Vac or Ti_sv."
            )
    names = tuple(VACANCY if _is_vacancy(label) else label for label in labels)
    if len(set(names)) < len(names):
        raise line.error("a species is listed twice on this site. List each one once.")
    return point, names


def read_str_outs(path: PathLike) -> list[Structure]:
    """The ordered structures of a str.out, or of a gs_str.out, in which ``end`` closes each.

    Vacancies are left out. ``Ti_sv`` becomes Ti, and keeps its label as a site property.
    """
    blocks: list[list[Line]] = [[]]
    for line in read_lines(path):
        if line.text.lower() == "end":
            blocks.append([])
        else:
            blocks[-1].append(line)
    if not any(blocks):
        raise InputError(f"{path} holds no structure. Check that it is the right file.")
    return [_structure(parse_crystal(block)) for block in blocks if block]


def _structure(crystal: Crystal) -> Structure:
    from pymatgen.core import Structure

    for names, line in zip(crystal.species, crystal.lines, strict=True):
        if len(names) > 1:
            raise line.error(
                f"the site lists {', '.join(names)}, as in lat.in. A structure has one species on "
                "each site."
            )
    kept = [n for n, names in enumerate(crystal.species) if names != (VACANCY,)]
    labels = [crystal.species[n][0].replace("_spin_", ",spin=") for n in kept]
    species = pymatgen_species(Lattice(((VACANCY, *dict.fromkeys(labels)),))) if labels else {}
    return Structure(
        crystal.cell,
        [species[label] for label in labels],
        crystal.positions[kept],
        site_properties={NAME_PROPERTY: labels},
    )


def format_str_out(model: Hamiltonian, ordering: Ordering) -> str:
    """An ordering as the text of a str.out that ATAT can take as a new structure of the fit.

    ATAT neither rotates nor rescales what it imports, so the orientation, the origin and the
    labels are the model's own. Vacancies are listed, and the cell is a supercell of the cell that
    the fit was written in.
    """
    require_geometry(model)
    lattice = model.lattice
    cell = np.array(lattice.cell)
    periods = common_supercell(np.array(ordering.supercell), np.array(lattice.source_cell))
    ordering = ordering.on(hermite_normal_form(periods))
    names, points = occupied_sites(lattice, ordering)

    vectors = shorten(np.array(ordering.supercell), cell) @ cell
    wrapped = (np.array(points) @ np.linalg.inv(vectors)).round(12) % 1 @ vectors
    rows = [
        " ".join(f"{x:15.10f}" for x in row.round(10) + 0.0)
        for row in np.vstack([np.eye(3), vectors, wrapped])
    ]
    # ATAT ends a label at a separator or at "=", and pymatgen writes a spin with both.
    labels = [_SEPARATORS.sub("_", name).replace("=", "_") for name in names]
    labels = [lattice.vacancy_label if label == VACANCY else label for label in labels]
    atoms = [f"{row} {label}" for row, label in zip(rows[6:], labels, strict=True)]
    return "\n".join(rows[:6] + atoms) + "\n"
