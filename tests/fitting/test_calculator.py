import numpy as np
import pytest
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from ase.neighborlist import neighbor_list

from ce_groundstate.building.from_structure import from_structure
from ce_groundstate.crystal.structures import ideal_atoms
from ce_groundstate.exceptions import InputError
from ce_groundstate.fitting.calculator import from_calculator
from tests.adapters.crystals import CU_AU, FCC, SQUARE, crystal, random_ordering

ORIGIN, MIDDLE = (0, 0, 0), (0.5, 0.5, 0.5)
NET = crystal(SQUARE, pbc=(True, True, False))
SKEW = [[2, 0, 0], [1, 3, 0], [1, 1, 2]]


def spins(atoms):
    """The spins of a square net as an array. Like many a private code, it needs a diagonal cell."""
    i, j = np.rint(atoms.positions[:, :2] / 3).astype(int).T
    grid = np.zeros(np.rint(atoms.cell.lengths()[:2] / 3).astype(int))
    grid[i % len(grid), j % grid.shape[1]] = np.where(atoms.symbols == "Cu", 1, -1)
    return grid


def correlation(atoms, *shifts):
    grid = spins(atoms)
    return np.prod([grid] + [np.roll(grid, s, (0, 1)) for s in shifts], axis=0).sum()


def ising(atoms, shell=1):
    return 0.1 * (correlation(atoms, (shell, 0)) + correlation(atoms, (0, shell)))


def assert_same_terms(model, expected):
    assert model.lattice == expected.lattice
    assert model.terms == pytest.approx(expected.terms, abs=1e-12)


def test_generous_cutoffs_leave_no_stray_terms():
    model = from_calculator(NET, lambda atoms: ising(atoms) - 700.0 * len(atoms), [9.0, 6.0, 4.3])
    expected = from_structure(NET, {1: 0.1}, constant=-700.0)
    assert model.terms == pytest.approx(expected.terms, abs=1e-11)


def test_a_code_with_less_symmetry_than_its_host():
    model = from_calculator(NET, lambda atoms: 0.1 * correlation(atoms, (1, 0)), [3.0])
    assert model.terms == pytest.approx({((0, 0, 0, 0, 1), (1, 0, 0, 0, 1)): 0.1})


def test_a_host_that_is_not_primitive():
    host = crystal(SQUARE * [2, 1, 1], (CU_AU, ORIGIN), (CU_AU, (0.5, 0, 0)), pbc=NET.lattice.pbc)
    model = from_calculator(host, ising, [3.0])
    assert model.lattice.size == 1
    assert_same_terms(model, from_structure(host, {1: 0.1}))


def test_an_ase_calculator_with_vacancies():
    host = crystal(FCC, ({"Ar": 0.5}, ORIGIN))
    potential = LennardJones(sigma=2.6, epsilon=0.01, rc=4.5)
    with pytest.raises(InputError, match=r"same energy per site.*atoms\.numbers > 0"):
        from_calculator(host, potential, [3.0])

    def energy(atoms):
        return potential.get_potential_energy(atoms[atoms.numbers > 0])

    model = from_calculator(host, energy, [4.5])
    ordering = random_ordering(model, SKEW, np.random.default_rng(0))
    expected = energy(ideal_atoms(model.lattice, ordering)) / 12
    assert float(model.energy_of(ordering)) == pytest.approx(expected, abs=1e-12)


def test_oxidation_states_reach_the_code():
    host = crystal(SQUARE, ({"Ni3+": 0.5, "Ni4+": 0.5}, ORIGIN), ("O2-", MIDDLE))

    def energy(atoms):
        charges = atoms.arrays["oxi_states"]
        assert ((atoms.arrays["species_name"] == "Ni4+") == (charges == 4)).all()
        i, j = neighbor_list("ij", atoms, 3.1)
        return 0.1 * ((charges[i] == 4) & (charges[j] == 4)).sum()

    expected = from_structure(host, {1: {("Ni4+", "Ni4+"): 0.2}})
    assert_same_terms(from_calculator(host, energy, [3.1]), expected)


def test_a_triplet_that_is_longer_than_the_pairs():
    def energy(atoms):
        gold = spins(atoms) < 0
        lines = [gold & np.roll(gold, 1, axis) & np.roll(gold, 2, axis) for axis in (0, 1)]
        return 0.1 * np.sum(lines)

    expected = from_structure(NET, {((0, 0, 0), (1, 0, 0), (2, 0, 0)): {("Au",) * 3: 0.1}})
    assert_same_terms(from_calculator(NET, energy, [3.0, 6.0]), expected)


