"""The supercell and shift that put a structure's atoms nearest to a lattice's sites."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from ..exceptions import InputError
from ..model.geometry import cells_within
from ..model.lattice import VACANCY, Lattice, Matrix
from ..model.ordering import cell_count, cells_of, hermite_normal_form, site_index
from ..model.symmetry import reduce_to_primitive, shorten, space_group
from .cell_matching import Match, common_supercell, matching_supercells, widening_matches
from .species import AtomKind, possible_names, pymatgen_species, read_atoms

if TYPE_CHECKING:
    from ase import Atoms
    from pymatgen.core import Structure

_TIE = 2e-3
"""Misfits this close are one mapping seen in two settings, and the less rotated setting is kept."""

_MISPLACED = 0.05
"""The misfit of leaving a site empty that must be filled, or of filling one twice.

It decides between settings that match about equally, as when an element is frozen on one site and
free on a like one. It is too small to let a poor mapping hide an atom that is really missing.
"""

_MAX_CELLS = 500_000
"""Model cells in a cube of the longest cell vector. The vectors of more would fill the memory."""

_CLOSE, _MANY_ATOMS = 0.1, 24
"""A small distance, relative to the sites' spacing. Many atoms are not all so close by chance."""

_WIDEST_SCALING = 0.5
"""The relative change of all lengths up to which supercells are tried."""

_SYMMETRIC = 1e-3
"""Angstrom. Mappings that a symmetry this exact relates have misfits well within a tie."""

_UNSTRAINED = 0.01
"""A cell that is this near to a supercell plainly is that supercell."""


@dataclass(frozen=True)
class SiteGrid:
    """All sites of the model's cell, the active ones first.

    `frames` are the cells that a structure's cell may be a multiple of, each given as the model's
    cell in its units. After the model's own come the smaller cells of the bare sites: pure bcc
    iron has a smaller cell than a model with two sublattices, and graphite than one of LiC6.
    `required` marks the sites that cannot be vacant, and `akin` the pairs that share an element.
    `rotations` are those of the crystal's symmetry, as they act on rows of lattice vectors.
    """

    lattice: Lattice
    cell: np.ndarray
    positions: np.ndarray
    allowed: tuple[tuple[str, ...], ...]
    required: np.ndarray
    akin: np.ndarray
    short: np.ndarray
    spacing: float
    rotations: np.ndarray
    frames: tuple[np.ndarray, ...]

    def allows_period(self, shift: np.ndarray) -> bool:
        """Whether a translation takes each site that must be filled to one for its atom."""
        apart = self.positions[self.required, None] + shift - self.positions
        distances = np.linalg.norm((apart - np.rint(apart)) @ self.cell, axis=2)
        lands = (distances < _CLOSE * self.spacing) & self.akin[self.required]
        return bool(lands.any(axis=1).all())

    def distinct(self, matches: list[Match], frame: np.ndarray) -> Iterator[Match]:
        """The first of each set of matches that the symmetry relates, and that so map alike."""
        to_whole = np.rint(_size(frame) * np.linalg.inv(frame)).astype(np.int64)
        seen: set[bytes] = set()
        for match in matches:
            if (vectors := match.matrix @ to_whole).tobytes() not in seen:
                seen.update(image.tobytes() for image in vectors @ self.rotations)
                yield match

    def atoms_on_sites(self, supercell: Matrix, sites: np.ndarray) -> np.ndarray:
        """How often each site of a supercell is among these, with a row for each cell."""
        size = len(self.allowed)
        index = site_index(supercell, size, sites)
        return np.bincount(index, minlength=cell_count(supercell) * size).reshape(-1, size)


@lru_cache(maxsize=16)
def _grid(lattice: Lattice) -> SiteGrid:
    cell = np.array(lattice.cell)
    positions, allowed = lattice.all_positions, lattice.all_species
    required = np.array([VACANCY not in names for names in allowed])
    short = shorten(np.eye(3), cell)

    species = pymatgen_species(lattice)
    symbols = [{species[name].symbol for name in names if name != VACANCY} for names in allowed]
    akin = np.array([[bool(own & other) for other in symbols] for own in symbols])
    steps = cells_within(short @ cell, 0)
    spacing = np.inf
    for position, partners in zip(positions, akin, strict=True):
        apart = (positions[partners] - position) @ np.linalg.inv(short)
        distances = np.linalg.norm(
            ((apart - np.rint(apart))[:, None] + steps) @ short @ cell, axis=2
        )
        spacing = distances[distances > 1e-6].min(initial=spacing)

    frames = [np.rint(np.linalg.inv(short)).astype(np.int64)]
    turns = np.array(sorted({op.rotation for op in space_group(lattice, _SYMMETRIC)})).mT
    grid = SiteGrid(lattice, cell, positions, allowed, required, akin, short, spacing, turns, ())
    # A structure's periods may also be those of one element's sites, such as a host's oxygen.
    by_element = (positions[row] for row in np.unique(akin[required], axis=0))
    for points in (positions, positions[required], *by_element):
        if len(points):
            bare = Lattice((("A", "B"),) * len(points), lattice.cell, tuple(points))
            frame = np.array(reduce_to_primitive(bare, {})[0].source_cell)
            shifts = cells_of(hermite_normal_form(frame))[1:] @ np.linalg.inv(frame)
            useful = any(map(grid.allows_period, shifts))
            if useful and _size(frame) not in map(_size, frames):
                frames.append(frame)
    return replace(grid, frames=tuple(frames))


