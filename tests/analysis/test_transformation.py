"""What the occupancies of a disordered structure mean."""

from itertools import combinations, product

import numpy as np
import pytest
from pymatgen.analysis.structure_matcher import StructureMatcher
from pymatgen.core import Composition, Structure

import ce_groundstate as cg
from ce_groundstate.disorder.counts import as_fractions
from ce_groundstate.upper.supercells import hermite_forms
from tests.adapters.crystals import FCC, SQUARE, crystal
from tests.output.textbook import QUICK

pytestmark = pytest.mark.filterwarnings("error:.*(occupancies|composition|cells were)")

ORIGIN, MIDDLE = (0, 0, 0), (0.5, 0.5, 0.5)


def nmc(*shares):
    return crystal(FCC, (dict(zip(("Ni", "Mn", "Co"), shares, strict=True)), ORIGIN), ("O", MIDDLE))


def rows(first, second):
    """Two rows of a square lattice, at x = 0 and x = 3."""
    sites = [({"Li": x}, (n / 2, 0, 0)) for n, x in enumerate((first, second)) if x]
    return crystal(SQUARE * [2, 1, 1], *sites)


def square():
    return cg.from_structure(crystal(SQUARE, ({"Li": 0.5}, ORIGIN)), {1: 0.1, 2: 0.03, 3: 0.02})


def row_counts(structure):
    odd = np.rint(structure.cart_coords[:, 0] / 3) % 2
    return [(odd == 0).sum(), (odd == 1).sum()]


@pytest.mark.parametrize("keep_cell", [False, True])
@pytest.mark.parametrize("shares", [(0.33, 0.33, 0.33), (0.33, 0.34, 0.33), (0.333, 0.333, 0.333)])
def test_rounded_thirds(shares, keep_cell):
    model = cg.from_structure(nmc(1 / 3, 1 / 3, 1 / 3), {1: {("Ni", "Mn"): -0.1}})
    order = cg.GroundStateTransformation(model, keep_cell=keep_cell, max_sites=3, **QUICK)
    with pytest.warns(UserWarning, match="read as Co 1/3, Mn 1/3, Ni 1/3"):
        ordered = order.apply_transformation(nmc(*shares) * (3 if keep_cell else 1, 1, 1))
    assert ordered.composition == Composition("NiMnCoO3")


def share_of(given, sites=None, max_sites=None):
    shares, notes = as_fractions({"Li": given}, False, sites, max_sites)
    return " ".join([str(shares["Li"]), *notes])


def test_an_occupancy_that_a_cell_holds_is_not_rounded():
    assert [share_of(x) for x in (0.3, 0.35, 0.12, 0.49, 0.01, 1 / 7)] == [
        *("3/10", "7/20", "3/25", "49/100", "1/100", "1/7")
    ]
    assert share_of(0.33, sites=100) == share_of(0.33, max_sites=100) == "33/100"


@pytest.mark.parametrize(
    ("given", "meant"), [(0.67, "2/3"), (0.17, "1/6"), (0.166, "1/6"), (0.037, "1/27")]
)
def test_any_rounding_is_said(given, meant):
    assert share_of(given) == f"{meant} The occupancies Li {given} are read as Li {meant}."


@pytest.mark.parametrize("shares", [(0.75, 0.25), (0.25, 0.75), (0.5, 0), (1, 0.5)])
def test_each_set_of_sites_keeps_its_count(shares):
    model, counts = square(), [round(4 * x) for x in shares]
    order = cg.GroundStateTransformation(model, keep_cell=True, **QUICK)
    (best,) = order.apply_transformation(rows(*shares) * (1, 4, 1), return_ranked_list=1)
    assert row_counts(best["structure"]) == counts and best["proven"]

    energies = []
    for chosen in product(*(combinations(range(4), count) for count in counts)):
        at = [(i / 2, j / 4, 0) for i, row in enumerate(chosen) for j in row]
        energies.append(model.energy(Structure(SQUARE * [2, 4, 1], ["Li"] * len(at), at)))
    assert best["energy_per_site"] == pytest.approx(min(energies))


def test_uneven_sites_keep_their_counts_in_multiples_of_the_cell():
    model, host = square(), rows(0.75, 0.25)
    ranked = cg.GroundStateTransformation(model, **QUICK).apply_transformation(host, 10)
    for row in ranked:
        assert row_counts(row["structure"]) == [3, 1]
        assert row["energy_per_site"] == pytest.approx(model.energy(row["structure"]))
        assert (row["proven"], row["gap"], row["energy_above_hull"]) == (False, None, None)
    kept = cg.GroundStateTransformation(model, keep_cell=True, **QUICK)
    for repeats in ((1, 4, 1), (2, 2, 1), (4, 1, 1)):
        (other,) = kept.apply_transformation(host * repeats, 1)
        assert ranked[0]["energy"] <= other["energy"] + 1e-9


def test_the_number_of_multiples():
    # The sublattices of index 4 in two and three dimensions: OEIS A000203 and A001001.
    assert len(hermite_forms(4, (True, True, False))) == 7
    assert len(hermite_forms(4, (True, True, True))) == 35


def test_it_is_said_if_atoms_may_leave_their_sites():
    order = cg.GroundStateTransformation(square(), max_sites=4, **QUICK)
    with pytest.warns(UserWarning, match="Li may be on sites where the structure has none"):
        order.apply_transformation(rows(0.5, 0))