def test_icets_energies_on_two_sublattices():
    icet = pytest.importorskip("icet")
    from ase import Atoms

    symbols = [["Li", "Mn", "X"], ["O", "F"]]
    atoms = Atoms("LiO", scaled_positions=[ORIGIN, MIDDLE], cell=FCC, pbc=True)
    space = icet.ClusterSpace(atoms, [2.9, 2.9], symbols)
    rng = np.random.default_rng(1)
    fit = icet.ClusterExpansion(space, rng.normal(size=len(space)))
    host = crystal(FCC, ({"Li": 0.3, "Mn": 0.3}, ORIGIN), ({"O": 0.5, "F": 0.5}, MIDDLE))
    model = from_calculator(host, lambda atoms: fit.predict(atoms) * len(atoms), [2.9, 2.9])
    for supercell in (np.eye(3), SKEW):
        ordering = random_ordering(model, supercell, rng)
        expected = fit.predict(ideal_atoms(model.lattice, ordering))
        assert float(model.energy_of(ordering)) == pytest.approx(expected, abs=1e-11)
    with pytest.raises(InputError, match="a fit from icet, which load reads directly"):
        from_calculator(host, fit, [2.9])


def noisy(atoms, rng=np.random.default_rng(0)):  # noqa: B008
    return ising(atoms) + 1e-4 * rng.normal()


def plaquettes(atoms):
    return ising(atoms) + 0.01 * correlation(atoms, (1, 0), (0, 1), (1, 1))


@pytest.mark.parametrize(
    ("energy", "cause"),
    [
        (lambda atoms: ising(atoms) + ising(atoms, 2), r"Sites 6\.000 A apart .* at least 6,"),
        (lambda atoms: ising(atoms) + 1e-7 * ising(atoms, 2), "a weak cluster"),
        (plaquettes, "clusters of more than 2 sites"),
        (lambda atoms: ising(atoms) + spins(atoms).sum() ** 2 / len(atoms), "no finite range"),
        (lambda atoms: ising(atoms) / len(atoms), "per atom or per site"),
        (lambda atoms: np.float32(ising(atoms) - 3.3 * len(atoms)), "single precision"),
        (noisy, "two different energies"),
    ],
)
def test_a_mismatch_is_refused_with_its_size_and_cause(energy, cause):
    with pytest.raises(InputError, match=rf"misses by \d\S* eV per active site\. .*{cause}"):
        from_calculator(NET, energy, [4.3])


def test_a_many_body_potential_is_not_sent_to_a_longer_cutoff():
    with pytest.raises(InputError, match=r"4 neighbouring.*longer cutoffs cannot help.*Fit one"):
        from_calculator(crystal(FCC), EMT(), [2.9, 2.9])


def test_a_special_case_at_an_end_member_is_caught():
    def energy(atoms):
        return ising(atoms) - len(atoms) * (len(set(atoms.symbols)) == 1)

    with pytest.raises(InputError, match="misses by 1 eV"):
        from_calculator(NET, energy, [4.3])


@pytest.mark.parametrize(
    ("host", "energy", "cutoffs", "message"),
    [
        ("host.cif", ising, [3], "must be a pymatgen Structure"),
        (crystal(SQUARE, ("Cu", ORIGIN)), ising, [3], "no active site"),
        (NET, 1.5, [3], "Give an ASE calculator, or a function"),
        (NET, ising, 3, "cutoffs is 3. Give a list"),
        (NET, ising, [-1], "Give lengths from 0 to 60"),
        (NET, ising, [float("nan")], "finite number"),
        (crystal(FCC), ising, [50], "cells of [0-9,]+ sites, over the limit"),
        (NET, lambda atoms: None, [3], "returned None for a cell of"),
        (NET, lambda atoms: float("nan"), [3], "one finite number"),
        (NET, lambda atoms: 1 / 0, [3], r"failed on a cell of .*ZeroDivisionError"),
    ],
)
def test_bad_arguments(host, energy, cutoffs, message):
    with pytest.raises(InputError, match=message):
        from_calculator(host, energy, cutoffs)
