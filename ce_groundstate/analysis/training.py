"""Ground states set against the structures that a fit was trained on."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import compress
from numbers import Real
from os import PathLike, fsdecode
from typing import Any, NamedTuple

import numpy as np

from ..adapters.model import Model, mapping_limits
from ..adapters.structures.load import load_structure
from ..crystal.description import atom_counts
from ..crystal.mapping import to_ordering
from ..exceptions import InputError
from ..model.equivalence import canonical
from ..model.hamiltonian import Hamiltonian
from ..model.ordering import Ordering
from ..pickling import through_fields
from ..results.hull import Hull
from ..results.result import geometry_of
from ..results.state import State

_LARGEST_FIT_ERROR = 0.1
"""eV per active site. A typical error above this and above the fit's range means other units."""


@dataclass(frozen=True)
class Comparison:
    """One ground state and the training set.

    Attributes
    ----------
    new
        Whether no training structure was mapped onto this ordering, in any cell or orientation.
        One that was set aside does not count.
    below_training_hull
        How far the state's fitted energy lies below the training set's lower hull, in eV per
        active site. That hull leaves out structures that break an equation of the search, such as
        neutrality. It is NaN at a composition that no mixture of the others has.
    """

    state: State
    new: bool
    below_training_hull: float

    __reduce__ = through_fields

    def __repr__(self) -> str:
        return (
            f"Comparison({self.state.formula}, new={self.new}, "
            f"below_training_hull={self.below_training_hull:.6f})"
        )


class Sample(NamedTuple):
    """One structure of a training set, on the model's lattice.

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
    """The structures that could be used, and why each other was set aside, by its position."""

    samples: tuple[Sample, ...]
    set_aside: Mapping[int, str]

    @property
    def orderings(self) -> list[Ordering]:
        """The ordering of each sample."""
        return [sample.ordering for sample in self.samples]


def training_points(
    model: Model, items: Iterable[Any] | TrainingSet
) -> tuple[np.ndarray, np.ndarray]:
    """The compositions and energies of a training set, as `Hull.compare` describes them.

    Returns
    -------
    fractions
        One row for each sample, in the order of ``model.lattice.names``.
    energies
        In eV per active site, on the fit's own energy zero.
    """
    training = read_training(model, items)
    orderings = training.orderings
    fractions = np.array([ordering.fractions(model.lattice) for ordering in orderings], dtype=float)
    fitted = fitted_energies(model, orderings)
    if all(sample.energy is None for sample in training.samples):
        return fractions, fitted
    try:
        return fractions, given_energies(training, fitted)
    except InputError as error:
        if any(sample.energy is not None and not sample.attached for sample in training.samples):
            raise
        warnings.warn(
            f"The fit's energies are used, and not those attached to the Atoms. {error}",
            stacklevel=3,
        )
        return fractions, fitted


def given_energies(training: TrainingSet, fitted: np.ndarray) -> np.ndarray:
    """The samples' own energies, if all have one and they are on the scale of the fit's."""
    if lacking := [sample.label for sample in training.samples if sample.energy is None]:
        raise InputError(
            f"Only {len(fitted) - len(lacking)} of the {len(fitted)} training structures have an "
            f"energy, and {lacking[0]} is the first without. Give one for each, or for none."
        )
    given = np.array([sample.energy for sample in training.samples])
    if (miss := np.median(abs(given - fitted))) > max(_LARGEST_FIT_ERROR, np.ptp(fitted)):
        raise InputError(
            f"The training energies typically differ from the fit's by {miss:.3g} eV per active "
            "site. Give them in eV per active site, as (structure, energy) pairs, and on the fit's "
            "own zero (formation energies if it was fitted to those)."
        )
    return given


def compare(
    hull: Hull, orderings: list[Ordering], fractions: np.ndarray, energies: np.ndarray
) -> tuple[Comparison, ...]:
    """Each state of the hull against orderings and their `training_points`."""
    model = hull.model
    allowed = on_axes(hull, orderings)
    orderings = list(compress(orderings, allowed))
    fractions, energies = fractions[allowed], energies[allowed]
    merging = geometry_of(hull).space.merging
    comparisons = []
    for state in hull.states:
        x = np.array(list(state.fractions.values()))
        known = is_among(model, state.ordering, compress(orderings, (fractions == x).all(axis=1)))
        amounts = lowest_mixture(fractions @ merging, energies, x @ merging)
        depth = math.nan if amounts is None else float(amounts @ energies) - state.energy
        comparisons.append(Comparison(state, not known, round(depth, 12) + 0.0))
    return tuple(comparisons)


def on_axes(hull: Hull, orderings: Iterable[Ordering]) -> list[bool]:
    """Which orderings obey the hull's equations. A charged one, say, is not on its axes."""
    space = geometry_of(hull).space
    return [space.allows(ordering.fractions(hull.model.lattice)) for ordering in orderings]


