"""Fits from ATAT's maps and mmaps: lat.in, clusters.out and eci.out.

The energy of one cell of lat.in is the sum, over every image of every cluster, of the ECI times
a product of site functions. That is the number which ``corrdump -c -eci=eci.out`` prints.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from pathlib import Path

import numpy as np

from ...building import limits
from ...building.model import Model
from ...building.orbits import Orbits
from ...building.prototypes import Prototype, expand_orbits, make_lattice
from ...checks import quote
from ...exceptions import InputError
from ...model.geometry import snap_to_sites
from ...model.lattice import VACANCY, Lattice, Site
from ..format import WithEcis
from ..parsing.text import Line, find_file, read_lines, read_text
from ..structures.atat import Crystal, parse_crystal

FILES = ("lat.in", "clusters.out", "eci.out")

_RECIPROCAL_TERMS = {"cs.in": "constituent strain", "es.in": "electrostatic"}

_SITE_TOLERANCE = 0.05
"""Angstrom. A lat.in that writes 1/3 as 0.3333 moves the far end of a cluster by about 0.01."""


@dataclass(frozen=True)
class _Cluster:
    line: Line
    multiplicity: int
    points: list[Line]


def read_atat(folder: Path) -> WithEcis:
    """The fit in a folder where maps or mmaps ran, with the ECIs of its eci.out."""
    lattice_path, cluster_path, eci_path = _paths(folder)
    crystal = parse_crystal(read_lines(lattice_path))
    lattice = make_lattice(crystal.cell, crystal.positions, crystal.species, str(lattice_path))
    lattice = replace(lattice, vacancy_label=_vacancy_label(crystal, lattice_path))
    clusters = list(_clusters(read_lines(cluster_path)))
    ecis = _ecis(read_lines(eci_path))
    if len(ecis) != len(clusters):
        raise InputError(
            f"{eci_path} has {len(ecis)} values but {cluster_path} has {len(clusters)} clusters. "
            "Both must come from the same fit."
        )
    remedy = (
        f"Use the {lattice_path.name} that the fit was made with, including its sites of one "
        "species and the order of the species on each site."
    )
    partners = partial(_primitive_images, Orbits(lattice))
    _note_fitted_range(folder)

    def model_for(values: Sequence[float]) -> Model:
        pairs = zip(clusters, values, strict=True)
        prototypes = [_prototype(cluster, eci, lattice, crystal.axes) for cluster, eci in pairs]
        tables = expand_orbits(lattice, prototypes, partners, str(cluster_path), remedy)
        return Model.from_tables(lattice, tables)

    return ecis, model_for


def _primitive_images(orbits: Orbits, prototype: Prototype) -> list[Prototype]:
    """ATAT takes its rotations from the primitive cell, even those that do not keep lat.in's."""
    return [replace(prototype, sites=sites) for sites in orbits.images(prototype.sites)]


def _vacancy_label(crystal: Crystal, path: Path) -> str:
    first, *others = crystal.vacancy_labels or [VACANCY]
    if others:
        warnings.warn(
            f"{path} writes a vacancy both as {first} and as {others[0]}. An exported str.out has "
            f"{first} on every site, so correct it before ATAT reads it.",
            stacklevel=2,
        )
    return first


def _note_fitted_range(folder: Path) -> None:
    path = find_file(folder, "crange.in")
    if path is None or not path.stat().st_size:
        return
    rows = (" ".join(row.split()) for row in read_text(path, strict=False).splitlines())
    if ranges := ", ".join(quote(row) for row in rows if row):
        warnings.warn(
            f"{path}: the fit was made for the compositions with {ranges}, and may be poor "
            "elsewhere. The search does not apply that range. Give constraints to stay within it.",
            stacklevel=2,
        )


