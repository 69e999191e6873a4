"""From a real structure to the ordering on the model's lattice that it stands for."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from ..exceptions import InputError
from ..model.geometry import cells_within
from ..model.hamiltonian import Hamiltonian
from ..model.lattice import VACANCY, Lattice
from ..model.ordering import Ordering, cell_count, cells_of, hermite_normal_form, site_index
from ..model.primitive import reduce_to_primitive, shorten
from .atoms import Kind, possible_names, read_atoms
from .cell_matching import common_supercell, matching_supercells
from .species import pymatgen_species
from .structures import require_geometry
from .values import number

if TYPE_CHECKING:
    from ase import Atoms
    from pymatgen.core import Structure

MAX_STRAIN = 0.12
"""Wide enough for an alloy's end members, and too narrow to turn bcc into fcc or O1 into O3."""

_TIE = 2e-3
"""Misfits this close are one fit seen in two settings, and the less rotated setting is kept."""

_MAX_CELLS = 500_000
"""Model cells in a cube of the longest cell vector. The vectors of more would fill the memory."""

_CLOSE = 0.1
"""With atoms this near their sites, relative to their spacing, no wider search is needed."""


def to_ordering(
    model: Hamiltonian,
    structure: Structure | Atoms,
    *,
    max_displacement: float | None = None,
    max_strain: float | None = None,
) -> Ordering:
    """Map a structure onto a model's lattice.

    Of all rotations, supercells and shifts that put each atom near a site that allows it, the one
    with the least strain and displacement is taken. Among equals, that is the one nearest to the
    model's own orientation and origin.

    Parameters
    ----------
    model
        A model with a geometry.
    structure, max_displacement, max_strain
        As in `Model.energy`.

    Returns
    -------
    Ordering
        In the structure's cell, or the smallest multiple of it that is a supercell of the model's.
    """
    require_geometry(model)
    host = _host(model.lattice)
    limit = min(0.3 * host.spacing, 1.0) if max_displacement is None else max_displacement
    max_strain = MAX_STRAIN if max_strain is None else max_strain
    if not (number(limit, "max_displacement") > 0 and 0 < number(max_strain, "max_strain") <= 0.5):
        raise InputError("Give a max_displacement above 0, and a max_strain between 0 and 0.5.")
    search = _Search(host, structure, limit, max_strain)
    fits = []
    for frame in host.frames:
        if fit := search.best_fit(frame):
            fits.append(fit)
            if fit.misfit < _TIE or fit.scatter < _CLOSE:
                break
    if not fits:
        raise InputError(f"The structure does not map onto the model's lattice: {search.failure}")
    return search.ordering(min(fits, key=lambda fit: fit.misfit))


@dataclass(frozen=True)
class _Host:
    """All sites of the model's cell, the active ones first.

    `frames` are the cells that a structure's cell may be a multiple of, each given as the model's
    cell in its units. After the model's own come the smaller cells of the bare sites: pure bcc
    iron has a smaller cell than a model with two sublattices, and graphite than one of LiC6.
    """

    lattice: Lattice
    cell: np.ndarray
    positions: np.ndarray
    allowed: tuple[tuple[str, ...], ...]
    required: np.ndarray
    short: np.ndarray
    spacing: float
    frames: tuple[np.ndarray, ...]


