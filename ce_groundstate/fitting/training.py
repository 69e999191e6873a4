"""A training set: computed structures, mapped onto a lattice once. It needs no fit."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from os import PathLike, fsdecode
from typing import Any, NamedTuple

import numpy as np

from ..adapters.structures.load import load_structure
from ..building.model import mapping_limits
from ..crystal.description import atom_counts
from ..crystal.mapping import to_ordering
from ..exceptions import InputError
from ..model.equivalence import canonical
from ..model.hamiltonian import Hamiltonian
from ..model.lattice import Lattice
from ..model.ordering import Ordering

_LARGEST_FIT_ERROR = 0.1
"""eV per active site. A typical error above this and above the fit's range means other units."""


class Sample(NamedTuple):
    """One structure of a training set, on the lattice.

    Attributes
    ----------
    position, label
        Its place in the user's list, and what messages call it.
    energy
        In eV per active site, if it has one.
    attached
        Whether that energy merely came with the ``Atoms``, and so may not be meant for this fit.
    """

    position: int
    label: str
    ordering: Ordering
    energy: float | None
    attached: bool


@dataclass(frozen=True)
class TrainingSet:
    """The structures that could be used. ``ordering in training`` holds in any cell or orientation.

    Attributes
    ----------
    host
        The lattice, as a model whose symmetry says which orderings are the same crystal.
    set_aside
        Why each other structure was not used, by its position.
    """

    host: Hamiltonian
    samples: tuple[Sample, ...]
    set_aside: Mapping[int, str]

    @classmethod
    def of(
        cls,
        host: Hamiltonian,
        orderings: Sequence[Ordering],
        energies: Iterable[float],
        labels: Sequence[str] | None = None,
    ) -> TrainingSet:
        """Orderings that are on the lattice already, with their energies per active site."""
        labels = labels or [f"training[{n}]" for n in range(len(orderings))]
        rows = enumerate(zip(labels, orderings, map(float, energies), strict=True))
        return cls(host, tuple(Sample(n, *row, attached=False) for n, row in rows), {})

    @cached_property
    def orderings(self) -> list[Ordering]:
        """The ordering of each sample, in its primitive cell."""
        return [sample.ordering.primitive() for sample in self.samples]

    @cached_property
    def distinct(self) -> list[Ordering]:
        """The same in one fixed form, so that duplicates are equal."""
        return [canonical(self.host, ordering) for ordering in self.orderings]

    @cached_property
    def fractions(self) -> np.ndarray:
        """One row for each sample, in the order of ``lattice.names``."""
        lattice = self.host.lattice
        rows = [ordering.fractions(lattice) for ordering in self.orderings]
        return np.array(rows, dtype=float).reshape(-1, len(lattice.names))

    def alike(self, ordering: Ordering) -> list[Ordering]:
        """The orderings that have this one's composition."""
        x = np.array(ordering.fractions(self.host.lattice), dtype=float)
        return [self.orderings[n] for n in np.flatnonzero((self.fractions == x).all(axis=1))]

    def __contains__(self, ordering: Ordering) -> bool:
        own = canonical(self.host, ordering)
        same_size = (
            cell for cell in self.alike(own) if len(cell.occupation) == len(own.occupation)
        )
        return any(canonical(self.host, cell) == own for cell in same_size)

    def fitted(self, model: Hamiltonian) -> np.ndarray:
        """A model's energy of each sample, per active site."""
        return np.array([float(model.energy_of(ordering)) for ordering in self.orderings])

    def given(self, fitted: np.ndarray) -> np.ndarray:
        """The samples' own energies, if all have one and they are on the scale of the fit's."""
        if lacking := [sample.label for sample in self.samples if sample.energy is None]:
            raise InputError(
                f"Only {len(fitted) - len(lacking)} of the {len(fitted)} training structures have "
                f"an energy, and {lacking[0]} is the first without. Give one for each, or for none."
            )
        given = np.array([sample.energy for sample in self.samples])
        if (miss := np.median(abs(given - fitted))) > max(_LARGEST_FIT_ERROR, np.ptp(fitted)):
            raise InputError(
                f"The training energies typically differ from the fit's by {miss:.3g} eV per "
                "active site. Give them in eV per active site, as (structure, energy) pairs, and "
                "on the fit's own zero (formation energies if it was fitted to those)."
            )
        return given

    def energies(self, model: Hamiltonian) -> np.ndarray:
        """The energies that `Hull.compare` describes: the samples' own, or else the model's."""
        fitted = self.fitted(model)
        if all(sample.energy is None for sample in self.samples):
            return fitted
        try:
            return self.given(fitted)
        except InputError as error:
            if any(sample.energy is not None and not sample.attached for sample in self.samples):
                raise
            warnings.warn(
                f"The fit's energies are used, and not those attached to the Atoms. {error}",
                stacklevel=3,
            )
            return fitted


