"""`from_calculator`: the cluster expansion behind any code's energies."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..adapters.load import format_of
from ..building.from_structure import lattice_of
from ..building.model import Model
from ..building.orbits import Orbits
from ..checks import quote
from ..exceptions import InputError
from ..model.basis import largest_value
from ..model.lattice import VACANCY
from ..model.ordering import Ordering
from ..model.symmetry import reduce_to_primitive, space_group
from . import probes
from .host import checked_cutoffs
from .probes import ROUNDING, Prober, differ
from .space import ClusterSpace

if TYPE_CHECKING:
    from pymatgen.core import IStructure

_SPARE_PROBES = 10  # both a number and a percentage, since a square system is ill-conditioned


def from_calculator(host: IStructure, energy: Any, cutoffs: Sequence[float]) -> Model:
    """Recover a cluster expansion from the energies that its own code gives.

    The code is called on random supercells, a little more than once for each ECI. The result is
    then tested on larger cells at other compositions, and must agree to 1e-9 eV per active site.

    Parameters
    ----------
    host
        The disordered crystal, as for `from_structure`. Every cell that `energy` gets is a
        supercell of this one, with its origin and orientation.
    energy
        An ASE calculator, or a function from ``Atoms`` to the whole cell's energy in eV. A vacancy
        is an atom ``X``. If species have oxidation states, the arrays ``oxi_states`` and
        ``species_name`` give them.
    cutoffs
        The longest distance between two sites of a pair, of a triplet and so on, in angstrom, as
        in icet. Cutoffs that are too long cost only time.

    Returns
    -------
    Model
        The expansion in its primitive cell.

    Raises
    ------
    InputError
        If the test fails. The message gives the size of the mismatch and its likely cause.

    Examples
    --------
    >>> from ase.neighborlist import neighbor_list
    >>> from pymatgen.core import Structure
    >>> def energy(atoms):  # -0.1 eV for each bond between Cu and Au
    ...     i, j = neighbor_list("ij", atoms, 3.0)
    ...     return -0.1 * (atoms.numbers[i] < atoms.numbers[j]).sum()
    >>> cell = [[0, 2, 2], [2, 0, 2], [2, 2, 0]]
    >>> from_calculator(Structure(cell, [{"Cu": 0.5, "Au": 0.5}], [[0, 0, 0]]), energy, [3.0])
    <Model Cu/Au: 3D, 1 active site, 7 terms>
    """
    lattice, periodic = lattice_of(host)
    _check_energy(energy)
    cutoffs = checked_cutoffs(cutoffs)
    operations = space_group(Orbits(lattice, periodic).lattice)
    space = ClusterSpace.within(lattice, cutoffs, operations, periodic)
    prober = Prober(lattice, periodic, energy, space.diameters.max())
    tests = {ordering: prober.per_site(ordering) for ordering in prober.tests()}
    _check_not_constant(tests, VACANCY in lattice.names)

    model = _recover(prober, space)
    if mismatch := _mismatch(model, tests):
        cause = (
            probes.faulty_energy(prober)
            or probes.too_few_digits(mismatch, max(map(abs, tests.values())))
            or probes.many_body(prober, len(cutoffs) + 1)
            or probes.longer_range(prober)
        )
        # A code may have less symmetry than its host, and then has more ECIs.
        if not cause and (kept := probes.kept_operations(prober, operations)) != operations:
            model = _recover(prober, ClusterSpace.within(lattice, cutoffs, kept, periodic))
            mismatch = _mismatch(model, tests)
        if mismatch:
            raise InputError(
                f"The energies are not those of a cluster expansion with cutoffs {cutoffs}: on "
                f"a test cell, the nearest one misses by {mismatch:.2g} eV per active site. "
                + (cause or probes.larger_clusters(cutoffs))
            )
    primitive, terms = reduce_to_primitive(lattice, model.terms)
    return Model(primitive, dict(terms))


def _recover(prober: Prober, space: ClusterSpace) -> Model:
    """The expansion that comes nearest to the code on random probe cells.

    The energy is linear in the ECIs. So if the code is such an expansion, this is that expansion.
    """
    count = len(space.functions) * (100 + _SPARE_PROBES) // 100 + _SPARE_PROBES
    cells = [prober.random(prober.probe_cell) for _ in range(count)]
    energies = np.array([prober.per_site(cell) for cell in cells])

    correlations = space.correlations(cells)
    norms = np.linalg.norm(correlations, axis=0)
    ecis = np.linalg.lstsq(correlations / norms, energies - energies.mean(), rcond=None)[0] / norms
    ecis[0] += energies.mean() * prober.lattice.size

    # A cluster that the code lacks gets an ECI of rounding errors, which would slow the search.
    noise = ROUNDING * np.abs(energies).max() * prober.lattice.size
    ecis[abs(ecis) * list(map(largest_value, space.clusters)) <= noise] = 0
    return space.model(ecis)


def _mismatch(model: Model, tests: dict[Ordering, float]) -> float:
    """The largest error in eV per active site, or 0 if none is more than rounding."""
    pairs = ((theirs, float(model.energy_of(ordering))) for ordering, theirs in tests.items())
    return max((abs(theirs - ours) for theirs, ours in pairs if differ(theirs, ours)), default=0.0)


def _check_energy(energy: Any) -> None:
    if form := format_of(energy):
        raise InputError(f"energy is a fit from {form.name}, which load reads directly. Use that.")
    if hasattr(energy, "positions") or not (
        callable(energy) or hasattr(energy, "get_potential_energy")
    ):
        raise InputError(
            f"energy is {quote(energy)}. Give an ASE calculator, or a function from Atoms to eV."
        )


def _check_not_constant(tests: dict[Ordering, float], has_vacancies: bool) -> None:
    """A constant is an expansion too, but never the one that was meant."""
    if not differ(min(tests.values()), max(tests.values())):
        remedy = "Check that it reads the atoms' symbols."
        if has_vacancies:
            remedy = "If it takes the vacancy X for an atom, give it atoms[atoms.numbers > 0]."
        raise InputError(f"energy gives every ordering the same energy per site. {remedy}")
