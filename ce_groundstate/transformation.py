"""A pymatgen transformation that orders a disordered structure by a fit."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from fractions import Fraction
from numbers import Integral
from typing import Any

from pymatgen.core import IStructure, Structure
from pymatgen.transformations.transformation_abc import AbstractTransformation

from .adapters.atoms import Kind, possible_names
from .adapters.load import load
from .adapters.mapping import to_ordering
from .adapters.model import Model
from .adapters.species import name_of
from .encoding import finite
from .exceptions import InputError
from .model.lattice import IDENTITY, VACANCY, Lattice, Matrix
from .model.ordering import cell_count
from .output.crystal import atom_counts
from .solver.api import TIME_LIMIT, find_ground_state

_LARGEST_DENOMINATOR = 200  # so that the 0.333 of a CIF means 1/3


class GroundStateTransformation(AbstractTransformation):
    """Replace a disordered structure by the lowest ordering of its composition.

    The structure must lie on the model's lattice, in any cell. The orderings that come back have
    the model's own geometry and species.

    Parameters
    ----------
    model
        A `Model`, or anything that `load` takes.
    keep_cell
        Order the structure's own supercell, which gives one ordering. By default cells of every
        shape are searched, and primitive cells are returned.
    time_limit, max_sites, workers
        As in `find_hull`.

    Examples
    --------
    >>> import ce_groundstate as cg
    >>> cell = [[0, 2, 2], [2, 0, 2], [2, 2, 0]]
    >>> alloy = Structure(cell, [{"Cu": 0.75, "Au": 0.25}], [[0, 0, 0]])
    >>> model = cg.from_structure(alloy, {1: 0.1, 2: -0.025})
    >>> GroundStateTransformation(model, max_sites=4).apply_transformation(alloy).formula
    'Cu3 Au1'
    """

    def __init__(
        self,
        model: Any,
        *,
        keep_cell: bool = False,
        time_limit: float = TIME_LIMIT,
        max_sites: int | None = None,
        workers: int | None = None,
    ) -> None:
        self.model, self.keep_cell = load(model), keep_cell
        self.time_limit, self.max_sites, self.workers = time_limit, max_sites, workers

    @property
    def is_one_to_many(self) -> bool:
        """True: `apply_transformation` can return a ranked list."""
        return True

    def apply_transformation(
        self, structure: Structure, return_ranked_list: bool | int = False
    ) -> Structure | list[dict[str, Any]]:
        """Order a structure.

        Parameters
        ----------
        structure
            Its occupancies set the composition.
        return_ranked_list
            How many orderings to list, lowest first, instead of returning the lowest.

        Returns
        -------
        Structure or list of dict
            Each dict has ``structure``, the ``energy`` of that whole structure in eV, and in eV
            per active site ``energy_per_site``, ``energy_above_hull`` and ``gap`` (None without a
            bound). ``proven`` says that nothing of this composition is lower: on the infinite
            lattice or, with `keep_cell`, in the supercell.
        """
        if not isinstance(return_ranked_list, Integral) or not 0 <= return_ranked_list <= 1000:
            raise InputError(
                f"return_ranked_list is {return_ranked_list!r}. Give a whole number up to 1000."
            )
        composition, supercell = _read(self.model, structure, self.keep_cell)
        # The supercell is in the model's primitive vectors, whatever cell the fit was written in.
        model = replace(self.model, lattice=replace(self.model.lattice, source_cell=IDENTITY))
        result = find_ground_state(
            model,
            composition=composition,
            supercell=supercell if self.keep_cell else None,
            orderings=int(return_ranked_list) or 1,
            time_limit=self.time_limit,
            max_sites=self.max_sites,
            workers=self.workers,
        )
        if self.keep_cell:
            states = [replace(result.states[0], ordering=result.states[0].ordering.on(supercell))]
        elif not (states := list(result.orderings)):
            shares = ", ".join(f"x({name}) = {x}" for name, x in composition.items())
            raise InputError(
                f"No ordering with {shares} was found. Give occupancies that a small cell can "
                "have, or raise max_sites or time_limit."
            )
        ranked = [
            {
                "structure": state.structure,
                "energy": state.energy * state.sites,
                "energy_per_site": state.energy,
                "energy_above_hull": None if self.keep_cell else state.energy_above_hull,
                "gap": finite(state.gap),
                "proven": state.proven,
            }
            for state in states
        ]
        return ranked if return_ranked_list else states[0].structure


def _read(model: Model, structure: Structure, whole: bool) -> tuple[dict[str, Fraction], Matrix]:
    """The overall fractions of a disordered structure, and the supercell that it fills."""
    if not isinstance(structure, IStructure) or not len(structure):
        raise InputError("There is nothing to order. Give a pymatgen Structure with sites.")
    lattice = model.lattice
    shares = [_shares(lattice, site.species) for site in structure]
    # Any one of its orderings shows whether the structure lies on the lattice, and how.
    filled = [
        max(site.species, key=lambda kind: (name_of(kind) != VACANCY, site.species[kind]))
        for site in structure
    ]
    ordering = to_ordering(model, Structure(structure.lattice, filled, structure.frac_coords))
    copies = Fraction(sum(atom_counts(model, ordering).values()), sum(map(bool, shares)))
    if whole and copies != 1:
        raise InputError(
            "The structure's cell is not a supercell of the model's, so it cannot be kept. Make "
            "it one, or leave keep_cell out."
        )
    spectators, composition = [name for name, _ in lattice.spectators], {}
    for name in (name for name in lattice.names if name != VACANCY):
        held = [site[name] for site in shares if name in site]
        if len(set(held) - ({1} if name in spectators else set())) > 1:
            raise InputError(
                f"The structure's sites hold different shares of {name}, and only the overall "
                f"composition can be fixed. Give every site with {name} the same occupancy."
            )
        atoms = copies * sum(held) - spectators.count(name) * cell_count(ordering.supercell)
        composition[name] = atoms / len(ordering.occupation)
    return composition, ordering.supercell


def _shares(lattice: Lattice, occupancies: Any) -> dict[str, Fraction]:
    shares: dict[str, Fraction] = defaultdict(Fraction)
    for species, amount in occupancies.items():
        if name_of(species) == VACANCY:
            continue
        charge, spin = getattr(species, "oxi_state", None), getattr(species, "spin", None)
        names = possible_names(lattice, Kind(species.symbol, charge, spin))
        if not names:
            raise InputError(
                f"The structure has {species}, which is none of the model's species "
                f"({', '.join(lattice.names)}). Check that it belongs to this model."
            )
        if len(names) > 1 and set(names) & set(lattice.names):
            raise InputError(
                f"The structure's {species} could be {' or '.join(names)}. Give its oxidation "
                "state or spin."
            )
        shares[names[0]] += Fraction(amount).limit_denominator(_LARGEST_DENOMINATOR)
    return shares