def _paths(folder: Path) -> list[Path]:
    found = {name: find_file(folder, name) for name in FILES}
    if missing := [name for name, path in found.items() if path is None]:
        raise InputError(
            f"{folder} has no {' and no '.join(missing)}. An ATAT fit needs lat.in, clusters.out "
            "and eci.out in one folder, under these names."
        )
    for name, term in _RECIPROCAL_TERMS.items():
        if path := find_file(folder, name):
            raise InputError(
                f"{path} defines ATAT's {term} energy, which is summed in reciprocal space and is "
                "not supported. If the fit was made without the -p option, copy lat.in, "
                "clusters.out and eci.out to another folder and read that."
            )
    return [path for path in found.values() if path]


def _ecis(lines: list[Line]) -> list[float]:
    # ATAT takes any white space between values. Several rows of several are a table, not a list.
    if len(lines) == 1:
        return [lines[0].real(token, "an ECI") for token in lines[0].fields]
    return [line.reals((1,), "one ECI")[0] for line in lines]


def _clusters(lines: list[Line]) -> Iterator[_Cluster]:
    start = 0
    while start < len(lines):
        head = lines[start : start + 3]
        fields = ("a multiplicity", "a diameter", "a number of points")
        for line, what in zip(head, fields, strict=False):
            line.reals((1,), f"{what}, alone on its line")
        size = head[2].integer(head[2].text, fields[2]) if len(head) == 3 else 0
        if size < 0:
            raise head[2].error(f"a cluster cannot have {size} points. Correct the line.")
        limits.check_cluster_size(size, head[-1].place)
        start += 3 + size
        if start > len(lines):
            raise lines[-1].error(
                f"the file ends inside the cluster that begins on line {head[0].number}. "
                "Copy the whole file again."
            )
        yield _Cluster(
            head[0], head[0].integer(head[0].text, fields[0]), lines[start - size : start]
        )


def _prototype(cluster: _Cluster, eci: float, lattice: Lattice, axes: np.ndarray) -> Prototype:
    what = "a point of the cluster (x y z, and from mmaps a site type and a function)"
    points = np.reshape([line.reals((3, 5), what)[:3] for line in cluster.points], (-1, 3)) @ axes
    limits.check_cluster(points, cluster.line.place)
    sites: list[Site] = []
    functions, values = [], []
    for line, point in zip(cluster.points, points, strict=True):
        site = _site_at(lattice, point, line)
        if site in sites:
            raise line.error("the cluster already has this site. List each site once.")
        sites.append(site)
        radix = len(lattice.species[site[3]])
        functions.append(_function_index(line, radix))
        values.append(_site_function(radix, functions[-1]))
    table = partial(reduce, np.multiply.outer, values, np.array(eci)) if eci else None
    return Prototype(cluster.line.place, sites, functions, cluster.multiplicity, table)


def _site_at(lattice: Lattice, point: np.ndarray, line: Line) -> Site:
    if np.abs(point).max() > 1e6:
        raise line.error("the point is impossibly far from the origin. Correct the line.")
    site, distance = snap_to_sites(lattice, point)
    if distance > _SITE_TOLERANCE:
        raise line.error(
            f"the point is {distance:.2f} A from the nearest site that allows several species. "
            "Use the lat.in that the fit was made with, in the same coordinate system."
        )
    return tuple(site.tolist())


def _function_index(line: Line, radix: int) -> int:
    """After its coordinates, mmaps writes the site's number of species less 2, and a function."""
    extra = [line.integer(token, "a site type and a function") for token in line.fields[3:]]
    site_type, function = extra or (0, 0)
    if site_type + 2 != radix:
        raise line.error(
            f"the point is for a site of {site_type + 2} species, but lat.in allows {radix} "
            "there. Use the lat.in that the fit was made with."
        )
    if not 0 <= function < radix - 1:
        raise line.error(
            f"a site of {radix} species has functions 0 to {radix - 2}, not {function}. "
            "Correct the line."
        )
    return function


def _site_function(radix: int, function: int) -> np.ndarray:
    """ATAT's default "trigo" basis: -cos and -sin in turn, of rising frequency."""
    angles = 2 * np.pi * (np.arange(radix) * (function // 2 + 1) % radix) / radix
    return -(np.sin(angles) if function % 2 else np.cos(angles)).round(15)
