"""From a real structure to the ordering on the model's lattice that it stands for.

The best fit is found first, and the limits are applied to it afterwards. If they narrowed the
search instead, a worse fit could stand in for one that is just beyond a limit.
"""

from __future__ import annotations

import math
import warnings
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from ..exceptions import InputError
from ..model.hamiltonian import Hamiltonian
from ..model.lattice import VACANCY
from ..model.ordering import Ordering, cell_count, site_index
from .site_matching import Fit, Search
from .structures import require_geometry

if TYPE_CHECKING:
    from ase import Atoms
    from pymatgen.core import Structure

MAX_STRAIN = 0.13
"""Jahn-Teller distortions and ordered vacancies reach 0.12. Turning bcc into fcc takes 0.17."""

_MAX_SCALING = 0.2
"""The relative change of all lengths. Gold's lattice parameter is 16% above nickel's."""

_SEARCHED_STRAIN, _LARGEST_STRAIN = 0.2, 0.5
"""Fits are sought beyond `max_strain`, so that a refusal can say how much strain is needed."""

_DISPLACEMENT_SHARE, _LONGEST_DISPLACEMENT = 0.3, 1.0
"""The default `max_displacement`: this share of the sites' spacing, up to this many angstrom."""

_POOR = 0.2
"""The scatter of a poor fit. Relaxed oxides reach 0.13, and atoms at random places about 0.35."""


