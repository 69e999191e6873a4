"""Calculations on their way into a study's log: mapped onto the lattice, or set aside."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from ..crystal.conservation import by_element
from ..crystal.species import LABEL_ARRAYS, MOMENT_PROPERTIES, read_moments
from ..crystal.structures import formula, to_atoms
from ..exceptions import InputError
from ..fitting.calculations import Calculation, read_calculations
from ..fitting.training import read_training
from ..model.equivalence import canonical
from ..model.ordering import Ordering
from ..results.state import State
from .calculators import Outcome
from .log import Log, Record

if TYPE_CHECKING:
    from ase import Atoms

_MAGNETIC = 1.0  # Bohr magnetons. Smaller starting moments only break a symmetry.
_SAME_ENERGY = 1e-7  # eV per active site, as extended XYZ keeps eight decimals


def starting_atoms(state: State) -> Atoms:
    """A state's atoms, with starting moments if any of them is magnetic."""
    atoms = state.atoms
    moments = state.with_magmoms().site_properties.get("magmom", [])
    if any(abs(moment) >= _MAGNETIC for moment in moments):
        atoms.set_initial_magnetic_moments(moments)
    return atoms


class Intake:
    """Each method that records returns the new records which were set aside."""

    def __init__(self, log: Log, max_displacement: float | None, max_strain: float | None) -> None:
        self.log = log
        self._limits: dict[str, Any] = {
            "max_displacement": max_displacement,
            "max_strain": max_strain,
        }

    def map(self, structures: Iterable[Any], name: str = "candidates") -> list[Ordering]:
        """The canonical orderings of structures, all of which must be on the lattice."""
        known = read_training(self.log.host, structures, name=name, need_all=True, **self._limits)
        return [canonical(self.log.host, ordering) for ordering in known.orderings]

    def ordering(self, structure: Any) -> Ordering:
        """The same for one structure, state or suggestion."""
        return self.map([getattr(structure, "state", structure)], "structure")[0]

    def skip(self, ordering: Ordering, reason: str) -> None:
        """Record that an ordering has no energy."""
        if not any(r.ordering == ordering and r.energy is None for r in self.log.records[-1:]):
            self.log.append(Record(self._name(ordering), ordering, ordering, None, reason), None)

    def outcome(self, outcome: Outcome, start: Ordering) -> list[Record]:
        """Record what a calculator made of an ordering."""
        label = self._name(start)
        if outcome.fault:
            reason = f"The calculation failed ({outcome.fault}: {outcome.message})."
            return self._append(Record(label, start, reason=reason), None)
        return self.take(last_of(outcome.result)._replace(label=label), start)

    def add(self, training: Any, start: Ordering | None, key: str | None = None) -> list[Record]:
        """Record what `fit` takes. A calculation that has not finished is only warned of."""
        calculations = read_calculations(training, key)
        if start is not None and len(calculations) != 1:
            raise InputError(
                f"started_from goes with one calculation, and {len(calculations)} are given. Add "
                "each on its own."
            )
        waiting = [Record(c.label, None, reason=c.problem or "") for c in calculations if c.pending]
        return [r for c in calculations if not c.pending for r in self.take(c, start)] + waiting

    def take(self, calculation: Calculation, start: Ordering | None) -> list[Record]:
        """Record one calculation, and where it began if that is known."""
        host, label = self.log.host, calculation.label
        atoms = _as_atoms(calculation.structure)
        problem = calculation.problem
        for structure in () if problem else self._readings(calculation.structure, atoms, start):
            try:
                item = calculation._replace(structure=structure)
                (sample,) = read_training(host, [item], need_energies=True, **self._limits).samples
            except InputError as error:
                problem = problem or str(error).removeprefix(f"{label}: ")
                continue
            record = Record(label, start, canonical(host, sample.ordering), sample.energy)
            return self._append(record, atoms)
        return self._append(Record(label, start, reason=problem or ""), atoms)

    def _readings(self, structure: Any, atoms: Atoms | None, start: Ordering | None) -> list[Any]:
        """Electrons may have moved. Only if the moments do not say where, the valences stay."""
        if atoms is None or start is None or not by_element(self.log.host.lattice):
            return [structure]
        bare, labelled = _copy(atoms), _copy(atoms)
        began = to_atoms(self.log.host, start)
        if not np.array_equal(began.numbers, atoms.numbers):
            return [structure]
        for key in LABEL_ARRAYS:
            bare.arrays.pop(key, None)
            if key in began.arrays:
                labelled.arrays[key] = began.arrays[key]
        return [bare, labelled]

    @staticmethod
    def warn(set_aside: Sequence[Record]) -> None:
        """Tell the user of them."""
        if set_aside:
            lines = [f"{record.label}: {record.reason}" for record in set_aside]
            warnings.warn("\n  ".join(["The study has set aside:", *lines]), stacklevel=3)

    def _name(self, ordering: Ordering) -> str:
        return f"{formula(self.log.host, ordering)}, calculation {len(self.log.records) + 1}"

    def _append(self, record: Record, atoms: Atoms | None) -> list[Record]:
        if any(_repeats(record, earlier) for earlier in self.log.records):
            return []
        self.log.append(record, atoms)
        return [record] if record.energy is None else []


def last_of(source: Any) -> Calculation:
    """What counts of one calculation's outputs: any that is unfinished, or else the last."""
    try:
        found = read_calculations(source)
    except InputError as error:
        return Calculation("", problem=str(error))
    if not found:
        return Calculation("", problem="It gave no result.")
    return next((calculation for calculation in found if calculation.pending), found[-1])


def _as_atoms(structure: Any) -> Atoms | None:
    """For the database. Without real atoms, the ideal ones of its ordering stand there."""
    from ase import Atoms
    from pymatgen.core import IStructure
    from pymatgen.io.ase import AseAtomsAdaptor

    if isinstance(structure, IStructure):
        with suppress(KeyError, ValueError):  # abstract species, or partial occupancies
            return AseAtomsAdaptor.get_atoms(structure, msonable=False)
    return structure if isinstance(structure, Atoms) else None


def _copy(atoms: Atoms) -> Atoms:
    """With the calculated moments, which a plain copy would lose."""
    copy = atoms.copy()
    if np.isfinite(moments := read_moments(atoms)).all():
        copy.arrays[MOMENT_PROPERTIES[0]] = moments
    return copy


def _repeats(record: Record, earlier: Record) -> bool:
    """Whether it is the same calculation, read again."""
    if record.energy is None or earlier.energy is None:
        return record == earlier
    return (
        record.ordering == earlier.ordering
        and record.start in (None, earlier.start)
        and abs(record.energy - earlier.energy) < _SAME_ENERGY
    )