def test_occupancies_that_cannot_be_kept():
    with pytest.raises(cg.InputError, match="no whole numbers of atoms on their 3 sites"):
        cg.GroundStateTransformation(square(), keep_cell=True).apply_transformation(
            crystal(SQUARE, ({"Li": 0.5}, ORIGIN)) * (3, 1, 1)
        )
    host = nmc(0.5, 0.25, 0.25)
    order = cg.GroundStateTransformation(cg.from_structure(host, {1: {("Ni", "Mn"): 1}}), **QUICK)
    with pytest.raises(cg.InputError, match=r"O 0\.9 do not fill their sites, which allow no"):
        order.apply_transformation(host.replace(1, {"O": 0.9}))


def test_a_species_with_one_occupancy_on_two_sets_keeps_both_counts():
    sets = [{"Li": 0.5, "Na": 0.25}, {"Li": 0.5, "K": 0.25}]
    host = Structure(np.diag([4, 4, 6]), sets, [[0, 0, 0], [0.5, 0.5, 0.5]])
    model = cg.from_structure(host, {1: {("Li", "Li"): 0.1}})
    keep = cg.GroundStateTransformation(model, keep_cell=True, workers=1)
    ordered = keep.apply_transformation(host * (2, 2, 1))
    heights = [round(site.z % 6) % 6 for site in ordered if site.specie.symbol == "Li"]
    assert sorted(heights) == [0, 0, 3, 3]
    free = cg.GroundStateTransformation(model, max_sites=8, time_limit=1, workers=1)
    with pytest.warns(UserWarning, match="properties magmom.*Li may move from one set"):
        free.apply_transformation(host.add_site_property("magmom", [0, 1]))


@pytest.mark.filterwarnings("ignore:Sites that differ")
@pytest.mark.parametrize("dopant", [None, "Au"])
def test_a_kept_cell_lists_what_order_lists(dopant):
    alloy = crystal(FCC, ({"Cu": 0.75, "Au": 0.25}, ORIGIN))
    model, cell = cg.from_structure(alloy, {1: 0.1, 2: -0.025}), alloy * (2, 2, 2)
    if dopant:
        cell = (alloy * (3, 3, 1)).replace(0, dopant)
    listed = cg.order(cell, supercell=(1, 1, 1), model=model, count=3, workers=1).orderings
    keep = cg.GroundStateTransformation(model, keep_cell=True, workers=1)
    ranked = keep.apply_transformation(cell, 3)
    assert len(ranked) == len(listed) == (3 if dopant else 2)
    for row, state in zip(ranked, listed, strict=True):
        assert row["proven"] and row["energy"] == pytest.approx(state.total_energy)
        assert row["energy_per_site"] == pytest.approx(model.energy(row["structure"]))


def test_an_ordered_structure_gives_only_its_cell_and_composition():
    stripes = rows(1, 0) * (1, 2, 1)
    keep = cg.GroundStateTransformation(square(), keep_cell=True, workers=1)
    best, second = keep.apply_transformation(stripes, 5)
    assert row_counts(best["structure"]) == [1, 1]
    assert second["energy_per_site"] == pytest.approx(square().energy(stripes))


def test_no_ordering_is_listed_twice_from_two_multiples():
    model = square()
    ranked = cg.GroundStateTransformation(model, **QUICK).apply_transformation(rows(0.75, 0.5), 9)
    assert (
        len(StructureMatcher(0.01, 0.01, 0.1).group_structures([r["structure"] for r in ranked]))
        == len(ranked)
        > 1
    )


def test_a_kept_cell_must_be_neutral_if_the_fit_can_be():
    oxide = crystal(FCC, ({"Li+": 0.5, "Mn3+": 0.5}, ORIGIN), ("O2-", MIDDLE))
    keep = cg.GroundStateTransformation(cg.from_structure(oxide, {1: 0.1}), keep_cell=True)
    with pytest.raises(cg.InputError, match="no net charge"):
        keep.apply_transformation(oxide.replace(0, {"Li+": 0.75, "Mn3+": 0.25}) * (2, 2, 1))


@pytest.mark.parametrize(
    ("site", "vacant"),
    [
        ({"Li": 0.995}, True),
        ({"Li": 0.33, "Na": 0.33, "K": 0.33}, False),
        ({"Li": 0.5, "Na": 0.48}, True),
        ({"Li": 0.5, "Na": 0.495, "X": 0.005}, True),
    ],
)
def test_one_rule_says_whether_a_site_may_be_vacant(site, vacant):
    host = crystal(SQUARE, (site, ORIGIN))
    general = cg.from_structure(
        crystal(SQUARE, (dict.fromkeys(("Li", "Na", "K"), 0.2), ORIGIN)), {}
    )
    for model in (cg.from_structure(host, {}), general.restrict(host)):
        assert ("Vac" in model.lattice.names) == vacant


def test_a_site_may_list_what_the_model_bars_only_to_give_the_composition():
    def b2(first, second):
        return crystal(3 * np.eye(3), (first, ORIGIN), (second, MIDDLE))

    model = cg.from_structure(b2({"Fe": 0.5, "Al": 0.5}, {"Fe": 0.5, "Co": 0.5}), {})
    random = b2(*[{"Fe": 0.5, "Al": 0.25, "Co": 0.25}] * 2)
    free = cg.GroundStateTransformation(model, max_sites=4, **QUICK)
    assert free.apply_transformation(random).composition == Composition("Fe2AlCo")
    with pytest.raises(cg.InputError, match="no site of the model allows all of that"):
        cg.GroundStateTransformation(model, keep_cell=True).apply_transformation(random * (2, 1, 1))


@pytest.mark.parametrize("keep_cell", [False, True])
def test_an_empty_lattice_stays_empty(keep_cell):
    order = cg.GroundStateTransformation(square(), keep_cell=keep_cell, max_sites=2, **QUICK)
    assert len(order.apply_transformation(crystal(SQUARE, ("X", ORIGIN)))) == 0
