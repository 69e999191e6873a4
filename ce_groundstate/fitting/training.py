"""A training set: computed structures, mapped onto a lattice once. It needs no fit."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..building.model import mapping_limits
from ..crystal.mapping import map_structure, ordering_of
from ..crystal.structures import to_structure
from ..exceptions import InputError
from ..model.equivalence import canonical
from ..model.ewald import background_charge
from ..model.hamiltonian import Hamiltonian
from ..model.lattice import Lattice
from ..model.ordering import Ordering
from .calculations import Calculation, calculation_of, is_single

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
    strain, displacement
        How far it had relaxed: its change of shape, and its farthest atom in angstrom.
    """

    position: int
    label: str
    ordering: Ordering
    energy: float | None
    attached: bool
    strain: float = 0.0
    displacement: float = 0.0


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

    @property
    def computed(self) -> np.ndarray:
        """The samples' own energies, per active site."""
        return np.array([sample.energy for sample in self.samples], dtype=float)

    @cached_property
    def is_neutral(self) -> bool:
        """Whether no sample has a net charge."""
        lattice = self.host.lattice
        charges = np.array([lattice.charge(name) for name in lattice.names], dtype=float)
        return bool(np.allclose(self.fractions @ charges, float(background_charge(lattice))))

    def without_duplicates(self) -> TrainingSet:
        """The set with only the lowest energy of each ordering. The others are set aside."""
        lowest: dict[Ordering, Sample] = {}
        set_aside = dict(self.set_aside)
        energies = {s.position: s.energy or 0.0 for s in self.samples}
        pairs = zip(self.distinct, self.samples, strict=True)
        for ordering, sample in sorted(pairs, key=lambda pair: energies[pair[1].position]):
            if (kept := lowest.setdefault(ordering, sample)) is not sample:
                excess = 1000 * (energies[sample.position] - energies[kept.position])
                set_aside[sample.position] = (
                    f"{sample.label}: It is a duplicate of {kept.label}, and {excess:.1f} meV per "
                    "active site higher."
                )
        samples = tuple(s for s in self.samples if s.position not in set_aside)
        return TrainingSet(self.host, samples, dict(sorted(set_aside.items())))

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
        given = self.computed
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
    warn: bool = True,
) -> TrainingSet:
    """Map a list, given as for `Hull.compare`, onto a lattice or that of a model.

    An item that cannot be used is set aside with a warning. That is an error if none is left, or
    with `need_all`. A set that is on this lattice already is returned as it is. Messages call it
    `name`.
    """
    if is_single(items) and not isinstance(items, TrainingSet):
        raise InputError(
            f"{name} is one {type(items).__name__}. Give a list of structures, or of "
            "(structure, energy) pairs."
        )
    host = Hamiltonian(source, {}) if isinstance(source, Lattice) else source
    if host.lattice.cell:  # without a geometry, only a model's terms show the symmetry
        host = Hamiltonian(host.lattice, {})
    if isinstance(items, TrainingSet):
        if items.host.lattice == host.lattice:
            return items
        items = [_off_lattice(items.host, sample) for sample in items.samples]
    limits = mapping_limits(max_displacement=max_displacement, max_strain=max_strain)
    samples, set_aside = [], {}
    for n, item in enumerate(items):
        calculation = calculation_of(item, f"{name}[{n}]")
        label = calculation.label
        try:
            with warnings.catch_warnings(record=True, action="always") as doubts:
                sample = _sample(host, n, calculation, limits)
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
    if reasons and warn:
        opening = f"Set aside {len(reasons)} of the {len(reasons) + len(samples)} {name} structures"
        warnings.warn("\n  ".join([f"{opening}, as if not computed:", *reasons]), stacklevel=3)
    return TrainingSet(host, tuple(samples), set_aside)


def _off_lattice(host: Hamiltonian, sample: Sample) -> Calculation:
    total = None if sample.energy is None else sample.energy * len(sample.ordering.occupation)
    return Calculation(sample.label, to_structure(host, sample.ordering), total)


def _sample(host: Hamiltonian, n: int, given: Calculation, limits: dict[str, float]) -> Sample:
    if given.problem:
        raise InputError(given.problem)
    structure, energy = given.structure, given.energy
    if hasattr(structure, "ordering"):  # a state of a result
        same = structure.model.lattice == host.lattice
        structure = structure.ordering if same else structure.structure
    if isinstance(structure, Ordering):
        ordering, copies, relaxation = structure, 1.0, (0.0, 0.0)
    else:
        mapper, mapping = map_structure(host, structure, **limits)
        ordering = ordering_of(mapper, mapping, structure)
        # The ordering's cell may be a multiple of the structure's.
        copies = len(mapping.atoms) / len(mapper.kinds) if mapper.kinds else 1.0
        relaxation = mapping.match.strain, float(mapping.distances.max(initial=0))
    if energy is not None and not given.per_site:
        energy *= copies / len(ordering.occupation)
    return Sample(n, given.label, ordering, energy, given.attached, *relaxation)