@lru_cache(maxsize=16)
def _host(lattice: Lattice) -> _Host:
    cell = np.array(lattice.cell)
    positions = np.array([*(lattice.positions or ()), *(at for _, at in lattice.spectators)])
    allowed = (*lattice.species, *((name,) for name, _ in lattice.spectators))
    required = np.array([VACANCY not in names for names in allowed])
    short = shorten(np.eye(3), cell)

    species = pymatgen_species(lattice)
    symbols = [{species[name].symbol for name in names if name != VACANCY} for names in allowed]
    steps = cells_within(short @ cell, 0)
    spacing = np.inf
    for position, own in zip(positions, symbols, strict=True):
        apart = (positions[[bool(own & s) for s in symbols]] - position) @ np.linalg.inv(short)
        distances = np.linalg.norm(
            ((apart - np.rint(apart))[:, None] + steps) @ short @ cell, axis=2
        )
        spacing = distances[distances > 1e-6].min(initial=spacing)

    frames = [np.rint(np.linalg.inv(short)).astype(np.int64)]
    for points in (positions, positions[required]):
        if len(points):
            bare = Lattice((("A", "B"),) * len(points), lattice.cell, tuple(points))
            frame = np.array(reduce_to_primitive(bare, {})[0].source_cell)
            if _size(frame) not in map(_size, frames):
                frames.append(frame)
    return _Host(lattice, cell, positions, allowed, required, short, spacing, tuple(frames))


def _size(matrix: np.ndarray) -> int:
    return round(abs(np.linalg.det(matrix)))


@dataclass(frozen=True)
class _Fit:
    """Atoms on sites (i, j, k, site of the host). `scatter` is their relative displacement."""

    supercell: tuple[tuple[int, ...], ...]
    atoms: np.ndarray
    sites: np.ndarray
    scatter: float
    misfit: float


