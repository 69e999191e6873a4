"""Valences to moments and back, against textbook values, pymatgen's input sets and brute force."""

import json
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from ase.calculators.singlepoint import SinglePointCalculator
from monty.serialization import dumpfn
from pymatgen.core import Lattice as Box
from pymatgen.core import Structure
from pymatgen.electronic_structure.core import Magmom
from pymatgen.io.vasp import Incar, Poscar
from pymatgen.io.vasp.sets import MPRelaxSet

import ce_groundstate as cg
from ce_groundstate.adapters.structures.load import load_structure
from ce_groundstate.crystal.magnetism import neutral_choice, starting_moments
from ce_groundstate.crystal.mapping import to_ordering
from ce_groundstate.model.lattice import Lattice
from ce_groundstate.solver.seeds import _mapped
from tests.reference import REFERENCE, needs_reference

MN = ("Mn2+", "Mn3+", "Mn4+")
DFT = {"Mn2+": 4.55, "Mn3+": 3.85, "Mn4+": 3.1, "Ni2+": 1.7, "Ni3+": 1.0, "Ni4+": 0.1}
DFT |= {"V3+": 1.9, "V4+": 1.05, "V5+": 0.1, "Co2+": 2.7, "Co3+": 0.05, "Co4+": 1.0}
DFT |= {"Fe2+": 3.75, "Fe3+": 4.3, "Ru4+": 1.4, "Ru5+": 2.0, "O2-": -0.2, "Li+": 0.0}


def chain(metals, ions):
    """Li(x)MO2, with a metal and an ion or None in each cell."""
    rows = []
    for n, (metal, ion) in enumerate(zip(metals, ions, strict=True)):
        rows += [(metal, [3 * n, 0, 0]), ("O2-", [3 * n, 2, 1]), ("O2-", [3 * n, 2, 4])]
        rows += [(ion, [3 * n + 1.5, 4, 2.5])] if ion else []
    box = Box.orthorhombic(3 * len(metals), 7, 9)
    return Structure(box, *zip(*rows, strict=True), coords_are_cartesian=True)


def cathode(names):
    host = chain([dict.fromkeys(names, 1 / len(names))], [{"Li+": 0.5}])
    return cg.from_structure(host, {0: {names[0]: 0.3}}, ewald=0.1)


def neutral(metals):
    count = sum(4 - int(name[-2]) for name in metals)
    return chain(metals, ["Li+" if n < count else None for n in range(len(metals))])


def calculated(structure, moments=None):
    moments = [DFT[str(kind)] for kind in structure.species] if moments is None else moments
    plain = structure.copy(site_properties={"magmom": list(moments)})
    plain.remove_oxidation_states()
    return plain


def with_metals_at(structure, moments):
    moments = iter(moments)
    return calculated(
        structure, [0 if s.symbol in ("Li", "O") else next(moments) for s in structure.species]
    )


def test_the_usual_moments():
    usual = {"Ti4+": 0, "V3+": 2, "V4+": 1, "V5+": 0, "Cr3+": 3, "Mn2+": 5, "Mn3+": 4, "Mn4+": 3}
    usual |= {"Fe2+": 4, "Fe3+": 5, "Fe2.5+": 4.5, "Co2+": 3, "Co3+": 0, "Co4+": 1, "Ni2+": 2}
    usual |= {"Ni3+": 1, "Ni4+": 0, "Ni2.5+": 1.5, "Cu2+": 1, "Cu+": 0, "Zn2+": 0, "Mo3+": 3}
    usual |= {"Ru4+": 2, "Ir4+": 1, "Pt2+": 0, "La3+": 0, "Ce3+": 1, "Ce4+": 0, "Eu2+": 7}
    usual |= {"Tb3+": 6, "Lu3+": 0, "U4+": 2, "O2-": 0, "O-": 1, "Li+": 0, "P5+": 0, "Bi3+": 0}
    usual |= {"Co3+,spin=4": 4, "Fe3+,spin=-5": -5, "Fe_up": 4, "Fe_down": -4, "Fe-2": -2}
    usual |= {"Mn": 5, "Ni_pv": 2, "Gd": 7, "Pd": 0.6, "Al": 0, "A": 0}
    assert starting_moments(Lattice([list(usual)]), None) == usual


