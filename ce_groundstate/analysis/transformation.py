"""A pymatgen transformation that orders a disordered structure by a fit."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from numbers import Integral
from typing import Any, Self, cast

import numpy as np
from pymatgen.core import Structure
from pymatgen.transformations.transformation_abc import AbstractTransformation

from ..adapters.disorder.site_sets import by_occupancy, pooling
from ..adapters.load import load
from ..crystal.occupancies import Occupancies, read_occupancies
from ..crystal.structures import NAME_PROPERTY
from ..exceptions import InputError
from ..model.equivalence import canonical
from ..model.lattice import IDENTITY, Matrix
from ..model.ordering import hermite_normal_form
from ..pickling import monty_keys, through_json
from ..results.encoding import decoding, finite
from ..results.ground_state import GroundState
from ..results.state import State
from ..solver.api import TIME_LIMIT, find_ground_state

FORMAT = "ce-groundstate-transformation"
VERSION = 1

_SHORTEST_SEARCH = 1.0
"""The seconds that a cell may take even if its share of the time limit is less."""


class SavedTransformation(AbstractTransformation):
    """A transformation to a ranked list, whose saved form states its version."""

    def as_dict(self) -> dict[str, Any]:
        """Its arguments, as monty writes them."""
        header = {"format": FORMAT, "version": VERSION}
        return super().as_dict() | monty_keys(type(self).__name__) | header

    @classmethod
    def from_dict(cls, d: dict[str, Any]) -> Self:
        """The inverse of `as_dict`."""
        header = {"format": FORMAT, "version": 1}  # release 0.1 wrote none
        with decoding(header | d, FORMAT, VERSION, "The saved transformation"):
            options = {key: d[key] for key in d if key not in header}
            return cast(Self, super().from_dict(options))

    def __reduce__(self) -> tuple[Any, ...]:
        return through_json(self.as_dict())

    @property
    def is_one_to_many(self) -> bool:
        """True: `apply_transformation` can return a ranked list."""
        return True


class GroundStateTransformation(SavedTransformation):
    """Replace a disordered structure by the lowest ordering of its composition.

    The structure must lie on the model's lattice, in any cell. The orderings that come back have
    the model's own geometry and species. Occupancies that no searched cell can hold are read as
    rounded decimals, such as 0.33 for 1/3, with a warning.

    Parameters
    ----------
    model
        A `Model`, or anything that `load` takes.
    keep_cell
        Order the structure's own supercell, which gives one ordering. Sites with the same
        occupancies keep their counts. By default cells of every shape are searched at the overall
        composition, and primitive cells are returned. But if a species has two occupancies, the
        sites keep their counts in the smallest multiples of the structure's cell that hold them,
        or in all up to `max_sites`. Each of those cells gives one ordering, and no bound.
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
            lattice or, with `keep_cell`, in the supercell with these counts on its sites.
        """
        if not isinstance(return_ranked_list, Integral) or not 0 <= return_ranked_list <= 1000:
            raise InputError(
                f"return_ranked_list is {return_ranked_list!r}. Give a whole number up to 1000."
            )
        wanted = read_occupancies(self.model, structure, self.keep_cell, self.max_sites)
        count = int(return_ranked_list) or 1
        uneven = bool(wanted.uneven())
        confined = [] if structure.is_ordered else wanted.confined()
        shared = wanted.shared()
        notes = pooling(structure, by_occupancy(structure))
        if names := ", ".join(
            str(key) for key in structure.site_properties if key != NAME_PROPERTY
        ):
            notes.append(f"The orderings do not keep the site properties {names}.")
        if self.keep_cell:
            by_site = bool(shared or confined)
            states = [self._in_cell(wanted, wanted.supercell, by_site, self.time_limit)]
        elif uneven:
            states = self._in_multiples(wanted)[:count]
        else:
            states = self._in_any_cell(wanted, count)
            if confined or shared:
                where = "be on sites where the structure has none"
                notes.append(
                    f"Only the overall composition was fixed, so {', '.join(confined or shared)} "
                    f"may {where if confined else 'move from one set of sites to another'}. To "
                    "prevent that, give a supercell and keep_cell=True."
                )
        if notes:
            warnings.warn(" ".join(notes), stacklevel=2)
        ranked = [
            {
                "structure": state.structure,
                "energy": state.total_energy,
                "energy_per_site": state.energy,
                "energy_above_hull": None if self.keep_cell or uneven else state.energy_above_hull,
                "gap": finite(state.gap),
                "proven": state.proven,
            }
            for state in states
        ]
        return ranked if return_ranked_list else states[0].structure

    def _solve(self, wanted: Occupancies, **options: Any) -> GroundState:
        # Supercells are in the model's primitive vectors, whatever cell the fit was written in.
        model = replace(self.model, lattice=replace(self.model.lattice, source_cell=IDENTITY))
        return find_ground_state(
            model,
            composition=wanted.composition,
            max_sites=self.max_sites,
            workers=self.workers,
            **options,
        )

    def _in_any_cell(self, wanted: Occupancies, count: int) -> list[State]:
        """The lowest orderings of the overall composition."""
        result = self._solve(wanted, orderings=count, time_limit=self.time_limit)
        if not result.orderings:
            shares = ", ".join(f"x({name}) = {x}" for name, x in wanted.composition.items())
            raise InputError(
                f"No ordering with {shares} was found. Give occupancies that a small cell can "
                "have, or raise max_sites or time_limit."
            )
        return list(result.orderings)

    def _in_cell(
        self, wanted: Occupancies, supercell: Matrix, by_site: bool, seconds: float
    ) -> State:
        """The lowest ordering of one supercell, in that cell."""
        counts = wanted.site_counts(supercell) if by_site else ()
        result = self._solve(wanted, supercell=supercell, site_counts=counts, time_limit=seconds)
        (state,) = result.states
        return replace(state, ordering=state.ordering.on(supercell))

    def _in_multiples(self, wanted: Occupancies) -> list[State]:
        """The best ordering of each multiple of the structure's cell, lowest first."""
        fewest = wanted.multiple
        most = fewest if self.max_sites is None else self.max_sites // wanted.size
        if most < fewest:
            raise InputError(
                f"In multiples of the structure's cell, the occupancies need a cell of "
                f"{fewest * wanted.size} active sites, and max_sites is {self.max_sites}. Raise "
                "it, or give a smaller cell or simpler occupancies."
            )
        cells = [
            cell
            for copies in range(fewest, most + 1, fewest)
            for cell in _multiples(wanted.supercell, copies, self.model.axes)
        ]
        found: dict[Any, State] = {}
        deadline = time.monotonic() + self.time_limit
        for done, cell in enumerate(cells):
            left = deadline - time.monotonic()
            if done and left <= 0:
                warnings.warn(
                    f"Only {done} of {len(cells)} cells were searched. Raise time_limit for more.",
                    stacklevel=3,
                )
                break
            seconds = max(left / (len(cells) - done), min(_SHORTEST_SEARCH, self.time_limit))
            state = self._in_cell(wanted, cell, True, seconds)
            # What is proven of one cell says nothing of the others.
            unbounded = replace(state, gap=np.inf, proven=False)
            found.setdefault(canonical(self.model, state.ordering), unbounded)
        return sorted(found.values(), key=lambda state: state.energy)


def _multiples(supercell: Matrix, copies: int, axes: tuple[bool, ...]) -> Iterator[Matrix]:
    """Every supercell made of so many copies of one.

    `axes` says along which lattice vectors sites interact. The cell grows only along those, or
    along the first if there are none.
    """
    free = axes if any(axes) else (True, False, False)
    divisors = [n for n in range(1, copies + 1) if copies % n == 0]
    for a, c, f in product(*(divisors if grows else [1] for grows in free)):
        if a * c * f == copies:
            for b, d, e in np.ndindex(
                a if free[1] else 1, a if free[2] else 1, c if free[2] else 1
            ):
                yield hermite_normal_form(np.dot([[a, 0, 0], [b, c, 0], [d, e, f]], supercell))