def fitted_energies(model: Model, orderings: Iterable[Ordering]) -> np.ndarray:
    """The model's energy of each ordering, per active site."""
    return np.array([float(model.energy_of(ordering)) for ordering in orderings])


def is_among(model: Hamiltonian, ordering: Ordering, others: Iterable[Ordering]) -> bool:
    """Whether one of the others is this ordering, in any cell or orientation."""
    own = canonical(model, ordering)
    cells = map(Ordering.primitive, others)
    same_size = (cell for cell in cells if len(cell.occupation) == len(own.occupation))
    return any(canonical(model, cell) == own for cell in same_size)


def lowest_mixture(fractions: np.ndarray, energies: np.ndarray, x: np.ndarray) -> np.ndarray | None:
    """The amount of each structure in their lowest mixture at x, or None if none has that x."""
    from scipy.optimize import linprog

    if not len(energies):
        return None
    # In meV, so that the solver's tolerance of 1e-7 is far below that of a proof.
    mixture = linprog(1000 * (energies - energies.min()), A_eq=fractions.T, b_eq=x)
    return mixture.x if mixture.success else None


def read_training(
    model: Model,
    items: Iterable[Any] | TrainingSet,
    *,
    max_displacement: float | None = None,
    max_strain: float | None = None,
    name: str = "training",
    allow_empty: bool = False,
    need_energies: bool = False,
    need_all: bool = False,
) -> TrainingSet:
    """Map a list that is given as for `Hull.compare`. Messages call it `name`.

    An item that cannot be used is set aside with a warning. That is an error if none is left, or
    with `need_all`. A set that is mapped already is returned as it is.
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
    limits = mapping_limits(max_displacement=max_displacement, max_strain=max_strain)
    samples, set_aside = [], {}
    for n, item in enumerate(items):
        label = f"{name}[{n}]{_title(item)}"
        try:
            with warnings.catch_warnings(record=True, action="always") as doubts:
                sample = Sample(n, label, *_read(model, item, limits))
            if need_energies and sample.energy is None:
                raise InputError(
                    "It has no energy, and a refit needs the training energies. Give (structure, "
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
    return TrainingSet(tuple(samples), set_aside)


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


def _read(model: Model, item: Any, limits: dict[str, float]) -> tuple[Ordering, float | None, bool]:
    """The ordering, its energy per active site, and whether that was attached to ``Atoms``."""
    if _is_pair(item):
        return _ordering(model, item[0], limits), _finite(item[1], "eV per active site"), False
    if hasattr(item, "energy_per_atom") and hasattr(item, "structure"):  # a pymatgen entry
        # smol's wrangler has mapped its entries already, and the fit is to that mapping.
        ordering = _ordering(model, item.data.get("refined_structure", item.structure), limits)
        return ordering, _per_site(model, ordering, _finite(item.energy_per_atom, "eV")), False
    ordering = _ordering(model, item, limits)
    if (total := _attached_energy(item)) is None:
        return ordering, None, False
    atoms = max(int(np.count_nonzero(item.numbers)), 1)  # X is a vacancy
    return ordering, _per_site(model, ordering, _finite(total, "eV") / atoms), True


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


def _per_site(model: Model, ordering: Ordering, per_atom: float) -> float:
    """By way of the atoms, since the ordering's cell may be a multiple of the structure's."""
    return per_atom * sum(atom_counts(model, ordering).values()) / len(ordering.occupation)


def _ordering(model: Model, structure: Any, limits: dict[str, float]) -> Ordering:
    if isinstance(structure, Ordering):
        return structure
    if isinstance(structure, State):
        if structure.model.lattice == model.lattice:
            return structure.ordering
        structure = structure.structure
    if isinstance(structure, str | PathLike):
        structure = load_structure(structure)
    return to_ordering(model, structure, **limits)