def test_overrides():
    lattice = Lattice([["Co3+", "Co4+", "Fe3+,spin=5", "Fe3+,spin=-5", "Vac"]])
    moments = starting_moments(lattice, {"Co3+": 4, "Co": 2, "Fe3+": 1})
    assert list(moments.values()) == [4, 2, 1, -1]
    for bad, message in [
        ({"Co2+": 3}, r"Co2\+, which is none"),
        ({"Vac": 0}, "Vac, which is none"),
        ({"Co": "high"}, "Give a number"),
        ([4], "Give a dict"),
    ]:
        with pytest.raises(cg.InputError, match=message):
            starting_moments(lattice, bad)


@pytest.mark.filterwarnings("ignore")
def test_the_incar_follows_the_poscar(tmp_path):
    model, structure = cathode(("V5+", "V3+", "V4+")), neutral(["V5+", "V3+", "V4+", "V3+", "V3+"])
    state = cg.State(model, to_ordering(model, structure), 0.0, 0.0, False)
    MPRelaxSet(state.with_magmoms()).write_input(tmp_path, potcar_spec=True)
    written = Poscar.from_file(tmp_path / "POSCAR").structure
    moments = Incar.from_file(tmp_path / "INCAR")["MAGMOM"]
    for site, moment in zip(written, moments, strict=True):
        (own,) = (s for s in state.structure if s.distance(site) < 1e-4)
        assert moment == {"V3+": 2, "V4+": 1}.get(own.species_string, 0)
    assert to_ordering(model, calculated(written, moments)) == state.ordering


@pytest.mark.parametrize("elements", ["Mn", "Ni", "V", "Co", "Fe Ni", "Mn Ni", "Ni Ru", "Co Mn V"])
def test_noisy_moments_of_any_direction_give_the_valences(elements):
    names = [name for name in DFT if name[:-2] in elements.split()]
    model, rng = cathode(names), np.random.default_rng(0)
    for _ in range(6):
        draws = rng.choice(names, (50, 5))
        metals = next(row for row in draws if 15 <= sum(int(name[-2]) for name in row) <= 20)
        structure = neutral(list(map(str, metals)))
        sizes = [DFT[str(kind)] + rng.uniform(-0.05, 0.05) for kind in structure.species]
        axes = rng.normal(size=(len(sizes), 3))
        vectors = axes / np.linalg.norm(axes, axis=1)[:, None] * np.c_[sizes]
        for moments in (sizes * np.sign(axes[:, 0]), vectors, map(Magmom, vectors)):
            found = to_ordering(model, calculated(structure, moments))
            assert found == to_ordering(model, structure)


def test_cobalt_in_high_spin():
    model, structure = cathode(("Co2+", "Co3+", "Co4+")), neutral(["Co3+", "Co2+", "Co4+", "Co3+"])
    found = to_ordering(model, with_metals_at(structure, [3.15, -2.7, 1.0, 0.0]))
    assert found == to_ordering(model, structure)


def test_iron_4_is_told_from_iron_3_but_not_from_iron_2():
    model, structure = cathode(("Fe2+", "Fe3+", "Fe4+")), neutral(["Fe3+", "Fe4+", "Fe3+"])
    found = to_ordering(model, with_metals_at(structure, [4.27, 3.5, 4.3]))
    assert found == to_ordering(model, structure)
    with pytest.raises(cg.InputError, match="neither the moments nor neutrality"):
        model.energy(with_metals_at(neutral(["Fe2+", "Fe4+"]), [3.7, 3.55]))


def test_signs_tell_up_from_down():
    names = ["Mn4+,spin=3", "Mn4+,spin=-3"]
    structure = chain([names[n] for n in (0, 0, 1)], [None] * 3)
    plain = chain(["Mn"] * 3, [None] * 3)
    model = cathode(names)
    for moments in ([3.1, 3.1, -3.1], [[3.1, 0, 0], [3, 0.3, 0], [-3.1, 0, 0]]):
        assert to_ordering(model, with_metals_at(plain, moments)) == to_ordering(model, structure)


@pytest.mark.parametrize(
    ("moments", "message"),
    [
        (
            [3.5, 3.52, 3.05],
            r"atom 0 \(Mn, moment 3.50\), atom 4 \(Mn, moment 3.52\) could be.*neither",
        ),
        ([3.85, 0.2, 3.1], r"atom 4 \(Mn, moment 0.20\) could.*suits"),
        ([4.6, 4.6, 4.6], "suits the moments"),
        ([None] * 3, r"atom 0 \(Mn\), atom 4 \(Mn\), atom 7 \(Mn\) could be"),
    ],
)
def test_doubtful_sites_are_named(moments, message):
    with pytest.raises(cg.InputError, match=message):
        cathode(MN).energy(with_metals_at(neutral(["Mn3+", "Mn4+", "Mn4+"]), moments))