def read_training(
    source: Lattice | Hamiltonian,
    items: Iterable[Any] | TrainingSet,
    *,
    max_displacement: float | None = None,
    max_strain: float | None = None,
    name: str = "training",
    allow_empty: bool = False,
    need_energies: bool = False,
    need_all: bool = False,
) -> TrainingSet:
    """Map a list, given as for `Hull.compare`, onto a lattice or that of a model.

    An item that cannot be used is set aside with a warning. That is an error if none is left, or
    with `need_all`. A set that is mapped already is returned as it is. Messages call it `name`.
    """
    if isinstance(items, TrainingSet):
        return items
    single = isinstance(items, str | PathLike | Mapping) or any(
        hasattr(items, attribute) for attribute in ("lattice", "positions")
    )
    if single or not isinstance(items, Iterable):
        raise InputError(
            f"{name} is one {type(items).__name__}. Give a list of structures, or of "
            "(structure, energy) pairs."
        )
    host = Hamiltonian(source, {}) if isinstance(source, Lattice) else source
    if host.lattice.cell:  # without a geometry, only a model's terms show the symmetry
        host = Hamiltonian(host.lattice, {})
    limits = mapping_limits(max_displacement=max_displacement, max_strain=max_strain)
    samples, set_aside = [], {}
    for n, item in enumerate(items):
        label = f"{name}[{n}]{_title(item)}"
        try:
            with warnings.catch_warnings(record=True, action="always") as doubts:
                sample = Sample(n, label, *_read(host, item, limits))
            if need_energies and sample.energy is None:
                raise InputError(
                    "It has no energy, and a fit needs the training energies. Give (structure, "
                    "energy) pairs, entries, or Atoms with their results."
                )
        except InputError as error:
            set_aside[n] = f"{label}: {error}"
            continue
        samples.append(sample)
        for doubt in doubts:
            warnings.warn(f"{label}: {doubt.message}", doubt.category, stacklevel=3)

    reasons = list(set_aside.values())
    if reasons and (need_all or not samples):
        others = f" Nor can {len(reasons) - 1} more be used." if len(reasons) > 1 else ""
        raise InputError(reasons[0] + others)
    if not samples and not allow_empty:
        raise InputError(f"The {name} set is empty. Give at least one structure.")
    if reasons:
        opening = f"Set aside {len(reasons)} of the {len(reasons) + len(samples)} {name} structures"
        warnings.warn("\n  ".join([f"{opening}, as if not computed:", *reasons]), stacklevel=3)
    return TrainingSet(host, tuple(samples), set_aside)


def _is_pair(item: Any) -> bool:
    return isinstance(item, tuple | list) and len(item) == 2


def _title(item: Any) -> str:
    """The path or the name that an item has, in brackets."""
    item = item[0] if _is_pair(item) else item
    if isinstance(item, str | PathLike):
        return f" ({fsdecode(item)})"
    info = getattr(item, "info", None)
    title = info.get("name") if isinstance(info, Mapping) else getattr(item, "entry_id", None)
    return f" ({title})" if title else ""


def _read(
    host: Hamiltonian, item: Any, limits: dict[str, float]
) -> tuple[Ordering, float | None, bool]:
    """The ordering, its energy per active site, and whether that was attached to ``Atoms``."""
    if _is_pair(item):
        return _ordering(host, item[0], limits), _finite(item[1], "eV per active site"), False
    if hasattr(item, "energy_per_atom") and hasattr(item, "structure"):  # a pymatgen entry
        # smol's wrangler has mapped its entries already, and the fit is to that mapping.
        ordering = _ordering(host, item.data.get("refined_structure", item.structure), limits)
        return ordering, _per_site(host, ordering, _finite(item.energy_per_atom, "eV")), False
    ordering = _ordering(host, item, limits)
    if (total := _attached_energy(item)) is None:
        return ordering, None, False
    atoms = max(int(np.count_nonzero(item.numbers)), 1)  # X is a vacancy
    return ordering, _per_site(host, ordering, _finite(total, "eV") / atoms), True


def _attached_energy(atoms: Any) -> Any:
    """The energy of the whole cell that ``Atoms`` already hold. No calculation is started."""
    from ase import Atoms

    if not isinstance(atoms, Atoms):
        return None
    results = getattr(atoms.calc, "results", {})
    # A calculator that is shared holds the results of the last structure that it saw.
    if "energy" in results and not atoms.calc.check_state(atoms):
        return results["energy"]
    return atoms.info.get("energy")


def _finite(energy: Any, unit: str) -> float:
    if not isinstance(energy, Real) or not math.isfinite(energy):
        raise InputError(f"The energy is {energy!r}. Give a number of {unit}.")
    return float(energy)


def _per_site(host: Hamiltonian, ordering: Ordering, per_atom: float) -> float:
    """By way of the atoms, since the ordering's cell may be a multiple of the structure's."""
    return per_atom * sum(atom_counts(host, ordering).values()) / len(ordering.occupation)


def _ordering(host: Hamiltonian, structure: Any, limits: dict[str, float]) -> Ordering:
    if isinstance(structure, Ordering):
        return structure
    if hasattr(structure, "ordering"):  # a state of a result
        if structure.model.lattice == host.lattice:
            return structure.ordering
        structure = structure.structure
    if isinstance(structure, str | PathLike):
        structure = load_structure(structure)
    return to_ordering(host, structure, **limits)