class _Search:
    """The search for one structure, which remembers its nearest miss for the error message."""

    def __init__(
        self, host: _Host, structure: Structure | Atoms, limit: float, max_strain: float
    ) -> None:
        self.host, self.limit, self.max_strain = host, limit, max_strain
        cell, positions, kinds = read_atoms(structure)
        names = {kind: possible_names(host.lattice, kind) for kind in dict.fromkeys(kinds)}
        for kind, possible in names.items():
            if not possible and kind.symbol != "X":
                known = ", ".join(pymatgen_species(host.lattice))
                raise InputError(
                    f"The structure has {kind}, which is none of the model's species ({known}). "
                    "Check that it belongs to this model."
                )
        self.numbers = [n for n, kind in enumerate(kinds) if names[kind]]
        self.kinds = [kinds[n] for n in self.numbers]
        self.choices: dict[Kind, list[list[str]]] = {
            kind: [[name for name in allowed if name in possible] for allowed in host.allowed]
            for kind, possible in names.items()
        }
        rows = {kind: list(map(bool, choices)) for kind, choices in self.choices.items()}
        self.suits = np.array([rows[k] for k in self.kinds], bool).reshape(-1, len(host.allowed))
        self.cell = shorten(np.eye(3), cell) @ cell
        lengths = np.linalg.norm(self.cell, axis=1)
        if lengths.max() ** 3 > _MAX_CELLS * abs(np.linalg.det(host.cell)):
            raise InputError(
                f"The structure's cell is {lengths.max():.0f} A long, which is too large to map. "
                "Check that lengths are in angstrom."
            )
        self.fractional = positions[self.numbers] @ np.linalg.inv(self.cell)
        self._miss: tuple[float, str] = (np.inf, "")

    @property
    def failure(self) -> str:
        """Why the best attempt was not good enough."""
        counts = " ".join(f"{k}{n}" for k, n in Counter(k.symbol for k in self.kinds).items())
        if self._miss[0] > 2 * _CLOSE and (size := self._unfilled_size()):
            return (
                f"its cell is that of {size} model cells, but its atoms ({counts or 'none'}) "
                "cannot fill their sites. Check for a missing or extra atom, spectators included."
            )
        if self._miss[1]:
            return self._miss[1]
        frames = [frame for frame in self.host.frames if self._sizes(frame, 0.5)]
        if not frames:
            return (
                f"its atoms ({counts or 'none'}) cannot fill the sites of a supercell of about its "
                "volume. Check its composition, spectators included, and that lengths are in A."
            )
        wider = min(2 * self.max_strain, 0.5)
        needed = min(
            matching_supercells(
                self.cell, np.linalg.solve(frame, self.host.cell), self._sizes(frame, 0.5), wider, 1
            )[1].min(initial=np.inf)
            for frame in frames
        )
        amount = f"{needed:.1%}" if self.max_strain < needed < np.inf else "more than that"
        lengths = ", ".join(f"{x:.2f}" for x in np.linalg.norm(self.cell, axis=1))
        return (
            f"max_strain is {self.max_strain:.1%}, and its cell ({lengths} A) needs {amount} to "
            "become a supercell. Check that it has this lattice, or raise max_strain."
        )

    def _unfilled_size(self) -> int:
        """The size of the supercell that the cell plainly is, if the atoms do not suit it, or 0."""
        size = round(abs(np.linalg.det(self.cell) / np.linalg.det(self.host.cell)))
        if not size or size in self._sizes(self.host.frames[0], self.max_strain):
            return 0
        cell = self.host.short @ self.host.cell
        return size if len(matching_supercells(self.cell, cell, [size], 0.01, 0.01)[0]) else 0

    def _sizes(self, frame: np.ndarray, strain: float) -> list[int]:
        """The numbers of frame cells that suit the structure's volume and its atoms."""
        per_cell, required = _size(frame), self.host.required
        volume = per_cell * abs(np.linalg.det(self.cell) / np.linalg.det(self.host.cell))
        least, most = max(volume / (1 + strain) ** 3, 1), volume / (1 - strain) ** 3
        for sites in np.unique([np.ones_like(required), *self.suits], axis=0):
            confined = (~self.suits[:, ~sites].any(axis=1)).sum()
            least = max(least, per_cell * confined / sites.sum())
            if needed := (sites & required).sum():
                fillers = self.suits[:, sites & required].any(axis=1).sum()
                most = min(most, per_cell * fillers / needed)
        if (required & ~self.suits.any(axis=0)).any():
            return []
        return list(range(int(np.ceil(least - 1e-9)), int(most + 1e-9) + 1))

    def best_fit(self, frame: np.ndarray) -> _Fit | None:
        """The best fit in which the structure's cell is a multiple of the frame."""
        sizes = self._sizes(frame, self.max_strain)
        cell = np.linalg.solve(frame, self.host.cell)
        best: _Fit | None = None
        tried: set[bytes] = set()
        # A large cell matches very many strained supercells, so the strain is let up in steps.
        widest = self.max_strain * (1.5 if len(sizes) == 1 else 1)
        for slack in (widest / 32, widest / 8, widest / 3, widest) if sizes else ():
            matches = matching_supercells(self.cell, cell, sizes, slack, self.max_strain)
            for matrix, strain in zip(*matches, strict=True):
                if matrix.tobytes() in tried or (best and strain > best.misfit - _TIE):
                    continue
                tried.add(matrix.tobytes())
                for fit in self._fits(matrix, frame, strain):
                    if best is None or fit.misfit < best.misfit - _TIE:
                        best = fit
                    if best.misfit < strain + _TIE:
                        break
            if best and (best.misfit < slack or (len(sizes) == 1 and best.scatter < _CLOSE)):
                break
        return best

    def _fits(self, matrix: np.ndarray, frame: np.ndarray, strain: float) -> Iterator[_Fit]:
        """The shifts that work once the structure's cell is ``matrix`` frames, smallest first."""
        host = self.host
        points, periods = self.fractional @ matrix, matrix
        if _size(frame) > 1:
            periods = common_supercell(matrix, frame)
            copies = cells_of(hermite_normal_form(np.rint(periods @ np.linalg.inv(matrix))))
            points = (points + (copies @ matrix)[:, None]).reshape(-1, 3)
        points = points @ np.linalg.inv(frame)
        supercell = hermite_normal_form(np.rint(periods @ np.linalg.inv(frame)))
        atoms = np.resize(np.arange(len(self.kinds)), len(points))
        if not len(atoms):
            yield _Fit(supercell, atoms, np.zeros((0, 4), dtype=np.int64), 0.0, strain)
            return

        pivot = self.suits.sum(axis=1).argmin()
        shifts = (host.positions[self.suits[pivot]] - points[pivot]) @ np.linalg.inv(host.short)
        shifts = (shifts - np.rint(shifts)) @ host.short
        for shift in shifts[np.argsort(np.linalg.norm(shifts @ host.cell, axis=1))]:
            # The pivot is displaced too, so its shift is corrected by the mean of all atoms'.
            _, offsets = self._nearest(points + shift, atoms)
            sites, offsets = self._nearest(points + shift - offsets.mean(axis=0), atoms)
            distances = np.linalg.norm(offsets @ host.cell, axis=1)
            scatter = float(np.sqrt(np.mean(distances**2)) / host.spacing)
            if fault := self._fault(supercell, atoms, sites, distances):
                self._miss = min(self._miss, (strain + scatter, fault))
            else:
                yield _Fit(supercell, atoms, sites, scatter, strain + scatter)

    def _nearest(self, points: np.ndarray, atoms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest site that allows each atom, and the atom's offset from it."""
        host = self.host
        apart = (points[:, None] - host.positions) @ np.linalg.inv(host.short)
        cells = np.rint(apart)
        squares = (((apart - cells) @ (host.short @ host.cell)) ** 2).sum(axis=2)
        site = np.where(self.suits[atoms], squares, np.inf).argmin(axis=1)
        cells = cells[np.arange(len(points)), site].astype(np.int64) @ host.short
        return np.column_stack([cells, site]), points - cells - host.positions[site]

    def _fault(
        self,
        supercell: tuple[tuple[int, ...], ...],
        atoms: np.ndarray,
        sites: np.ndarray,
        distances: np.ndarray,
    ) -> str | None:
        host, worst = self.host, distances.argmax()
        if distances[worst] > self.limit:
            return (
                f"at best, {self._describe(atoms[worst])} is {distances[worst]:.2f} A from a site "
                f"that allows it, and max_displacement is {self.limit:.2f} A. Check that the "
                "structure has kept this lattice, or raise max_displacement."
            )
        index = site_index(supercell, len(host.allowed), sites)
        counts = np.bincount(index, minlength=cell_count(supercell) * len(host.allowed))
        if counts.max() > 1:
            first, second = np.flatnonzero(index == counts.argmax())[:2]
            return (
                f"{self._describe(atoms[first])} and {self._describe(atoms[second])} are "
                f"{distances[first]:.2f} and {distances[second]:.2f} A from the same site. "
                "Check for an interstitial or a repeated atom."
            )
        empty = host.required & (counts.reshape(-1, len(host.allowed)) == 0).any(axis=0)
        if empty.any():
            names = "/".join(host.allowed[empty.argmax()])
            return f"a {names} site is empty, and the model allows no vacancy there. Fill it."
        return None

    def _describe(self, atom: int) -> str:
        return f"atom {self.numbers[atom]} ({self.kinds[atom].symbol})"

    def ordering(self, fit: _Fit) -> Ordering:
        """The species on the active sites. Those that no atom took are vacant."""
        lattice = self.host.lattice
        vacant = [names.index(VACANCY) if VACANCY in names else -1 for names in lattice.species]
        occupation = np.tile(vacant, cell_count(fit.supercell))
        active = fit.sites[:, 3] < lattice.size
        index = site_index(fit.supercell, lattice.size, fit.sites[active])
        for n, atom, p in zip(index, fit.atoms[active], fit.sites[active, 3], strict=True):
            names = self.choices[self.kinds[atom]][p]
            if len(names) > 1:
                raise InputError(
                    f"In the structure, {self._describe(atom)} could be {' or '.join(names)}. "
                    "Give its oxidation state or spin, or its name as the site property "
                    '"species_name".'
                )
            occupation[n] = lattice.species[p].index(names[0])
        return Ordering(fit.supercell, tuple(occupation))