def to_ordering(
    model: Hamiltonian,
    structure: Structure | Atoms,
    *,
    max_displacement: float | None = None,
    max_strain: float | None = None,
) -> Ordering:
    """Map a structure onto a model's lattice.

    Of all rotations, supercells and shifts, the one with the least change of volume, strain and
    displacement is taken. Among equals, that is the one nearest to the model's own orientation
    and origin.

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
    return _ordering(*fit_structure(model, structure, max_displacement, max_strain))


def fit_structure(
    model: Hamiltonian,
    structure: Structure | Atoms,
    max_displacement: float | None = None,
    max_strain: float | None = None,
) -> tuple[Search, Fit]:
    """The site of each atom, or an `InputError` that says why there is none. See `to_ordering`."""
    require_geometry(model)
    search = Search(model.lattice, structure)
    return search, checked_fit(search, max_displacement, max_strain)


def checked_fit(
    search: Search,
    max_displacement: float | None,
    max_strain: float | None,
    subject: str = "structure",
) -> Fit:
    """The best fit, if it is within the limits. Messages call the structure `subject`."""

    def refusal(cause: str) -> InputError:
        return InputError(f"The {subject} does not map onto the model's lattice: {cause}")

    if max_displacement is None:
        max_displacement = min(_DISPLACEMENT_SHARE * search.host.spacing, _LONGEST_DISPLACEMENT)
    if max_strain is None:
        max_strain = MAX_STRAIN
    if not (max_displacement > 0 and 0 < max_strain <= _LARGEST_STRAIN):
        raise InputError("Give a max_displacement above 0, and a max_strain between 0 and 0.5.")

    searched = max(_SEARCHED_STRAIN, max_strain)
    fit = search.best_fit(searched)
    if fit is None:
        raise refusal(_unfilled_cell(search) or _no_supercell(search, searched))
    fault = _misplaced(search, fit) or _beyond_limits(search, fit, max_displacement, max_strain)
    poor = fit.scatter > _POOR
    if (fault or poor) and (unfilled := _unfilled_cell(search)):
        raise refusal(unfilled)
    if poor:
        scatter = (
            f"its atoms are {fit.scatter * search.host.spacing:.2f} A from their sites (root mean "
            f"square), which are {search.host.spacing:.2f} A apart. Check that it has this lattice."
        )
        if fault:  # no limit is to blame, and raising one would give a meaningless energy
            raise refusal(f"with any strain of up to {search.strain_tried:.0%}, {scatter}")
        warnings.warn(
            f"The {subject} maps poorly, so its energy may be wrong: {scatter}", stacklevel=5
        )
    if fault:
        raise refusal(fault)
    return fit


def _up(value: float, decimals: int) -> float:
    """Rounded up, so that a limit raised to the printed value is enough."""
    return math.ceil(round(value * 10**decimals, 6)) / 10**decimals


def _formula(search: Search) -> str:
    counts = Counter(kind.symbol for kind in search.kinds)
    return " ".join(f"{symbol}{count}" for symbol, count in counts.items()) or "none"


def _describe(search: Search, atom: int) -> str:
    return f"atom {search.numbers[atom]} ({search.kinds[atom].symbol})"


def _unfilled_cell(search: Search) -> str | None:
    if size := search.unfilled_size():
        return (
            f"its cell is that of {size} model cells, but its atoms ({_formula(search)}) cannot "
            "fill their sites. Check for a missing or extra atom, spectators included."
        )
    return None


def _no_supercell(search: Search, searched: float) -> str:
    if not any(map(search.sizes, search.host.frames)):
        return (
            f"its atoms ({_formula(search)}) cannot fill the sites of a supercell of about its "
            "volume. Check its composition, spectators included, and that lengths are in A."
        )
    lengths = ", ".join(f"{x:.2f}" for x in np.linalg.norm(search.cell, axis=1))
    return (
        f"its cell ({lengths} A) needs a strain of over {searched:.0%} to take the shape of a "
        "supercell. Check that it has this lattice, or raise max_strain."
    )


def _beyond_limits(
    search: Search, fit: Fit, max_displacement: float, max_strain: float
) -> str | None:
    """Every limit that the fit exceeds, with its remedy."""
    causes, remedies = [], []
    max_scaling = max(_MAX_SCALING, max_strain)
    if abs(fit.match.scale - 1) > max_scaling:
        causes.append(
            f"its volume is {fit.match.scale**3:.2f} times that of its sites, and lengths may "
            f"change by {max_scaling:.0%} overall"
        )
        remedies.append("scale its cell")
    if fit.match.strain > max_strain:
        causes.append(
            f"its cell needs {_up(fit.match.strain, 3):.1%} of strain to take the shape of a "
            f"supercell, and max_strain is {max_strain:.1%}"
        )
        remedies.append("raise max_strain")
    if fit.distances.max(initial=0) > max_displacement:
        worst = fit.distances.argmax()
        causes.append(
            f"{_describe(search, fit.atoms[worst])} is {_up(fit.distances[worst], 2):.2f} A "
            f"from a site that allows it, and max_displacement is {max_displacement:.2f} A"
        )
        remedies.append("raise max_displacement")
    if not causes:
        return None
    return f"{'; '.join(causes)}. Check that it has this lattice, or {' and '.join(remedies)}."


def _misplaced(search: Search, fit: Fit) -> str | None:
    """A site with two atoms, or with none where one must be."""
    host, atoms, distances = search.host, fit.atoms, fit.distances
    index = site_index(fit.supercell, len(host.allowed), fit.sites)
    counts = host.atoms_on_sites(fit.supercell, fit.sites)
    if counts.max() > 1:
        first, second = np.flatnonzero(index == counts.argmax())[:2]
        return (
            f"{_describe(search, atoms[first])} and {_describe(search, atoms[second])} are "
            f"{distances[first]:.2f} and {distances[second]:.2f} A from the same site. "
            "Check for an interstitial or a repeated atom."
        )
    empty = host.required & (counts == 0).any(axis=0)
    if empty.any():
        names = "/".join(host.allowed[empty.argmax()])
        return f"a {names} site is empty, and the model allows no vacancy there. Fill it."
    return None


def _ordering(search: Search, fit: Fit) -> Ordering:
    """The species on the active sites. Those that no atom took are vacant."""
    lattice = search.host.lattice
    vacant = [names.index(VACANCY) if VACANCY in names else -1 for names in lattice.species]
    occupation = np.tile(vacant, cell_count(fit.supercell))
    active = fit.sites[:, 3] < lattice.size
    index = site_index(fit.supercell, lattice.size, fit.sites[active])
    for n, atom, p in zip(index, fit.atoms[active], fit.sites[active, 3], strict=True):
        names = search.choices[search.kinds[atom]][p]
        if len(names) > 1:
            raise InputError(
                f"In the structure, {_describe(search, atom)} could be {' or '.join(names)}. "
                "Give its oxidation state or spin, or its name as the site property "
                '"species_name".'
            )
        occupation[n] = lattice.species[p].index(names[0])
    return Ordering(fit.supercell, tuple(occupation))