def test_a_charged_cell_is_refused_and_oxidation_states_win():
    model, structure = cathode(("Mn2+", "Mn3+")), chain(["Mn3+"], [None])
    with pytest.raises(cg.InputError, match="makes the cell neutral"):
        model.energy(calculated(structure))
    marked = structure.copy(site_properties={"magmom": [4.6, "junk", None]})
    assert model.energy(marked) == model.energy(structure)


def test_moments_of_atoms_and_of_files(tmp_path):
    model, structure = cathode(MN), neutral(["Mn3+", "Mn4+", "Mn4+", "Mn2+"])
    right, plain = to_ordering(model, structure), calculated(structure)
    moments = plain.site_properties["magmom"]
    atoms = plain.to_ase_atoms()
    assert to_ordering(model, atoms) == right
    atoms.set_initial_magnetic_moments([5] * len(atoms))
    atoms.calc = SinglePointCalculator(atoms, energy=-1.0, magmoms=moments)
    atoms.write(tmp_path / "a.xyz")
    plain.to(tmp_path / "a.json")
    dumpfn(calculated(structure, [Magmom([m, 0, 0]) for m in moments]), tmp_path / "b.json")
    for given in (atoms, Structure.from_ase_atoms(atoms), *map(load_structure, tmp_path.iterdir())):
        assert to_ordering(model, given) == right
    atoms.rattle(0.01)  # the results are now those of another structure
    with pytest.raises(cg.InputError, match="could be"):
        model.energy(atoms)


def test_the_neutral_choice_against_brute_force():
    rng = np.random.default_rng(0)
    for _ in range(30):
        charges = [[Fraction(int(q), 2) for q in row] for row in rng.integers(0, 5, (4, 3))]
        costs, rest = rng.random((4, 3)), Fraction(-4)
        chosen, margins, net = neutral_choice(charges, costs.tolist(), rest)
        nets = {
            c: rest + sum(row[n] for row, n in zip(charges, c, strict=True))
            for c in product(range(3), repeat=4)
        }
        assert abs(net) == min(map(abs, nets.values()))
        totals = {c: costs[range(4), c].sum() for c in nets if nets[c] == net}
        assert totals[tuple(chosen)] == pytest.approx(least := min(totals.values()))
        for n, margin in enumerate(margins):
            others = [totals[c] for c in totals if c[n] != chosen[n]]
            assert margin == pytest.approx(min(others, default=np.inf) - least)


@pytest.mark.parametrize("manganese", ["Mn", "Mn3.5+"])
def test_a_seed_needs_no_valences(manganese):
    model, ions = cathode(MN), ["Li+", "Li+", None, None]
    choices = (c for c in product(MN, repeat=4) if sum(int(name[2]) for name in c) == 14)
    lowest = min(model.energy(chain(choice, ions)) for choice in choices)
    seed = chain([manganese] * 4, ions)
    assert float(model.energy_of(_mapped(model, seed))) == pytest.approx(lowest)
    assert seed == chain([manganese] * 4, ions)
    hull = cg.find_hull(model, seeds=seed, time_limit=0, workers=1)
    assert sum(s.energy * amount for s, amount in hull.at({"Li": 0.25})) <= lowest + 1e-9


def test_a_seed_is_no_worse_for_being_given_in_a_larger_cell():
    model, seed = cathode(MN), chain(["Mn"] * 4, ["Li+", "Li+", None, None])
    small, large = (model.energy_of(_mapped(model, s)) for s in (seed, seed * (2, 2, 2)))
    assert large <= small + 1e-9


@needs_reference
@pytest.mark.slow
def test_relaxed_cells_with_typical_moments():
    folder, rng = REFERENCE / "lmo-rocksalt", np.random.default_rng(0)
    model = cg.load(folder / "fit.mson.gz")
    for row in json.loads((folder / "relaxed.json").read_text("utf-8")):
        structure = Structure(row["lattice"], row["species"], row["coords"])
        moments = [rng.choice([-1, 1]) * rng.normal(DFT[name], 0.05) for name in row["species"]]
        assert model.energy(calculated(structure, moments)) == model.energy(structure)