def _size(matrix: np.ndarray) -> int:
    return round(abs(np.linalg.det(matrix)))


@dataclass(frozen=True)
class SiteMap:
    """Each atom on the nearest site that allows it, however far that is or whoever else is there.

    Attributes
    ----------
    vectors
        The short cell vectors of the structure, as rows in units of the model's.
    atoms, sites, distances
        Indices into `SiteMapper.kinds`, their sites (i, j, k, site of the grid), and how far they
        are from them in angstrom. Atoms repeat if the supercell is a multiple of the structure's.
    scatter
        The root mean square of the distances, relative to the spacing of the sites.
    misplaced
        Whether a site has two atoms, or none where one must be.
    """

    match: Match
    supercell: Matrix
    vectors: np.ndarray
    atoms: np.ndarray
    sites: np.ndarray
    distances: np.ndarray
    scatter: float
    misplaced: bool

    @property
    def misfit(self) -> float:
        """What the search minimises."""
        return self.match.misfit + self.scatter + (_MISPLACED if self.misplaced else 0)


class SiteMapper:
    """The search for one structure.

    Attributes
    ----------
    numbers, kinds
        The index in the structure and the kind of each atom that is not a vacancy.
    suits
        Whether each of those atoms may be on each site of the cell. A caller may narrow it.
    strain_tried
        How far the search went. A large cell has too many matches to try all within the limit.
    """

    def __init__(self, lattice: Lattice, structure: Structure | Atoms) -> None:
        self.grid = grid = _grid(lattice)
        self.strain_tried = 0.0
        cell, positions, kinds = read_atoms(structure)
        names = {kind: possible_names(grid.lattice, kind) for kind in dict.fromkeys(kinds)}
        for kind, possible in names.items():
            if not possible and kind.symbol != "X":
                known = ", ".join(pymatgen_species(grid.lattice))
                raise InputError(
                    f"The structure has {kind}, which is none of the model's species ({known}). "
                    "Check that it belongs to this model."
                )
        self.numbers = [n for n, kind in enumerate(kinds) if names[kind]]
        self.kinds = [kinds[n] for n in self.numbers]
        self.choices: dict[AtomKind, list[list[str]]] = {
            kind: [[name for name in allowed if name in possible] for allowed in grid.allowed]
            for kind, possible in names.items()
        }
        rows = {kind: list(map(bool, choices)) for kind, choices in self.choices.items()}
        self.suits = np.array([rows[k] for k in self.kinds], bool).reshape(-1, len(grid.allowed))
        self.cell = shorten(np.eye(3), cell) @ cell
        lengths = np.linalg.norm(self.cell, axis=1)
        if lengths.max() ** 3 > _MAX_CELLS * abs(np.linalg.det(grid.cell)):
            raise InputError(
                f"The structure's cell is {lengths.max():.0f} A long, which is too large to map. "
                "Check that lengths are in angstrom."
            )
        self.fractional = positions[self.numbers] @ np.linalg.inv(self.cell)

    def best_map(self, max_strain: float) -> SiteMap | None:
        """The mapping of least misfit. Among equals, the least rotated and shifted one."""
        best: SiteMap | None = None
        for frame in self.grid.frames:
            cell, sizes = np.linalg.solve(frame, self.grid.cell), self.sizes(frame)
            for matches, least_to_come in widening_matches(self.cell, cell, sizes, max_strain):
                for match in self.grid.distinct(matches, frame):
                    self.strain_tried = max(self.strain_tried, match.strain)
                    best = self._improve(best, match, frame)
                if best is None:
                    continue
                close = best.scatter < _CLOSE and not best.misplaced
                if close and len(sizes) == 1 and len(self.kinds) >= _MANY_ATOMS:
                    return best
                if best.misfit < least_to_come + _TIE:
                    break
            if best and not best.misplaced and best.match.strain + best.scatter < _CLOSE:
                break  # the smaller frames have many more matches, and no better one is needed
        return best

    def _improve(self, best: SiteMap | None, match: Match, frame: np.ndarray) -> SiteMap | None:
        """The better of a mapping and the best one with this match."""
        mappings = self._maps(match, frame)
        while (best is None or match.misfit < best.misfit - _TIE) and (new := next(mappings, None)):
            if best is None or new.misfit < best.misfit - _TIE:
                best = new
        return best

    def unfilled_size(self) -> int:
        """The size of the supercell that the cell plainly is, if the atoms do not suit it, or 0."""
        size = round(abs(np.linalg.det(self.cell) / np.linalg.det(self.grid.cell)))
        if not size or size in self.sizes(self.grid.frames[0]):
            return 0
        cell = self.grid.short @ self.grid.cell
        matches = matching_supercells(self.cell, cell, [size], _UNSTRAINED)
        return size if any(match.misfit < _UNSTRAINED for match in matches) else 0

    def sizes(self, frame: np.ndarray) -> list[int]:
        """The numbers of frame cells that suit the structure's volume and its atoms."""
        per_cell, required = _size(frame), self.grid.required
        volume = per_cell * abs(np.linalg.det(self.cell) / np.linalg.det(self.grid.cell))
        least = max(volume / (1 + _WIDEST_SCALING) ** 3, 1)
        most = volume * (1 + _WIDEST_SCALING) ** 3
        for sites in np.unique([np.ones_like(required), *self.suits], axis=0):
            confined = (~self.suits[:, ~sites].any(axis=1)).sum()
            least = max(least, per_cell * confined / sites.sum())
            if needed := (sites & required).sum():
                fillers = self.suits[:, sites & required].any(axis=1).sum()
                most = min(most, per_cell * fillers / needed)
        if (required & ~self.suits.any(axis=0)).any():
            return []
        return list(range(int(np.ceil(least - 1e-9)), int(most + 1e-9) + 1))

    def _maps(self, match: Match, frame: np.ndarray) -> Iterator[SiteMap]:
        """A mapping for each shift that puts one atom on a site, smallest shift first."""
        grid, matrix = self.grid, match.matrix
        points, periods = self.fractional @ matrix, matrix
        if _size(frame) > 1:
            periods = common_supercell(matrix, frame)
            copies = cells_of(hermite_normal_form(np.rint(periods @ np.linalg.inv(matrix))))
            points = (points + (copies @ matrix)[:, None]).reshape(-1, 3)
        points = points @ np.linalg.inv(frame)
        supercell = hermite_normal_form(np.rint(periods @ np.linalg.inv(frame)))
        vectors = matrix @ np.linalg.inv(frame)
        atoms = np.resize(np.arange(len(self.kinds)), len(points))
        if not len(atoms):
            sites = np.zeros((0, 4), dtype=np.int64)
            yield SiteMap(match, supercell, vectors, atoms, sites, np.zeros(0), 0.0, False)
            return

        pivot = self.suits.sum(axis=1).argmin()
        shifts = (grid.positions[self.suits[pivot]] - points[pivot]) @ np.linalg.inv(grid.short)
        shifts = (shifts - np.rint(shifts)) @ grid.short
        for shift in shifts[np.argsort(np.linalg.norm(shifts @ grid.cell, axis=1))]:
            # The pivot is displaced too, so its shift is corrected by the mean of all atoms'.
            _, offsets = self._nearest(points + shift, atoms)
            sites, offsets = self._nearest(points + shift - offsets.mean(axis=0), atoms)
            distances = np.linalg.norm(offsets @ grid.cell, axis=1)
            scatter = float(np.sqrt(np.mean(distances**2)) / grid.spacing)
            counts = grid.atoms_on_sites(supercell, sites)
            misplaced = bool(counts.max() > 1 or not counts[:, grid.required].all())
            yield SiteMap(match, supercell, vectors, atoms, sites, distances, scatter, misplaced)

    def _nearest(self, points: np.ndarray, atoms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest site that allows each atom, and the atom's offset from it."""
        grid = self.grid
        apart = (points[:, None] - grid.positions) @ np.linalg.inv(grid.short)
        cells = np.rint(apart)
        squares = (((apart - cells) @ (grid.short @ grid.cell)) ** 2).sum(axis=2)
        site = np.where(self.suits[atoms], squares, np.inf).argmin(axis=1)
        cells = cells[np.arange(len(points)), site].astype(np.int64) @ grid.short
        return np.column_stack([cells, site]), points - cells - grid.positions[site]
