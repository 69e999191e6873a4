"""From a disordered crystal to the cluster space in which its energies are fitted."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from os import PathLike
from typing import Any

import numpy as np

from ..adapters.load import format_of, load
from ..adapters.structures.load import load_structure
from ..building import limits
from ..building.from_structure import lattice_of
from ..building.model import Model
from ..building.orbits import Orbits
from ..checks import number, quote, sequence
from ..crystal.structures import require_geometry
from ..exceptions import InputError
from ..model.geometry import cartesian, sites_within
from ..model.lattice import Lattice
from ..model.symmetry import Operation, reduce_to_primitive, space_group
from .space import SLACK, ClusterSpace

# For pairs, triplets and quadruplets. On fcc the neighbours make ten shells, four and three.
_NEIGHBOURS = (200, 54, 42)
_MOST_ECIS = (120, 150, 80)
_FARTHEST = 12.0  # angstrom. A layer or a chain has few neighbours even that far away.


def host_space(
    host: Any, cutoffs: Sequence[float] | None = None, ewald: bool | None = None
) -> tuple[Model, ClusterSpace]:
    """The host as a model with no terms, and its cluster space. `fit` describes the arguments."""
    lattice, periodic = _lattice(host)
    operations = space_group(Orbits(lattice, periodic).lattice)
    if cutoffs is None:
        cutoffs = default_cutoffs(lattice, operations, periodic)
    possible = all(periodic) and _exchanges_charge(lattice)
    if ewald and not possible:
        raise InputError(
            "An Ewald term needs a host that is periodic in three directions, and whose species "
            "have oxidation states that can balance in more than one way. Add them, or leave "
            "ewald out."
        )
    ewald = possible if ewald is None else ewald
    space = ClusterSpace.within(lattice, checked_cutoffs(cutoffs), operations, periodic, ewald)
    return Model(lattice, {}), space


def _lattice(host: Any) -> tuple[Lattice, tuple[bool, ...]]:
    if isinstance(host, str | PathLike):
        host = _read(host)
    if isinstance(host, Model) or format_of(host):
        require_geometry(model := load(host))
        return model.lattice, (True,) * 3
    lattice, periodic = lattice_of(host)
    return reduce_to_primitive(lattice, {})[0] if all(periodic) else lattice, periodic


def _read(path: str | PathLike[str]) -> Any:
    """The disordered structure in a file, or else the model."""
    try:
        structure = load_structure(path)
    except InputError:
        with suppress(InputError):
            return load(path)
        raise
    if structure.is_ordered:
        raise InputError(
            f"{path} is ordered, so it does not say what may change. Give a CIF whose active "
            "sites are shared by their species, or partly occupied."
        )
    return structure


def _exchanges_charge(lattice: Lattice) -> bool:
    """Whether a cell's charge can have either sign, so that neutral orderings differ in theirs."""
    fixed = sum(lattice.charge(name) for name, _ in lattice.spectators)
    charges = [list(map(lattice.charge, names)) for names in lattice.species]
    return fixed + sum(map(min, charges)) < 0 < fixed + sum(map(max, charges))


def default_cutoffs(
    lattice: Lattice, operations: Sequence[Operation], periodic: tuple[bool, ...]
) -> list[float]:
    """For each order, as many neighbour shells as give a moderate number of ECIs.

    They may be generous, since the prior and not the cutoff decides what a cluster contributes.
    """
    centres = cartesian(lattice, np.array([(0, 0, 0, p) for p in range(lattice.size)]))
    reach = max(_FARTHEST, np.linalg.norm(np.array(lattice.cell)[list(periodic)], axis=1).min())
    around = [sites_within(lattice, at, reach + SLACK, periodic)[1][1:] for at in centres]
    cutoffs: list[float] = []
    for order, (neighbours, most) in enumerate(zip(_NEIGHBOURS, _MOST_ECIS, strict=True), 2):
        distances = np.concatenate([row[:neighbours] for row in around])
        shells = np.unique(np.ceil(100 * (distances - SLACK / 2)) / 100).tolist()
        chosen = shells[0] if order == 2 else 0.0
        for shell in shells:
            if cutoffs and shell > cutoffs[-1]:
                break
            trial = ClusterSpace.within(lattice, [shell] * (order - 1), operations, periodic)
            count = (trial.orders == order).sum()
            if count > most:
                break
            chosen = shell if count else chosen
        if not chosen:
            break
        cutoffs.append(chosen)
    return cutoffs


def checked_cutoffs(given: Any) -> list[float]:
    """The user's cutoffs as a list of lengths."""
    cutoffs = [number(value, "a cutoff") for value in sequence(given, "cutoffs")]
    limits.check_cluster_size(len(cutoffs) + 1, "cutoffs")
    if not all(0 <= cutoff <= limits.MAX_CLUSTER_RANGE for cutoff in cutoffs):
        raise InputError(
            f"cutoffs is {quote(given)}. Give lengths from 0 to {limits.MAX_CLUSTER_RANGE:g} "
            "angstrom."
        )
    return cutoffs
